"""Finding the row that names the columns, below any titles and above any units."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import (
    names_id,
    names_time,
    plain,
    time_part,
)
from qcdstream.sources.formats.head import (
    COLUMNS_SEEN,
    DATE,
    NUMBER,
    Body,
    Header,
    Row,
    cell_kind,
    column_names,
    is_unit,
    reach,
    units_among,
)
from qcdstream.sources.formats.layers import layered_header

T = TypeVar("T")


def find_header(rows: Sequence[Row], options: InputOptions, where: str) -> Header:
    """The header among the first `rows` of a table."""
    rows = [list(map(str.strip, row)) for row in rows]
    rows = rows[: _end_of_first_section(rows, options.header_row or 0)]
    filled = [row for row in rows if any(row)]
    if not filled:
        raise InputError(f"{where} is empty. Leave it out of the source.")
    if options.header_row and (options.header_row > len(rows) or not any(rows[options.header_row - 1])):
        raise InputError(f"Line {options.header_row} of {where}, given as header_row, names no columns.")
    body = Body(last_rows(filled), options.missing_values)
    if options.header_row is None:
        at = _header_index(rows, body, options, where)
    else:
        at = options.header_row - 1 if options.header_row else None
    if at is None:
        start = 0 if options.header_row == 0 else body.first_clean(rows) or 0
        return Header([str(number + 1) for number in range(max(map(reach, rows[start:])))], start)
    if layered := layered_header(rows, at, body):
        return layered
    names = list(rows[at][: reach(rows[at])])
    below = [row for row in rows[at + 1 :] if any(row)]
    has_row_names = all(len(row) == len(names) + 1 for row in below) and _are_row_names(below)
    start = at + 1
    while start < min(len(rows) - 1, at + 4) and body.is_units(rows[start]):
        start += 1
    columns = column_names([""] * has_row_names + names)
    units = units_among(rows[at + 1 : start], columns)
    return Header(columns, start, [names], has_row_names=has_row_names, units=units)


def last_rows(rows: Sequence[T]) -> Sequence[T]:
    """Those of the first rows of a file that are data, if any are."""
    return rows[max(len(rows) // 2, min(len(rows) * 3 // 4, len(rows) - 8)) :]


def _end_of_first_section(rows: Sequence[Row], given: int) -> int:
    """Where a header comes again below some data, so that the columns beyond it cannot mislead."""
    headers: list[tuple[int, set[str]]] = []
    last_data = -1
    # Beside dates, a number may be the name of a sensor.
    is_dated = any(DATE.match(cell) for row in rows[-3:] for cell in row[:20])
    is_datum = DATE.match if is_dated else NUMBER.fullmatch
    for index, row in enumerate(rows):
        if any(map(is_datum, row)):
            last_data = index
        elif len(names := {plain(cell) for cell in row if cell_kind(cell) != "gap"}) > 1:
            for at, earlier in headers[-20:]:
                is_alike = len(names & earlier) >= max(2, min(len(names), len(earlier)) / 2)
                if is_alike and given - 1 <= at < last_data - 1 and len(rows[last_data]) >= len(earlier):
                    return last_data + 1
            headers.append((index, names))
    return len(rows)


def _header_index(rows: Sequence[Row], body: Body, options: InputOptions, where: str) -> int | None:
    clean = body.first_clean(rows)
    if clean is None:  # nothing but text, as in a table of station names
        counts = [min(sum(map(bool, row)), body.width) for row in rows]
        return counts.index(max(counts))
    given = {
        plain(name) for name in (*(options.series or ()), *(options.time or ()), *(options.variables or ()))
    }

    def merit(index: int) -> tuple[int, ...]:
        cells = [cell for cell in rows[index][:COLUMNS_SEEN] if cell]
        known = any(names_time(cell) or names_id(cell) or time_part(cell) for cell in cells)
        return (
            body.is_full(rows[index]),
            sum(plain(cell) in given for cell in cells),
            len(set(cells)) == len(cells),
            known,
            len(set(cells)) if len(cells) <= body.width else 0,
            -sum(is_unit(cell) for cell in cells if not time_part(cell)),
            index,
        )

    above = [index for index in range(clean) if body.compare(rows[index])[1]]
    best = max(above, key=merit, default=None)
    if best is not None and body.is_full(rows[best]):
        return best
    if _is_numeric_header(rows[clean], rows[clean + 1 :], body, where):
        return clean
    return best if best is not None and sum(map(bool, rows[best])) > 1 else None


def _is_numeric_header(row: Row, below: Sequence[Row], body: Body, where: str) -> bool:
    """Whether a first row without words holds sensor numbers rather than readings."""
    named = [column for column in body.kinds if column < len(row) and (row[column] or column)]
    cells = [row[column] for column in named]
    columns = [[r[at] for r in below if at < len(r) and body.kind(r[at]) == "number"] for at in named]
    if len(set(cells)) < len(cells) or any(body.kind(cell) == "date" for cell in cells):
        return False
    if any(
        cell == r[at] for at, cell in enumerate(row) if body.kind(cell) == "text" for r in below if r[at:]
    ):
        return False  # its words come again below, as ids do
    far = list(map(_lies_far, cells, columns))
    if all(map(str.isdecimal, cells)):
        numbers = list(map(int, cells))
        counting = len(numbers) > 2 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        padded = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        fractional = [2 * sum(c.lstrip("-").isdecimal() for c in column) <= len(column) for column in columns]
        if not row[0] or counting or padded or all(map(max, far, fractional)):
            return True
    elif 2 * sum(far) <= len(far) or len(below) < 8:
        return False
    raise InputError(
        f"Cannot tell whether the first row of {where}, which begins {', '.join(row[:4])}, names the columns. "
        "Give its line as header_row if it does, or header_row=0 if it holds readings."
    )


def _lies_far(cell: str, column: Sequence[str]) -> bool:
    """Whether a number is well outside its column's range."""
    sizes = []
    for text in (cell, *set(column)):
        with suppress(ValueError):
            sizes.append(float(re.sub(r"\s|[.,](?=\d{3}[.,])", "", text).replace(",", ".")))
    if len(sizes) < 2 or not NUMBER.fullmatch(cell):
        return False
    low, high = min(sizes[1:]), max(sizes[1:])
    return not low - 3 * (high - low) - 1 <= sizes[0] <= high + 3 * (high - low) + 1


def _are_row_names(rows: Sequence[Row]) -> bool:
    """R writes the row numbers in a first column that the header leaves out."""
    return all(row[0] == str(number) and row[-1] for number, row in enumerate(rows[:-1], 1)) and len(rows) > 2
