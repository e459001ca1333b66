"""The series whose kinds the user has named, from whatever form `known` was given in."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream import ids
from qcdstream.errors import InputError, QcdstreamError, StorageError
from qcdstream.settings.fit import MAX_CLUSTERS
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing
from qcdstream.sources.files.discovery import find_files
from qcdstream.sources.formats.opening import open_table

# The apostrophe that keeps a spreadsheet from running a cell, as `export` and the report write it.
_GUARD = re.compile(r"^'(?=\s*[=+\-@'])")
_ID_HEADINGS, _NAME_HEADINGS = ("series", "id"), ("name", "cluster_name", "known_name", "kind", "label")


@dataclass(frozen=True)
class Known:
    positions: np.ndarray  # among all the series, ascending
    codes: np.ndarray  # positions in `names`
    names: list[str]  # sorted
    notes: list[str]

    @classmethod
    def of(
        cls,
        given: Any,
        index: pd.Index,
        coordinates: Mapping[Hashable, xr.Variable],
        storage_options: Mapping[str, Any],
    ) -> Self | None:
        """None where nothing was given, or an empty mapping."""
        if given is None or (isinstance(given, Mapping) and not given):
            return None
        if isinstance(given, str) and given in coordinates:
            named = pd.Series(coordinates[given].values).reset_index(drop=True)
            names = _as_text(named[named.notna()])
            return cls._at(
                names.index.to_numpy()[names != ""], names[names != ""], [], f"The coordinate {given!r}"
            )
        if isinstance(given, str):
            table = _read(given, coordinates, storage_options)
        else:
            table = given if isinstance(given, pd.DataFrame) else pd.Series(given, dtype=object)
        named = _two_columns(table, index) if isinstance(table, pd.DataFrame) else table
        names = _as_text(named[named.notna()])
        names = names[names != ""]
        positions = _positions(index, names.index)
        notes = []
        if (is_absent := positions < 0).any():
            absent = names.index[is_absent].unique()
            message = f"{len(absent):,} of the known ids are not among the series: {listing(map(str, absent), most=5)}."
            if lost := sorted(set(names) - set(names[~is_absent])):
                raise InputError(
                    f"{message} That leaves no series named {listing(lost, most=5)}. Ids are such as "
                    f"{listing(map(str, index[:3]), most=3)}; correct them, or take that name out."
                )
            notes.append(f"{message} They were passed over.")
        pairs = pd.DataFrame({"position": positions, "name": names.to_numpy()})[~is_absent].drop_duplicates()
        if len(twice := pairs[pairs["position"].duplicated(keep=False)]):
            first = twice[twice["position"] == twice["position"].iloc[0]]
            raise InputError(
                f"The known series {str(index[first['position'].iloc[0]])!r} has more than one name: "
                f"{listing(first['name'], most=3)}. Give each id one name."
            )
        return cls._at(pairs["position"].to_numpy(), pairs["name"], notes, "known")

    @classmethod
    def _at(cls, positions: np.ndarray, names: pd.Series, notes: list[str], what: str) -> Self:
        codes, distinct = pd.factorize(names.to_numpy(), sort=True)
        if not len(distinct):
            raise InputError(f"{what} names no series: every name is blank. Name a few, or leave known out.")
        if len(distinct) > MAX_CLUSTERS:
            raise InputError(
                f"{what} has {len(distinct):,} different names, and there can be {MAX_CLUSTERS} clusters. "
                "A name stands for a kind, which many series share."
            )
        order = np.argsort(positions)
        return cls(positions[order], codes[order], distinct.tolist(), notes)

    def check_count(self, n_clusters: int | str) -> None:
        if isinstance(n_clusters, int) and n_clusters < len(self.names):
            raise InputError(
                f"known has {len(self.names)} names, each of which gets a cluster, and n_clusters is {n_clusters}. "
                "Leave n_clusters out, or give kinds that belong together one name."
            )

    def among(self, usable: np.ndarray) -> Self:
        """Without the series that were left out."""
        is_kept = usable[self.positions]
        if lost := [self.names[code] for code in np.setdiff1d(self.codes, self.codes[is_kept])]:
            raise InputError(
                f"Every known series named {listing(lost, most=5)} was left out, for too few readings or a constant "
                "value. Name another series of that kind, or take the name out."
            )
        notes = [f"{(~is_kept).sum():,} known series were left out, and taught nothing."] * (
            not is_kept.all()
        )
        return type(self)(self.positions[is_kept], self.codes[is_kept], self.names, self.notes + notes)

    def first_of_each(self, hashes: np.ndarray, most: int) -> np.ndarray:
        """Which to take, if only `most` can be: as many of each name as possible, whatever their order."""
        order = np.argsort(hashes[self.positions], kind="stable")
        ranks = pd.Series(self.codes[order]).groupby(self.codes[order]).cumcount().to_numpy()
        return order[np.argsort(ranks, kind="stable")[:most]]


def _as_text(values: pd.Series) -> pd.Series:
    """The name 1.0 is the name 1, as a column with blanks holds numbers as floats."""
    codes, distinct = pd.factorize(values.to_numpy())
    words = [
        str(int(each)) if isinstance(each, float | np.floating) and each.is_integer() else str(each).strip()
        for each in distinct
    ]
    return pd.Series(np.array(words, object)[codes], values.index, object)


def _positions(index: pd.Index, wanted: pd.Index) -> np.ndarray:
    found = ids.positions(index, pd.Index(wanted.tolist())) if len(wanted) else np.empty(0, np.intp)
    if (found < 0).any():
        found = np.where(
            found < 0, ids.positions(index, pd.Index(_as_text(pd.Series(wanted)).tolist())), found
        )
    return found


def _read(
    path: str, coordinates: Mapping[Hashable, xr.Variable], storage_options: Mapping[str, Any]
) -> pd.DataFrame:
    """The table as text. The first row is in `attrs`, since it may be a header or a known series."""
    options = InputOptions.parse({"storage_options": dict(storage_options)})
    try:
        files = find_files(path, options.storage_options)
    except StorageError:
        raise
    except QcdstreamError as error:
        others = listing([str(name) for name in coordinates if name != "series"] or ["none"], most=8)
        raise InputError(
            f"known={path!r} is neither a coordinate (those are: {others}) nor a file. {error}"
        ) from None
    if len(files) > 1:
        raise InputError(f"Give one file as known, not {listing((file.name for file in files), most=3)}.")
    table = open_table(files[0], None, options)
    batches = [batch.to_pandas() for batch in table.batches(table.stored)]
    rows = pd.concat(batches) if batches else pd.DataFrame(columns=table.stored)
    if table.is_text and table.has_header:
        rows.attrs["first_row"] = table.stored
    return rows.map(lambda cell: _GUARD.sub("", cell) if isinstance(cell, str) else cell)


def _two_columns(table: pd.DataFrame, index: pd.Index) -> pd.Series:
    """Names by id. Among more than two columns, headings must tell which they are."""
    first_row = table.attrs.get("first_row")
    if table.shape[1] == 1 and not isinstance(table.index, pd.RangeIndex) and first_row is None:
        return table.iloc[:, 0]
    headings = [str(name).strip().lower() for name in table.columns]
    found = [
        [headings.index(name) for name in kind if name in headings] for kind in (_ID_HEADINGS, _NAME_HEADINGS)
    ]
    if all(found):
        key, name = found[0][0], found[1][0]
    elif table.shape[1] == 2:
        matches = [np.count_nonzero(_positions(index, pd.Index(table.iloc[:, at])) >= 0) for at in range(2)]
        key, name = (1, 0) if matches[1] > matches[0] else (0, 1)
    else:
        raise InputError(
            f"known needs a column of ids and one of names, and has {listing(map(str, table.columns), most=6)}. "
            "Give just those two, or head them 'series' and 'name'."
        )
    named = pd.Series(table.iloc[:, name].to_numpy(), table.iloc[:, key].to_numpy(), object)
    if first_row and _positions(index, pd.Index([first_row[key]]))[0] >= 0:
        named = pd.concat([pd.Series([first_row[name]], [first_row[key]], object), named])
    return named
