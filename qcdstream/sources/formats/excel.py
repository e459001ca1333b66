"""Workbooks. Cells become text, and then go the way of a CSV file's."""

import datetime
import io
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from qcdstream.errors import Ambiguity, import_extra
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import spell_number
from qcdstream.sources.columns.names import listing, require
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Origin, Table, Within, distinct_names, to_columns
from qcdstream.sources.formats.header import Header, find_header
from qcdstream.sources.formats.repeated_headers import HeaderFinder
from qcdstream.sources.formats.titles import TitleChanges, facts_in

_HEAD_ROWS = 400


class ExcelTable(Table):
    is_text = True
    titles: TitleChanges

    def __init__(self, file: File, origin: Origin, options: InputOptions) -> None:
        calamine = import_extra("python_calamine", "excel", f"Reading the workbook {file.name}")
        with reading(file.name), file.open() as stream:
            workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(stream.read()))
            sheet, cells = _choose_sheet(workbook, options.sheet, file.name)
        self._rows = [[_spelled(cell) for cell in row] for row in cells]
        header = find_header(self._rows[: _HEAD_ROWS + (options.header_row or 0)], options, file.name)
        self._first, self._stop = header.first_row, len(self._rows)
        self.saved_as = f"sheet {sheet!r}"
        self.levels, self.has_header = header.levels, bool(header.rows)
        super().__init__(origin, distinct_names(header.names))
        self.units[self.name] = header.units
        self.titles = TitleChanges(header, self._rows)
        self.facts = facts_in(self.titles.first)
        self._cut_into_sections(header)

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        rows = enumerate(self._rows[self._first : self._stop], self._first + 1)
        yield to_columns(rows, self.stored, columns, self.name)

    def _cut_into_sections(self, header: Header) -> None:
        lines = [""] * self._first + ["\t".join(row) for row in self._rows[self._first :]]
        finder, last = HeaderFinder(header, lines[:_HEAD_ROWS], "\t", self.name), self
        for run in finder.runs(pa.array(lines, pa.string())):
            if run.start < self._first or run.stop == len(lines):
                continue
            if found := finder.find(run, self._rows[run.start : run.stop], self._rows[run.stop], 0):
                above = self._rows[max(0, found.row - self.titles.depth) : found.row]
                self.titles.see(above, found.names, found.row + 1)
                for row in found.dropped_rows:
                    self._rows[row] = []
                if (names := distinct_names(found.names)) != last.stored:
                    section = last._continued(names, f"{self.origin.name} (from row {found.row + 1})")
                    last._stop, section._first, last = found.row, found.row, section
                last.units[f"{self.origin.name} (from row {found.row + 1})"] = found.units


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
        raise Ambiguity(
            f"{where} has data on the sheets {listing(tables)}. Choose one with sheet.", sheet=tables[0]
        )
    return tables[0], sheets[tables[0]]


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):
        return spell_number(cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
