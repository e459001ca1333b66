"""Columns with labels on several levels, as in pandas' MultiIndex: a station above each of its variables."""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from qcdstream.sources.columns.names import tidy


@dataclass(frozen=True)
class Levels:
    names: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]]  # of each column of values


def flatten(level_names: Sequence[Any], columns: Sequence[Sequence[Any]]) -> tuple[list[str], Levels]:
    """A name for each column. One that has a single label, such as the time, is not among the levels."""
    labels = [tuple(" ".join(tidy(str(label)).split()) for label in column) for column in columns]
    names = [" / ".join(filter(None, column)) for column in labels]
    levels = tuple(str(name or f"level_{index}") for index, name in enumerate(level_names))
    full = {name: column for name, column in zip(names, labels, strict=True) if sum(map(bool, column)) > 1}
    return names, Levels(levels, full)


def stored_by_pandas(metadata: Mapping[str, Any], columns: Sequence[str]) -> tuple[list[str], Levels | None]:
    """Column names and levels of a Parquet or Arrow table, in which pandas spells a column's labels as a tuple."""
    levels = [level.get("name") for level in metadata.get("column_indexes", [])]
    labels = [_as_tuple(name) for name in columns]
    depth = max(map(len, labels), default=0)
    # Without pandas' word for it, '(10.5, 20.5)' is more likely a place.
    is_text = all(isinstance(label, str) for column in labels for label in column)
    if depth < 2 or not (len(levels) == depth or (is_text and not levels)):
        return list(columns), None
    return flatten(levels if len(levels) == depth else [None] * depth, labels)


def _as_tuple(name: str) -> tuple[Any, ...]:
    if name.startswith("(") and name.endswith(")"):
        with suppress(ValueError, SyntaxError):
            if isinstance(labels := ast.literal_eval(name), tuple):
                return labels
    return (name,)
