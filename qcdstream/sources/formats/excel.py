"""Workbooks. Cells become text, and then go the way of a CSV file's."""

import datetime
import io
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from qcdstream.errors import InputError, import_extra
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing, require
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Origin, Table, distinct_names, to_columns
from qcdstream.sources.formats.header import find_header
from qcdstream.sources.series.time_range import TimeRange

_HEAD_ROWS = 400


class ExcelTable(Table):
    is_text = True

    def __init__(self, file: File, origin: Origin, options: InputOptions) -> None:
        calamine = import_extra("python_calamine", "excel", f"Reading the workbook {file.name}")
        with reading(file.name), file.open() as stream:
            workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(stream.read()))
            sheet, cells = _choose_sheet(workbook, options.sheet, file.name)
        self._rows = [[_spelled(cell) for cell in row] for row in cells]
        header = find_header(self._rows[: _HEAD_ROWS + (options.header_row or 0)], options, file.name)
        self._first = header.first_row
        self.dialect = f"sheet {sheet!r}"
        super().__init__(origin, distinct_names(header.names))

    def _read(self, columns: list[str], within: tuple[str, TimeRange] | None) -> Iterator[pa.Table]:
        yield to_columns(
            enumerate(self._rows[self._first :], self._first + 1), self.stored, columns, self.name
        )


def _choose_sheet(workbook: Any, wanted: str | None, where: str) -> tuple[str, list[list[Any]]]:
    names = workbook.sheet_names
    if wanted is not None:
        names = list(require([wanted], names, "sheet", where).values())
    sheets = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    # Covers and notes have next to no numbers.
    numbers = {
        name: sum(isinstance(c, int | float) for row in rows for c in row) for name, rows in sheets.items()
    }
    most = max(numbers.values())
    tables = (
        [name for name in names if numbers[name] > most / 50] or [n for n in names if sheets[n]] or names[:1]
    )
    if len(tables) > 1:
        raise InputError(f"{where} has data on the sheets {listing(tables)}. Choose one with sheet.")
    return tables[0], sheets[tables[0]]


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        text = repr(cell)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 must not pass for 1234
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
