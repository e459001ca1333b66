"""Millions of ids, in little memory.

As Python strings they take 70 bytes each, and pandas' hash table more, where its own text takes their length. So they
stay in one index, and become Python strings only a piece at a time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from qcdstream.slices import spans

PIECE = 2**17


def pieces(labels: xr.Variable | pd.Index) -> Iterator[np.ndarray]:
    for span in spans(len(labels), PIECE):
        values = np.asarray(labels[span])
        yield values.astype(object) if values.dtype.kind in "UST" else values


def hashes_of(labels: xr.Variable | pd.Index) -> np.ndarray:
    hashes = np.empty(len(labels), np.uint64)
    for span, values in zip(spans(len(labels), PIECE), pieces(labels), strict=True):
        hashes[span] = pd.util.hash_array(values, categorize=False)
    return hashes


def are_unique(ids: pd.Index) -> bool:
    if len(ids) > PIECE and ids.dtype.kind not in "iu":
        hashes = hashes_of(ids)
        hashes.sort()
        if (hashes[1:] != hashes[:-1]).all():
            return True
    return bool(ids.is_unique)


def is_long_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OT" and variable.ndim == 1 and variable.size > PIECE


def loaded(variable: xr.Variable) -> xr.Variable:
    """A lazy vector of text, as an index."""
    first, *rest = (pd.Index(values) for values in _stored_pieces(variable))
    return as_variable(variable.dims, first.append(rest), variable.attrs)


def as_variable(dims: Any, index: pd.Index, attributes: Any = None) -> xr.Variable:
    """Without a copy, and with the type that an array of its values would have."""
    dtype = index.dtype if isinstance(index.dtype, np.dtype) else np.dtype(object)
    return xr.Variable(dims, xr.core.indexing.PandasIndexingAdapter(index, dtype), attributes)


def loaded_words(variable: xr.Variable) -> xr.Variable:
    """A lazy vector of text in memory. Equal words, as of a status, are one object."""
    parts = (pd.factorize(values, use_na_sentinel=False) for values in _stored_pieces(variable))
    words = np.concatenate([np.empty(0, object), *(distinct[codes] for codes, distinct in parts)])
    return xr.Variable(variable.dims, words, variable.attrs, fastpath=True)


def _stored_pieces(variable: xr.Variable) -> Iterator[np.ndarray]:
    """Whole chunks, so that none is decoded twice."""
    chunk = variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], PIECE) or PIECE
    for span in spans(len(variable), chunk * max(1, PIECE // chunk)):
        yield variable[span].values.astype(object)


def positions(within: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted id stands, or -1. The id 7 is the id "7"."""
    if within.dtype != wanted.dtype:
        within, wanted = within.astype(str), wanted.astype(str)
    if within.equals(wanted):
        return np.arange(len(wanted))
    if not isinstance(within.dtype, pd.StringDtype):
        return within.get_indexer(wanted)
    return pc.index_in(pa.array(wanted), pa.array(within)).fill_null(-1).to_numpy().astype(np.intp)
