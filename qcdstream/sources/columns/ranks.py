"""The column that `order_by` names, as numbers that sort as it does."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import as_text, decoded, is_gap, is_numeric


def sort_keys(column: pa.ChunkedArray | pa.Array, name: str, where: str) -> np.ndarray:
    """Complex, as a float cannot hold every 64-bit counter: the imaginary part has the rest. A blank comes first."""
    column = decoded(column)
    if not (is_numeric(column) or pa.types.is_temporal(column.type) or pa.types.is_boolean(column.type)):
        column = _parsed(as_text(column), name, where)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("us", getattr(column.type, "tz", None)), safe=False)
    if pa.types.is_temporal(column.type):
        column = column.view(pa.int64() if column.type.bit_width == 64 else pa.int32())
    if not pa.types.is_integer(column.type):
        return np.nan_to_num(column.cast(pa.float64()).to_numpy(zero_copy_only=False), nan=-np.inf) + 0j
    whole = column.fill_null(0).to_numpy()
    whole = whole if whole.dtype == np.uint64 else whole.astype(np.int64)
    rest = np.where(np.abs(whole) < 2**53, 0, whole % 2048)
    return np.where(column.is_null().to_numpy(zero_copy_only=False), -np.inf, whole - rest) + 1j * rest


def _parsed(text: pa.Array, name: str, where: str) -> pa.Array:
    text = pc.if_else(is_gap(text), None, text)
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    cells = text.to_pandas()
    moments = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if len(wrong := cells[moments.isna() & cells.notna()]):
        raise InputError(
            f"The column {name!r} of {where}, given as order_by, holds {wrong.iloc[0][:60]!r}. It needs numbers, or "
            "times spelled as 2024-01-31T12:00."
        )
    return pa.array(moments)
