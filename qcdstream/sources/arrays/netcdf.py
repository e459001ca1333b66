"""netCDF files, as lazy datasets that hold no file open."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from qcdstream.errors import import_extra
from qcdstream.locations import is_local
from qcdstream.sources.arrays.conventions import cf_decoded
from qcdstream.sources.files.file import File
from qcdstream.sources.series.labelled import CHUNK_BYTES

FILE = "qcdstream_file"  # in the encoding of a variable that has not been read
# HDF5 shares a file's text variables between its handles, and crashes if one is used after another was closed.
# It reads on one thread at a time in any case.
ONE_OPEN_FILE = threading.RLock()

_READ_AHEAD_BYTES = 2**13  # the netCDF library reads a header in pieces, and fails at the end of a buffer
_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by netCDF 3's number for a type
_CUT_SHORT = "it is shorter than its header says"
_SMALL_BYTES = 2**12  # such a variable takes no more memory than the means to read it later


@dataclass(frozen=True)
class NetcdfFile:
    """A netCDF file that is opened anew for each read, as open files cannot be sent to workers."""

    file: File
    version: str | None
    engine: str
    group: str | None = None

    def dataset(self) -> xr.Dataset:
        with self._opened() as data:
            if self.file.is_packed or (self.engine != "h5netcdf" and not is_local(self.file.filesystem)):
                read = dict(data.load().variables)  # it has been fetched whole already
            else:
                largest = max(data.variables.values(), key=lambda variable: variable.size, default=None)
                read = {
                    name: variable.load()
                    if _is_label(name, variable, largest)
                    else self._lazy(name, variable)
                    for name, variable in data.variables.items()
                }
        coordinates = {name: variable for name, variable in read.items() if name in data.coords}
        return xr.Dataset({name: read[name] for name in data.data_vars}, coordinates)

    def read(self, keys: Mapping[Any, tuple[Any, ...]]) -> dict[Any, np.ndarray]:
        with self._opened() as data:
            return {name: data.variables[name][key].values for name, key in keys.items()}

    def _lazy(self, name: Any, variable: xr.Variable) -> xr.Variable:
        values = indexing.LazilyIndexedArray(_Values(self, name, variable.shape, variable.dtype))
        return xr.Variable(variable.dims, values, variable.attrs, variable.encoding | {FILE: self})

    @contextmanager
    def _opened(self) -> Iterator[xr.Dataset]:
        file = self.file
        how: dict[str, Any] = {"group": self.group, "phony_dims": "sort"} if self.engine == "h5netcdf" else {}
        with file.unchanged(self.version), ExitStack() as stack:
            source: Any = stack.enter_context(file.seekable())
            if self.engine == "netcdf4" and not isinstance(source, str):  # it takes a path or bytes
                source = source.read() + bytes(_READ_AHEAD_BYTES)
            if self.engine != "scipy":
                stack.enter_context(ONE_OPEN_FILE)
            data = xr.open_dataset(
                source, engine=self.engine, decode_cf=False, cache=False, create_default_indexes=False, **how
            )
            yield cf_decoded(stack.enter_context(data))


def open_netcdf(file: File, group: str | None = None) -> xr.Dataset:
    version = file.version()
    with file.open(block_size=2**12) as stream:
        signature = stream.read(4)
        if signature.startswith(b"CDF"):
            _check_whole(stream, signature[3])
    if signature == b"CDF\x05":
        import_extra("netCDF4", "cdf5", f"{file.name} is a CDF-5 file, which")
    engines = {b"\x89HDF": "h5netcdf", b"CDF\x05": "netcdf4"}
    return NetcdfFile(file, version, engines.get(signature, "scipy"), group).dataset()


def _is_label(name: Any, variable: xr.Variable, largest: Any) -> bool:
    """Whether to read a variable now: all but the readings."""
    is_short = variable.ndim == 1 and (variable.dims != largest.dims or variable.dims == (name,))
    return is_short or variable.nbytes <= _SMALL_BYTES


@dataclass(frozen=True)
class _Values(BackendArray):
    file: NetcdfFile
    name: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.file.read({self.name: key})[self.name]


def file_chunks(shape: tuple[int, ...], n_bytes: int, tile: tuple[int, ...]) -> tuple[int, int]:
    """The numbers of series and times in a dask chunk, for a file whose own chunks have the shape `tile`.

    A chunk has whole series, unless that would decompress each of the file's chunks many times over.
    """
    (n_series, n_times), (across, along) = shape[:2], tile[:2]
    count = max(1, n_series * CHUNK_BYTES // max(n_bytes, 1))
    if n_series == 1:
        return 1, along * max(1, n_times * CHUNK_BYTES // max(n_bytes, 1) // along)
    if across <= 4 * count:
        return max(across, count // across * across), max(1, n_times)
    return across, along * math.ceil(n_times * count / across / along)


def _check_whole(stream: IO[bytes], version: int) -> None:
    """Raise if a netCDF 3 file is shorter than its header says. The netCDF library would read zeros there.

    `stream` stands just after the signature, whose last byte is `version`.
    """
    width = 8 if version == 5 else 4

    def number(n_bytes: int = width) -> int:
        if len(content := stream.read(n_bytes)) < n_bytes:
            raise EOFError(_CUT_SHORT)
        return int.from_bytes(content, "big")

    def skip(item_bytes: int = 1) -> None:
        stream.read(_padded(number() * item_bytes))

    def entries() -> range:
        number(4)  # says what the list holds
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_BYTES[number(4)])

    n_records, lengths = number(), []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    ends, records = [0], []
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        n_bytes = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # a size that may have overflowed
        end = number(4 if version == 1 else 8) + n_bytes
        if shape[:1] == [0]:  # along the unlimited dimension, record by record
            records.append((end, n_bytes))
        else:
            ends.append(end)
    if records and 0 < n_records < 256**width - 1:  # the largest number stands for a stream of unknown length
        stride = records[0][1] if len(records) == 1 else sum(_padded(n_bytes) for _, n_bytes in records)
        ends.append(max(records)[0] + (n_records - 1) * stride)
    if max(ends) > stream.tell() and not _reaches(stream, max(ends)):
        raise EOFError(_CUT_SHORT)


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4


def _reaches(stream: IO[bytes], end: int) -> bool:
    if stream.seekable():
        stream.seek(end - 1)
        return bool(stream.read(1))
    missing = end - stream.tell()
    return len(stream.read(missing)) == missing
