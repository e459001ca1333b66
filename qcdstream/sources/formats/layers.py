"""A header of two or three rows, such as one of stations above one of variables."""

from collections.abc import Sequence
from itertools import combinations

from qcdstream.sources.columns.names import names_id, names_time, names_variable, time_part
from qcdstream.sources.formats.head import Body, Header, Row, column_names, is_unit, reach
from qcdstream.sources.formats.levels import flatten

_LONGEST_UNIT = 6  # 'temp (°C)' is a name


def layered_header(rows: Sequence[Row], at: int, body: Body) -> Header | None:
    """If the names in row `at` repeat, and rows beside it tell them apart."""
    names = [cell for cell in rows[at] if cell]
    if len(set(names)) == len(names) or not body.columns_of("number"):
        return None
    stop = next((index for index in range(at + 1, len(rows)) if _is_data(rows[index], body)), len(rows))
    near = range(max(0, at - 2), min(stop, at + 4))
    width = max(reach(rows[index]) for index in near)
    padded = {index: [*rows[index][:width], *[""] * (width - len(rows[index]))] for index in near}
    # pandas gives the names of the index a row of their own, below those of the levels.
    last = padded[near[-1]]
    index_names = last[: reach(last)] if near[-1] > at and 2 * reach(last) < width else []
    n_keys = len(index_names) or _count_keys(list(padded.values()), rows[at][0], body)
    labels = {index: row[n_keys:] for index, row in padded.items() if _holds_labels(row[n_keys:])}
    repeating = [index for index, row in labels.items() if len(set(_filled_forward(row))) < len(row)]
    for chosen in (group for size in (2, 3) for group in combinations(repeating, size) if at in group):
        *upper, lowest = (labels[index] for index in chosen)
        columns: list[Row] = list(zip(*map(_filled_forward, upper), lowest, strict=True))
        for column in body.columns_of("date"):
            if n_keys <= column < width:  # a time among the values has a single label
                columns[column - n_keys] = [_name_of_key([row[column] for row in padded.values()]) or "time"]
        if len(set(map(tuple, columns))) == len(columns):
            corner = [[padded[index][key] for index in chosen] for key in range(n_keys)]
            keys = index_names or [
                _name_of_key(cells) or max(cells) * (key > 0) for key, cells in enumerate(corner)
            ]
            level_names = [cell * (cell not in keys) for cell in corner[0]] if corner else [""] * len(chosen)
            flat, levels = flatten(level_names, columns)
            header_rows = [rows[index][: reach(rows[index])] for index in near]
            return Header(column_names([*keys, *flat]), near[-1] + 1, header_rows, levels)
    return None


def _is_data(row: Row, body: Body) -> bool:
    """Where there are dates, only they tell: the labels may be numbers."""
    if dated := body.columns_of("date"):
        return any(body.kind(cell) == "date" for cell in row[: dated[0] + 1])
    agree, clash = body.compare(row)
    return agree > 0 and not clash


def _count_keys(rows: Sequence[Row], corner: str, body: Body) -> int:
    """The columns before the values."""
    count = body.columns_of("number")[0]
    while count < len(rows[0]) - 1 and _name_of_key([row[count] for row in rows]):
        count += 1
    return count or int(not corner or names_id(corner) or names_variable(corner))


def _holds_labels(cells: Row) -> bool:
    are_units = all(is_unit(cell) and len(cell) <= _LONGEST_UNIT for cell in cells if cell)
    return not are_units and bool(cells[0])


def _filled_forward(cells: Row) -> list[str]:
    """A merged cell has its label in the first of its columns."""
    filled = list(cells)
    for index in range(1, len(filled)):
        filled[index] = filled[index] or filled[index - 1]
    return filled


def _name_of_key(cells: Row) -> str:
    return next((cell for cell in cells if len(cell) > 2 and (names_time(cell) or time_part(cell))), "")
