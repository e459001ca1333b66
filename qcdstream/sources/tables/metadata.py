"""Joining a table of facts about the series onto them."""

import os
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import as_labels, decoded
from qcdstream.sources.columns.names import listing, match, names_id
from qcdstream.sources.columns.numbers import NumberConventions, NumberReader
from qcdstream.sources.files.discovery import find_files
from qcdstream.sources.formats.base import UNNAMED, Table, is_frame
from qcdstream.sources.formats.opening import open_table
from qcdstream.sources.series.labelled import coordinate_name
from qcdstream.sources.tables.coordinates import as_coordinate


def join_metadata(array: xr.DataArray, options: InputOptions) -> xr.DataArray:
    """`array` with a coordinate for each column of `options.metadata` but its ids."""
    # The options that describe the readings' files say nothing of this one.
    plain = InputOptions.parse(
        {"missing_values": options.missing_values, "storage_options": options.storage_options}
    )
    table = _open(options.metadata, plain)
    where = table.name if isinstance(options.metadata, str) else "the metadata"
    batches: list[pa.Table] = []
    section: Table | None = table
    while section is not None:
        batches += section.batches(section.columns)
        section = section.following
    if not batches:
        raise InputError(f"{where}, given as metadata, has no rows.")
    facts = pa.concat_tables(batches, promote_options="permissive")
    ids = pd.Index(array.indexes["series"].astype(str), dtype=object)
    key, names = _find_key(facts, ids, options, where)
    others = [name for name in facts.column_names if name not in key and not name.startswith(UNNAMED)]
    rows = _rows_of(ids, names, facts.select(others), where)
    if (absent := rows < 0).any():
        warn(
            f"{absent.sum():,} of {len(ids):,} series have no row in {where}: {listing(ids[absent], most=3)}. "
            "Their coordinates are left empty."
        )
    taken = facts.take(pa.array(rows, mask=absent))
    reader = NumberReader(NumberConventions.of(plain), table.delimiter, where)
    reader.learn_from(facts[name] for name in others)
    columns = {name: as_coordinate(name, decoded(taken[name]), reader) for name in others}
    return array.assign_coords(
        {coordinate_name(name): ("series", values) for name, values in columns.items()}
    )


def _open(metadata: Any, options: InputOptions) -> Table:
    if is_frame(metadata):
        return open_table(metadata, None, options)
    if not isinstance(metadata, str | os.PathLike):
        raise InputError(
            f"Invalid metadata: give a path, a URL or a data frame, not a {type(metadata).__name__}."
        )
    files = find_files(metadata, options.storage_options)
    if len(files) > 1:
        raise InputError(f"Give one file as metadata, not {listing((file.name for file in files), most=3)}.")
    return open_table(files[0], None, options)


def _find_key(
    facts: pa.Table, ids: pd.Index, options: InputOptions, where: str
) -> tuple[list[str], pd.Index]:
    """The columns that hold the ids, and the id of each row."""
    given = list(match(options.series or [], facts.column_names).values())
    keys = (
        [[str(name) for name in given]] if given and all(given) else [[name] for name in facts.column_names]
    )
    spelled = [_spelled(facts, key, ids) for key in keys]
    merits = [(ids.isin(names).sum(), names_id(key[0])) for key, names in zip(keys, spelled, strict=True)]
    best = merits.index(max(merits))
    if not merits[best][0]:
        raise InputError(
            f"No column of {where} holds the ids of the series, such as {ids[0]!r}. "
            f"It has: {listing(facts.column_names)}."
        )
    rivals = [
        key[0]
        for key, merit, names in zip(keys, merits, spelled, strict=True)
        if merit == merits[best] and not names.equals(spelled[best])
    ]
    if rivals:
        raise InputError(
            f"Cannot tell which of the columns {listing([*keys[best], *rivals])} of {where} holds the ids. "
            "Name it as the column of ids in the readings is named, or remove the others."
        )
    return keys[best], spelled[best]


def _spelled(facts: pa.Table, key: list[str], ids: pd.Index) -> pd.Index:
    """The ids of the rows. One that lost its leading zeros in a spreadsheet gets them back."""
    parts = zip(*(as_labels(facts[name]).to_pylist() for name in key), strict=True)
    known = set(ids) if len(key) > 1 else ()
    names = pd.Index([("|" if "|".join(row) in known else "_").join(row) for row in parts], dtype=object)
    bare = ids.str.lstrip("0")
    if not bare.is_unique or ids.isin(names).all():
        return names
    restored = bare.get_indexer(names.str.lstrip("0"))
    return names.where((restored < 0) | (names == ""), ids[restored])


def _rows_of(ids: pd.Index, names: pd.Index, facts: pa.Table, where: str) -> np.ndarray:
    repeated = names.duplicated(keep=False) & names.isin(ids)
    if repeated.any():
        rows = pd.DataFrame(
            {
                index: as_labels(column).to_pylist()
                for index, column in enumerate(facts.filter(repeated).columns)
            }
        )
        differing = rows.assign(id=names[repeated]).drop_duplicates()["id"]
        if differing.duplicated().any():
            name = differing[differing.duplicated()].iloc[0]
            raise InputError(f"The id {name!r} has rows that differ in {where}. Keep one of them.")
    first = np.flatnonzero(~names.duplicated())
    found = names[first].get_indexer(ids)
    return np.where(found < 0, -1, first[found])
