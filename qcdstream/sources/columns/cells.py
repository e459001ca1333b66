"""Small operations on Arrow columns of any type."""

import copy
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.sources.columns.names import GAP_WORDS, tidy

P = ParamSpec("P")
T = TypeVar("T")

_REMEMBERED_CELLS = 400
_EMPTY = pa.scalar("")
# Any letter, and any other sign beyond ASCII. Arrow takes milliseconds to compile each \pL.
LETTER = r"[^\x00-@\[-`{-\x7f\x{a0}\x{202f}]"


def remembered(function: Callable[Concatenate[pa.Array, P], T]) -> Callable[Concatenate[pa.Array, P], T]:
    """For work on a few cells of text. Arrow compiles a pattern at each call, and files repeat their dates."""

    @lru_cache(maxsize=128)
    def recall(cells: tuple[str | None, ...], *args: Any) -> T:
        return cast(Any, function)(pa.array(cells, pa.string()), *args)

    @wraps(function)
    def call(text: pa.Array, *args: Any) -> T:
        if len(text) > _REMEMBERED_CELLS or text.type != pa.string() or text.nbytes > 64 * _REMEMBERED_CELLS:
            return cast(Any, function)(text, *args)
        return copy.copy(recall(tuple(text.to_numpy(zero_copy_only=False)), *args))

    return cast(Any, call)


def whole(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    if isinstance(column, pa.Array):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def in_plain_types(batch: pa.Table) -> pa.Table:
    """Views of text, narrow dictionaries and run lengths, as polars and others give them, suit few kernels."""
    types = [_plain_type(kind) for kind in batch.schema.types]
    if types == batch.schema.types:
        return batch
    columns = [pc.run_end_decode(c) if pa.types.is_run_end_encoded(c.type) else c for c in batch.columns]
    return pa.table([c.cast(kind) for c, kind in zip(columns, types, strict=True)], batch.column_names)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        is_plain = (
            pa.types.is_signed_integer(kind.index_type) and _plain_type(kind.value_type) == kind.value_type
        )
        return kind if is_plain else pa.dictionary(pa.int32(), _plain_type(kind.value_type))
    if pa.types.is_run_end_encoded(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.string()
    return pa.binary() if pa.types.is_binary_view(kind) else kind


def repeated(value: str | None, length: int) -> pa.Array:
    if value is None:
        return pa.nulls(length, pa.string())
    return pa.DictionaryArray.from_arrays(np.zeros(length, np.int8), [value])


def decoded(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    column = whole(column)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def value_type(column: pa.ChunkedArray | pa.Array) -> pa.DataType:
    return column.type.value_type if pa.types.is_dictionary(column.type) else column.type


def is_numeric(column: pa.ChunkedArray | pa.Array) -> bool:
    kind = value_type(column)
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_temporal(column: pa.ChunkedArray | pa.Array) -> bool:
    return bool(pa.types.is_temporal(value_type(column)))


def factorize(column: pa.ChunkedArray | pa.Array) -> tuple[np.ndarray, pa.Array]:
    """For each cell, its place among the distinct values, which may include a null and unused ones."""
    column = whole(column)
    if column.null_count:
        column = decoded(column)
    if pa.types.is_null(column.type):
        column = column.cast(pa.string())
    if _is_in_runs(column):  # comparing neighbours is quicker than hashing
        starts = np.append(0, np.flatnonzero(mask(pc.not_equal(column[1:], column[:-1]))) + 1)
        runs = column.take(starts).dictionary_encode()
        return np.repeat(runs.indices.to_numpy(), np.diff(starts, append=len(column))), runs.dictionary
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode(null_encoding="encode")
    return column.indices.to_numpy(), column.dictionary


def _is_in_runs(column: pa.Array) -> bool:
    is_long_text = len(column) > 20_000 and pa.types.is_string(column.type) and not column.null_count
    return is_long_text and len(column[:200].unique()) < 10


def as_text(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """Trimmed text, empty for a null. Whole numbers have no decimals: the id 7.0 is '7'."""
    column = decoded(column)
    if pa.types.is_floating(column.type):
        numbers = column.to_numpy(zero_copy_only=False)
        if not (np.abs(numbers) >= 2**63).any() and not (numbers % 1 > 0).any():
            column = pa.array(numbers, from_pandas=True).cast(pa.int64())
    try:
        column = column if column.type == pa.string() else column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        column = pa.array(
            [c.hex() if isinstance(c, bytes) else c and str(c) for c in column.to_pylist()], pa.string()
        )
    text = pc.utf8_trim_whitespace(column)
    return pc.coalesce(text, _EMPTY) if text.null_count else text


def as_labels(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """Text in which labels that look the same are the same, however their accents and spaces are stored."""
    text = as_text(column)
    if mask(pc.or_(pc.ascii_is_printable(text), pc.equal(text, _EMPTY))).all():
        return text
    return pa.array([tidy(label) for label in text.to_pylist()], pa.string())


def is_gap(text: pa.Array, more_words: frozenset[str] = frozenset()) -> np.ndarray:
    return mask(pc.is_in(pc.utf8_lower(text), options=_gap_lookup(more_words)))


@lru_cache
def _gap_lookup(more_words: frozenset[str]) -> pc.SetLookupOptions:
    return pc.SetLookupOptions(pa.array(GAP_WORDS | more_words, pa.string()))


@remembered
def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(text, pattern))


def mask(flags: pa.Array) -> np.ndarray:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def spell_number(number: float) -> str:
    """Text that is read back as the same number, whatever the decimal mark of its neighbours."""
    if number.is_integer() and abs(number) < 1e18:
        return str(int(number))
    text = repr(number)
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 must not pass for 1234


def to_arrow(column: pd.Series) -> pa.Array:
    """Columns of mixed or unusual objects become text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    # Arrow would put naive and zoned times, or dates and times, on one footing without a word.
    if column.dtype != object or pd.api.types.infer_dtype(column) not in ("datetime", "date", "mixed"):
        try:
            array = pa.array(column, from_pandas=True)
            if not pa.types.is_nested(array.type) and not isinstance(array.type, pa.BaseExtensionType):
                return array
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    return pa.array(list(map(str, column)), pa.string(), mask=column.isna().to_numpy())
