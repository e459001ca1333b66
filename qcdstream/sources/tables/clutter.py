"""Rows that hold no readings: blank ones, notes and totals. Leaving one out must lose nothing in silence."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import LETTER, as_text, is_gap, matches
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.units import are_quantities
from qcdstream.sources.tables.conventions import Batch

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|min|max)\b", re.IGNORECASE
)
_FEW_ROWS = 5


def have_numbers(batch: pa.Table, columns: Sequence[str]) -> np.ndarray:
    found = np.zeros(len(batch), bool)
    for name in columns:
        if found.all():
            break
        text = as_text(batch[name])
        found |= matches(text, r"^[^\pL]*\d[^\pL]*([eE][-+]?\d+)?$")
        if not found.all() and matches(text, rf"\d ?{LETTER}").any():
            found |= are_quantities(text) & matches(text, r"\d[., °]")
    return found


def check_timeless(batch: Batch, rows: np.ndarray) -> None:
    """The `rows` whose time cannot be read are left out. Object if that loses readings."""
    odd, time, where = batch.rows.filter(rows), batch.roles.time, batch.table.name
    odd = odd.filter(have_numbers(odd, batch.roles.values))
    if not len(odd):
        return
    count, total = len(odd), len(rows)
    if batch.table.readings and len(time) > 1:  # the last came from the header, and made many rows of one
        *time, label = time
        count, total = (-(-n // len(as_text(odd[label]).unique())) for n in (count, total))
    cells = [as_text(odd[name]) for name in time]
    spelled = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*cells, " "))
    blank = np.logical_and.reduce([is_gap(text) for text in cells])
    wrong = [text for text in spelled.filter(~blank).unique().to_pylist() if not _SUMMARY.match(text)]
    column = " + ".join(map(repr, time))
    if wrong:
        raise InputError(
            f"Cannot read {wrong[0][:80]!r}, in the column {column} of {where}, as a time in the way of the others. "
            "Mend it, or give date_order or time_format."
        )
    if count > max(_FEW_ROWS, total / 20):
        raise InputError(
            f"{count:,} rows of {where} have readings but no time in the column {column}. "
            "Fill it in, or give another column as time."
        )
    warn(f"Left out {count:,} of the rows of {where}, for having numbers but no time in the column {column}.")


def check_nameless(batch: Batch, rows: np.ndarray, keys: list[str]) -> None:
    if count := int(have_numbers(batch.rows.filter(rows), batch.roles.values).sum()):
        raise InputError(
            f"The column {' + '.join(map(repr, keys))} of {batch.table.name} is blank in {count:,} of the rows with "
            "readings. Fill it in. pandas blanks the id 'NA' unless it is given keep_default_na=False."
        )


def untimed_notes(batch: Batch) -> np.ndarray:
    """Without a time column every row is a step, so only notes and trailing blank rows go."""
    values = batch.roles.values
    empty = ~have_numbers(batch.rows, values)
    if not empty.any():
        return empty
    odd = batch.rows.filter(empty)
    worded = np.logical_or.reduce([~is_gap(as_text(odd[name])) for name in values])
    blank = np.logical_and.reduce([~matches(as_text(column), ".") for column in odd.columns])
    rows = np.flatnonzero(empty)
    trailing = rows > np.flatnonzero(~empty).max(initial=-1)
    header = np.logical_and.reduce([np.asarray(pc.equal(as_text(odd[name]), name)) for name in values])
    if len(odd.columns) == len(values) and (kept := int((blank & ~trailing).sum())):
        warn(
            f"{batch.table.name} has no time column, so its {kept:,} empty rows were taken as gaps. "
            "Remove them if they are only spacing."
        )
    empty[rows] = header | (trailing & (blank | (worded & (trailing.sum() <= _FEW_ROWS))))
    return empty
