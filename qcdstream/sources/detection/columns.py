"""Describing the columns besides ids and times: which are one column, which hold numbers, and which vary.

That is done on the first rows of a source, and again for any column that only a later table has or fills.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import (
    as_labels,
    as_text,
    factorize,
    is_gap,
    is_numeric,
    is_temporal,
    matches,
)
from qcdstream.sources.columns.names import general_name, identity, listing
from qcdstream.sources.columns.numbers import NumberReader
from qcdstream.sources.columns.units import CellUnits
from qcdstream.sources.description.evidence import Evidence
from qcdstream.sources.description.model import Columns, Description
from qcdstream.sources.description.roles import NamedVariable
from qcdstream.sources.description.source import RowBatch
from qcdstream.sources.timestamps.parser import TimeParser

_ROWS = 200
_QUANTITY = re.compile(r"[-+]?[.,]?\d[!-~]*( [!-~]+)?")  # in signs that tidying a label leaves alone


def with_columns(description: Description, sample: RowBatch, options: InputOptions) -> Description:
    """With what the first rows put beyond doubt. Those that a window or a flag may leave out prove nothing."""
    is_filtered = options.bad_flags or any((options.start, options.end, options.last, options.as_of))
    if description.times is None or is_filtered:
        return description
    sample = replace(sample, rows=sample.rows[:_ROWS])
    is_timed = ~np.isnan(TimeParser(description.times).as_written(sample.time_columns())[0])
    if not is_timed.any():
        return description
    sample = sample if is_timed.all() else sample.filter(is_timed)
    columns, reader = description.columns.copy(), NumberReader(description.numbers, sample.table.delimiter)
    for name in sample.roles.optional:
        cells = sample.rows[name]
        is_filled = 2 * cells.null_count < len(cells) and _is_filled(cells[0])
        if is_filled and reader.holds_numbers(cells, units=True):  # words may yet prove to be the exception
            columns.numeric.setdefault(name, True)
    if not sample.is_wide:
        keys = name_columns(columns, sample.roles.undecided, sample.table.name, sample.only_id())
        columns.varying = frozenset(keys[name] for name in _varying(sample))
    description = replace(description, columns=columns)
    units = description.numbers.units.followed_by(_first_units(description, sample, reader, options))
    return replace(description, numbers=replace(description.numbers, units=units))


def _is_filled(cell: pa.Scalar) -> bool:
    return cell.is_valid and cell.as_py() != ""


def _varying(sample: RowBatch) -> list[str]:
    """The columns that have two numbers or quantities for the first series."""
    is_first = np.ones(len(sample.rows), bool)
    for name in sample.roles.series:
        ids = as_labels(sample.rows[name])
        is_first &= np.asarray(pc.equal(ids, ids[0])) & _is_filled(ids[0])
    rows = sample.rows if is_first.all() else sample.rows.filter(is_first)
    return [name for name in sample.roles.described if has_two_numbers(rows[name])]


def has_two_numbers(cells: pa.ChunkedArray) -> bool:
    """A quick proof that a column is not constant."""
    if is_numeric(cells):
        return len({cell for cell in cells.to_pylist() if cell is not None and cell == cell}) > 1
    texts = cells.unique().to_pylist() if cells.type in (pa.string(), pa.large_string()) else []
    return len(list(islice(filter(_QUANTITY.fullmatch, filter(None, texts)), 2))) > 1


def _first_units(
    description: Description, sample: RowBatch, reader: NumberReader, options: InputOptions
) -> CellUnits:
    """The size of the unit in the first cell of each variable, to which its other cells are brought."""
    roles, rows, columns = sample.roles, sample.rows, description.columns
    named = sample.table.origin.fields.get("variable")
    if roles.variable:
        codes, names = factorize(as_labels(rows[roles.variable[0]]))
        firsts = zip(names.to_pylist(), np.unique(codes, return_index=True)[1], strict=True)
        variables = [(NamedVariable.of(name, options), at) for name, at in firsts]
        cells = [(own.key, rows[roles.values[0]][at : at + 1]) for own, at in variables if own.is_wanted]
    else:
        shared = description.layout.variable_name or "value" if sample.is_wide else None
        shared = NamedVariable.of(named, options).key if named else shared
        cells = [
            (shared or roles.chosen.get(name) or columns.keys[name], rows[name][:1])
            for name in (roles.values[:1] if shared else roles.values)
            if name in roles.chosen or columns.numeric.get(name)
        ]
    for key, cell in cells:
        if re.search(
            r"\d.*[^\d\s.,K]$", str(cell[0].as_py())
        ):  # only its column tells kelvins from thousands
            with suppress(InputError):  # which reading will raise, with its place
                reader.read(cell, key, key)
    return CellUnits(reader.evidence.units.sizes)


def name_columns(columns: Columns, names: Sequence[str], table: str, only_id: str) -> dict[str, str]:
    """The key of each of a long table's `names`. New ones are added to `columns`. No two of one table share a key."""
    keys = {name: columns.keys[name] for name in names if name in columns.keys}
    taken = set(keys.values())
    if len(taken) < len(keys):
        key = Counter(keys.values()).most_common(1)[0][0]
        raise InputError(
            f"The columns {listing(name for name in keys if keys[name] == key)} were read as one variable, "
            f"but {table} has both. Give the variables to use, or tell them apart with rename."
        )
    general = {name: general_name(name, only_id) for name in names if name not in keys}
    counts = Counter(map(identity, general.values()))
    for name, short in general.items():
        candidates = columns.alike.get(identity(name)), identity(short)
        key = next((key for key in candidates if key and key not in taken and counts[key] <= 1), f"\0{name}")
        if identity(columns.labels.setdefault(key, name)) != identity(name) and identity(short) == key:
            columns.labels[key] = short
        keys[name] = columns.keys[name] = key
        columns.alike.setdefault(identity(name), key)
        taken.add(key)
    return keys


def holds_readings(
    name: str, cells: pa.ChunkedArray, columns: Columns, reader: NumberReader, evidence: Evidence
) -> bool | None:
    """For a column that is not described as one of numbers. Its first cells decide, and are added to `columns`.

    None while it has been empty.
    """
    known, found = columns.numeric.get(name), reader.holds_numbers(cells, units=True)
    if found and known is False:
        raise InputError(
            f"The column {name!r} holds numbers in {reader.where}, but began with words. "
            "If those mark gaps, list them in missing_values; if not, give the variables to use."
        )
    if known is None and found is not None:
        columns.numeric[name] = evidence.numeric[name] = found
        if not found and (example := _nearly_a_number(cells)):
            evidence.doubts[name] = (
                f"The column {name!r} of {reader.where} was left out, as cells such as {example!r} "
                "are not numbers. Mend them to use it, or give the variables to use."
            )
    return columns.numeric.get(name)


def _nearly_a_number(column: pa.ChunkedArray) -> str | None:
    """A cell such as <0.5, if many are so."""
    if is_numeric(column) or is_temporal(column):
        return None
    text = as_text(column[:2000])
    text = pc.unique(text.filter(~is_gap(text)))
    near = matches(text, r"^([<>≤≥~]=? ?[-+]?[\d.,]*\d|[-+]?\d+[.,]\d+ ?[^\d\s.,:/NSEW°-]\S*)$")
    return text[int(near.argmax())].as_py() if len(text) > 3 and near.mean() > 0.4 else None


def respellings(ids: Sequence[str], twins: set[str]) -> dict[str, str]:
    """A sensor keeps its series where another wide table spells its column with other case or spacing."""
    first: dict[str, str] = {}
    earlier = {name: first.setdefault(identity(name), name) for name in ids}
    return {name: known for name, known in earlier.items() if known != name and name not in twins}
