"""An array of any chunking to chunks of whole series, in bounded memory."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import dask.array as da
import numpy as np

from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import ThreadRunner, in_this_process
from qcdstream.slices import lengths, spans
from qcdstream.sources.series.labelled import from_tasks, series_per_chunk
from qcdstream.store.blocks import LostBlockError
from qcdstream.store.folder import Folder

SLAB_BYTES = 2**26
# Each thread holds a block and its readings, so their number must not follow a large machine's.
N_THREADS = min(4, os.cpu_count() or 1)
LOCALLY = {"scheduler": in_this_process, "num_workers": N_THREADS}


def whole_series(array: da.Array, block_size: int) -> da.Array:
    chunks = (tuple(lengths(spans(len(array), block_size))), *((n,) for n in array.shape[1:]))
    return array if array.chunks == chunks else array.rechunk(chunks, method="tasks")


def in_whole_series(values: da.Array, n_steps: int) -> da.Array:
    """Chunks of whole series, small enough to be turned into `n_steps` each.

    A large array that is chunked by time is read at once, into a temporary folder that stays until exit.
    """
    size = series_per_chunk(max(values.shape[1], n_steps) * values.shape[2], values.dtype)
    if _needs_slabs(values):
        slabs = Slabs.spill(ThreadRunner(), values, Folder.at(temporary_folder()), SLAB_BYTES)
        values = from_tasks(slabs.read, values.shape, values.dtype)
    return whole_series(values, size)


def _needs_slabs(values: da.Array) -> bool:
    _, n_times, n_variables = values.shape
    return (
        values.numblocks[1] > 1
        and max(values.chunks[0]) * n_times * n_variables * values.itemsize > SLAB_BYTES
    )


@contextmanager
def regrouped_locally(values: da.Array) -> Iterator[tuple[da.Array, bool]]:
    """The array in chunks of whole series, and whether it now reads from files that only this machine has."""
    _, n_times, n_variables = values.shape
    if not _needs_slabs(values):
        yield whole_series(values, series_per_chunk(n_times * n_variables, values.dtype)), False
        return
    with tempfile.TemporaryDirectory(prefix="qcdstream-") as folder:
        slabs = Slabs.spill(ThreadRunner(), values, Folder.at(folder), SLAB_BYTES)
        yield from_tasks(slabs.read, values.shape, values.dtype), True


@dataclass(frozen=True)
class Slabs:
    """An array on storage, in rectangles of some series by some times, from which whole series can be read.

    Dask's own rechunking of an array that is chunked by time would hold all of it in memory.
    """

    folder: Folder
    heights: tuple[int, ...]  # series in each stripe of slabs
    widths: tuple[int, ...]  # steps in each slab of a stripe
    n_variables: int
    dtype: np.dtype

    @classmethod
    def spill(cls, runner: Runner, array: da.Array, folder: Folder, slab_bytes: int) -> Self:
        """Read the array once, and write it in slabs from which a run of series is one range of bytes."""
        step_bytes = max(array.chunks[0]) * array.shape[2] * array.itemsize
        widths = [0]
        for width in array.chunks[1]:
            if widths[-1] and (widths[-1] + width) * step_bytes > slab_bytes:
                widths.append(0)
            widths[-1] += width
        tiled = array.rechunk((array.chunks[0], tuple(widths), -1), method="tasks")
        slabs = cls(folder, tiled.chunks[0], tiled.chunks[1], tiled.shape[2], tiled.dtype)
        shared, tiles = runner.share(slabs), runner.blocks(tiled)
        runner.gather([runner.task(cls.write, shared, index, tile) for index, tile in enumerate(tiles)])
        return slabs

    def write(self, index: int, values: np.ndarray) -> None:
        self.folder.write(f"slab-{index}", np.ascontiguousarray(values, self.dtype).data)

    def read(self, first: int, stop: int) -> np.ndarray:
        block = np.empty((stop - first, sum(self.widths), self.n_variables), self.dtype)
        tops, lefts = np.cumsum([0, *self.heights]).tolist(), np.cumsum([0, *self.widths]).tolist()
        for stripe, top in enumerate(tops[:-1]):
            start, end = max(first, top), min(stop, tops[stripe + 1])
            for column, width in enumerate(self.widths if start < end else ()):
                target = block[start - first : end - first, lefts[column] : lefts[column] + width]
                name, size = f"slab-{stripe * len(self.widths) + column}", target[0].nbytes
                content = self.folder.read(name, (start - top) * size, (end - top) * size)
                if content is None or len(content) != target.nbytes:
                    raise LostBlockError(
                        f"{self.folder / name} was removed while the job ran, or a worker does not see it. Run it "
                        "again, with TMPDIR and scratch on a file system that every worker shares."
                    )
                target[:] = np.frombuffer(content, self.dtype).reshape(target.shape)
        return block


def temporary_folder() -> str:
    """A folder that is kept until exit, as any array derived from a lazy one may still read from it."""
    folder = tempfile.mkdtemp(prefix="qcdstream-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
