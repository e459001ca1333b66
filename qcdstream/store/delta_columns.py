"""Which column of a Delta table takes each column of an export, so that no value is changed on the way.

A table keeps the types of its first run, and does not tell names apart by case. Values that a column cannot hold
exactly go to another one beside it.
"""

from collections.abc import Iterable, Mapping

import pandas as pd
import pyarrow as pa

from qcdstream.errors import warn

Column = tuple[str, pa.DataType]
_ADDED = ("run", "exported")  # by the export itself


def choose_columns(
    frames: Iterable[pd.DataFrame], known: Mapping[str, pa.DataType], table: str
) -> dict[str, Column]:
    """For each column of the frames, its name and type in the table, which has the `known` ones so far."""
    choices: dict[str, list[Column]] = {}
    names: dict[str, str] = {}
    for frame in frames:
        names = names or _table_names(list(frame), known)
        for name, values in as_arrow(frame).items():
            candidates = choices.get(name) or _candidates(names[name], values.type, known, names.values())
            choices[name] = [column for column in candidates if _fits(values, column[1])]
    for name, ((chosen, _), *_) in choices.items():
        if chosen != names[name]:
            warn(
                f"The column {names[name]!r} of {table} has the type {known[names[name]]}, which would change "
                f"this run's values. They are in {chosen!r} instead."
            )
    return {name: candidates[0] for name, candidates in choices.items()}


def as_arrow(frame: pd.DataFrame) -> dict[str, pa.Array]:
    columns = {}
    for name, column in frame.astype({"series": str}).items():
        try:
            values = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            values = None
        if values is None or pa.types.is_duration(values.type) or pa.types.is_nested(values.type):
            values = pa.array(list(map(str, column)), pa.string(), mask=column.isna().to_numpy())
        columns[str(name)] = values
    return columns


def _table_names(names: list[str], known: Mapping[str, pa.DataType]) -> dict[str, str]:
    """A coordinate such as `Label` becomes `input_Label`. The result's own columns are in lower case, and go first."""
    taken = {name.casefold(): name for name in (*known, *_ADDED)}
    found: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (name != name.casefold(), name.startswith("input_"))):
        own = name
        while own in (*_ADDED, *found.values()) or taken.setdefault(own.casefold(), own) != own:
            own = f"input_{own}"
        found[name] = own
    return found


def _candidates(
    name: str, kind: pa.DataType, known: Mapping[str, pa.DataType], others: Iterable[str]
) -> list[Column]:
    """In order of preference. The last is text, which holds anything."""
    kinds = [_delta_type(kind), pa.string()]
    if name not in known:
        return [(name, each) for each in kinds]
    candidates, in_use = [(name, known[name])], {other.casefold() for other in others}
    spelled = {other.casefold(): other for other in known}
    for each in kinds:
        beside = f"{name}_{str(each).partition('[')[0].partition('(')[0]}"
        while (
            beside.casefold() in in_use
            or spelled.get(beside.casefold(), beside) != beside
            or known.get(beside, each) != each
        ):
            beside += "_"
        candidates.append((beside, each))
    return candidates


def _delta_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")  # times with no zone need a feature that many engines lack
    if pa.types.is_unsigned_integer(kind):
        return pa.int64()
    if pa.types.is_float16(kind):
        return pa.float32()
    if pa.types.is_dictionary(kind):
        return _delta_type(kind.value_type)
    is_text = pa.types.is_null(kind) or pa.types.is_large_string(kind) or pa.types.is_time(kind)
    return pa.string() if is_text else kind


def _fits(values: pa.Array, kind: pa.DataType) -> bool:
    """Whether they come back as they were. The text '007' is no number, and 1 is not true."""
    if values.type == kind or kind == pa.string() or values.null_count == len(values):
        return True
    if _family(values.type) != _family(kind):
        return False
    try:
        return bool(values.cast(kind).cast(values.type).equals(values))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return False


def _family(kind: pa.DataType) -> object:
    return "number" if pa.types.is_integer(kind) or pa.types.is_floating(kind) else kind.id


def converted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    return pa.nulls(len(values), kind) if values.null_count == len(values) else values.cast(kind)
