"""Zarr arrays of numbers, text and dates, written and read without zarr.

A result has some seventy small arrays, and xarray and zarr take 20 ms to set each up. The files here are those that
they would write: format 3, a regular grid of chunks, zstd, and CF attributes. Any other array is left to them.
"""

import base64
import math
import struct
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numcodecs import VLenUTF8, Zstd

from qcdstream import ids

METADATA = "zarr.json"
Document = dict[str, Any]

_CHUNK_BYTES = 2**21
_NUMBERS = {"bool", "float32", "float64", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_ZSTD = {"name": "zstd", "configuration": {"level": 0, "checksum": False}}
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
_NAN = base64.b64encode(struct.pack("<d", math.nan)).decode()  # as xarray spells a `_FillValue`
# xarray acts on these as it writes.
_CF_ATTRIBUTES = {"_FillValue", "missing_value", "coordinates", "bounds", "calendar", "dtype", "_Unsigned"}


@dataclass(frozen=True)
class ArrayLayout:
    """How one array is cut into chunks, and how a chunk becomes a file."""

    name: str
    data_type: str
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    fill: Any

    @classmethod
    def to_write(cls, name: str, variable: xr.Variable, fill: int | None) -> Self:
        """A lazy array keeps its chunks. Another is cut evenly along its first axis."""
        data_type = "string" if variable.dtype.kind in "OT" else variable.dtype.name
        lazy = variable.chunks
        chunk = [max(sizes) for sizes in lazy] if lazy else list(variable.shape)
        if chunk and not lazy:
            n_pieces = variable.size / ids.PIECE if data_type == "string" else variable.nbytes / _CHUNK_BYTES
            chunk[0] = math.ceil(chunk[0] / max(1, math.ceil(n_pieces)))
        usual = {"O": "", "T": "", "b": False, "f": "NaN"}.get(variable.dtype.kind, fill or 0)
        return cls(name, data_type, variable.shape, tuple(max(1, size) for size in chunk), usual)

    @classmethod
    def stored(cls, name: str, document: Document) -> Self | None:
        """None if the array is not one that could have been written here."""
        data_type, grid = document["data_type"], document["chunk_grid"]
        if data_type not in ("string", *_NUMBERS) or grid["name"] != "regular":
            return None
        chunk = tuple(grid["configuration"]["chunk_shape"])
        layout = cls(name, data_type, tuple(document["shape"]), chunk, document["fill_value"])
        is_plain = document["codecs"] == layout._codecs and document["chunk_key_encoding"] == _KEYS
        return layout if is_plain and document["attributes"].get("_FillValue", _NAN) == _NAN else None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(object) if self.data_type == "string" else np.dtype(self.data_type).newbyteorder("<")

    @property
    def _codecs(self) -> list[Document]:
        if self.data_type == "string":
            return [{"name": "vlen-utf8", "configuration": {}}, _ZSTD]
        order = {"configuration": {"endian": "little"}} if self.dtype.itemsize > 1 else {}
        return [{"name": "bytes", **order}, _ZSTD]

    def document(self, dims: tuple[Hashable, ...], attributes: Mapping[Any, Any]) -> Document:
        return {
            "shape": self.shape,
            "data_type": self.data_type,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk}},
            "chunk_key_encoding": _KEYS,
            "fill_value": self.fill,
            "codecs": self._codecs,
            "attributes": for_json(attributes) | ({"_FillValue": _NAN} if self.dtype.kind == "f" else {}),
            **({"dimension_names": dims} if dims else {}),
            "zarr_format": 3,
            "node_type": "array",
            "storage_transformers": [],
        }

    def places(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(*(-(-size // step) for size, step in zip(self.shape, self.chunk, strict=True)))

    def key(self, place: tuple[int, ...]) -> str:
        return "/".join([self.name, "c", *map(str, place)])

    def region(self, place: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(at * step, (at + 1) * step) for at, step in zip(place, self.chunk, strict=True))

    def encode(self, values: np.ndarray) -> bytes:
        """A chunk at the array's edge is filled out to the whole shape."""
        whole = np.asarray(values, self.dtype, order="C")
        if whole.shape != self.chunk:
            whole = np.full(self.chunk, self.fill, self.dtype)
            whole[tuple(map(slice, values.shape))] = values
        flat = whole.reshape(-1)
        return Zstd().encode(VLenUTF8().encode(flat) if self.data_type == "string" else flat.view(np.uint8))

    def load(self, read: Callable[[str], bytes]) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        for place in self.places():
            raw = Zstd().decode(read(self.key(place)))
            flat = VLenUTF8().decode(raw) if self.data_type == "string" else np.frombuffer(raw, self.dtype)
            region = self.region(place)
            values[region] = flat.reshape(self.chunk)[tuple(map(slice, np.shape(values[region])))]
        return values


def for_json(attributes: Mapping[Any, Any]) -> Document:
    return {
        name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for name, value in attributes.items()
    }


def cf_encoded(dataset: xr.Dataset) -> tuple[dict[str, xr.Variable], Document] | None:
    """The variables and the attributes as they are stored, or None if some variable is not plain."""
    if "coordinates" in dataset.attrs or not all(
        map(_is_plain, dataset.variables, dataset.variables.values())
    ):
        return None
    labels = {
        str(name): set(dataset.variables[name].dims) for name in dataset.coords if name not in dataset.dims
    }
    variables, unlisted = {}, set(labels)
    for name, variable in dataset.variables.items():
        variable = variable.copy(deep=False)
        if variable.dtype.kind == "M":
            variable = xr.coders.CFDatetimeCoder().encode(variable.to_base_variable(), name)
        elif variable.dtype.kind == "O" and not variable.size:  # nothing shows xarray that it is text
            variable = xr.Variable(variable.dims, np.empty(variable.shape), variable.attrs)
        own = sorted(label for label, dims in labels.items() if dims <= set(variable.dims))
        if own and name not in labels and name not in variable.dims:
            variable.attrs = variable.attrs | {"coordinates": " ".join(own)}
            unlisted -= set(own)
        variables[str(name)] = variable
    return variables, for_json(dataset.attrs) | (
        {"coordinates": " ".join(sorted(unlisted))} if unlisted else {}
    )


def _is_plain(name: Hashable, variable: xr.Variable) -> bool:
    is_folder_name = isinstance(name, str) and name.strip(".") and not {"/", "\\"} & set(name)
    if not is_folder_name or variable.encoding or _CF_ATTRIBUTES & variable.attrs.keys():
        return False
    if not isinstance(dtype := variable.dtype, np.dtype):
        return False
    if dtype.kind == "M":
        return not variable.chunks and "units" not in variable.attrs
    if dtype.kind == "O" and not variable.chunks:
        pieces = ids.pieces(variable) if variable.ndim == 1 else [variable.values.ravel()]
        return all(pd.api.types.infer_dtype(piece, skipna=False) == "string" for piece in pieces)
    return dtype.kind in "OT" or dtype.name in _NUMBERS


def cf_decoded(
    arrays: Mapping[str, np.ndarray], documents: Mapping[str, Document]
) -> dict[Hashable, xr.Variable]:
    """As `open_zarr` gives them, where it is told to leave durations and coordinates alone."""
    variables: dict[Hashable, xr.Variable] = {}
    for name, values in arrays.items():
        attributes = {
            key: value for key, value in documents[name]["attributes"].items() if key != "_FillValue"
        }
        variables[name] = xr.Variable(
            documents[name].get("dimension_names") or (), values, attributes, fastpath=True
        )
    coded = {
        name: each for name, each in variables.items() if each.attrs.keys() - {"description", "coordinates"}
    }
    if coded:
        variables |= xr.decode_cf(xr.Dataset(coded), decode_timedelta=False, decode_coords=False).variables
    return variables
