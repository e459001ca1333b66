"""Who reads the tables: a few threads of this process, or the workers of a cluster.

The number of tasks follows the number of threads, and results stay where they are made. So nothing but the names of
the files passes through the client for each of them.
"""

import contextvars
import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

from dask.delayed import Delayed

from qcdstream.errors import QcdstreamError
from qcdstream.execution.progress import current_tracker, log, stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner, ThreadRunner
from qcdstream.locations import is_local
from qcdstream.sources.files.file import File
from qcdstream.sources.series.rechunk import LOCALLY, N_THREADS
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.spill import LocalSpill, SharedSpill, Spill
from qcdstream.store.folder import Folder

T = TypeVar("T")
TASKS_A_THREAD = 4  # so that tasks of unequal size even out
_FEWEST_THREADS = 2  # that are planned for: a cluster may still be growing


class ReaderPool:
    """Threads, unless a cluster is at hand whose workers can reach both the tables and a scratch folder."""

    def __init__(self, resources: Resources, items: Sequence[Any], local: LocalSpill) -> None:
        self.local, self.folder = local, _folder_for_workers(resources, items)
        self.runner, n_threads = Runner(), N_THREADS
        self.compute_options: dict[str, Any] = LOCALLY
        if self.folder and isinstance(resources.runner, ClusterRunner):
            client = resources.runner.client
            self.runner, n_threads = resources.runner, sum(client.nthreads().values())
            self.compute_options = {"scheduler": client.get}
        self.n_tasks = TASKS_A_THREAD * max(_FEWEST_THREADS, n_threads)

    @property
    def is_cluster(self) -> bool:
        return self.folder is not None

    def temporary_spill(self) -> Spill:
        return SharedSpill(self.folder) if self.folder else self.local

    def task(self, function: Callable[..., Any], *args: Any) -> Handle:
        """Each argument is a value or a handle."""
        return self.runner.task(function, *map(self.runner.share, args))

    def keep(self, function: Callable[..., Any], *args: Any) -> Handle:
        with _uncounted():
            return self.runner.keep_one(self.task(function, *args))

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.fetch(self.task(function, *args))

    def fetch(self, handle: Handle) -> Any:
        with _uncounted():
            return self.runner.compute(handle)

    def grouped(self, items: Sequence[T]) -> list[Sequence[T]]:
        """Neighbours, for a task each. On a cluster, a task would have to hold all its partitions at once."""
        has_partitions = self.is_cluster and any(
            isinstance(getattr(it, "item", None), Delayed) for it in items
        )
        count = len(items) if has_partitions else min(len(items), self.n_tasks)
        return [items[len(items) * at // count : len(items) * (at + 1) // count] for at in range(count)]

    def submit(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        is_last: Callable[[Any], bool] = lambda result: False,
    ) -> list[Handle]:
        """`function(*args)` for each of the `calls`, with progress under `name`. Threads stop at one that `is_last`."""
        with stage(name) if len(calls) > 1 else nullcontext():
            if self.is_cluster:
                return self.runner.keep([self.task(function, *args) for args in calls]) if calls else []
            return _on_threads(function, calls, is_last) if len(calls) > 1 else [function(*a) for a in calls]

    def map(self, name: str, function: Callable[..., Any], items: Sequence[Any], *args: Any) -> list[Any]:
        """The value of `function(item, *args)` for each item."""
        shared = [self.runner.share(arg) for arg in (function, *args)]
        results = self.submit(name, _for_each, [(group, *shared) for group in self.grouped(items)])
        return list(chain(*self.run(_listed, *results)))

    def read(
        self,
        name: str,
        function: Callable[..., Any],
        calls: Sequence[tuple[Sequence[Any], Any]],
        is_last: Callable[[Any], bool] = lambda result: False,
    ) -> list[Handle]:
        """As `submit`, for `function(splits, instructions)`. The client reads any that a worker sees stale."""
        if not self.is_cluster:
            return self.submit(name, function, calls, is_last)
        shared = self.runner.share(function)
        results = self.submit(name, parse, [(shared, self._sent(own), told) for own, told in calls])
        for at, stale in enumerate(self.run(_listed, *(self.task(_stale_name, own) for own in results))):
            if stale:
                log.info("%s is read by the client, as a worker's copy of it differs", stale)
                results[at] = self.runner.share(function(*calls[at]))
        return results

    def _sent(self, splits: Sequence[Any]) -> Handle:
        """A partition stays where it is computed. Files go compressed, with the version of each."""
        from distributed.protocol.pickle import dumps

        if isinstance(splits[0].item, Delayed):
            return self.task(_of_partition, replace(splits[0], item=None), splits[0].item)
        # Only a path on a disk can name different files on different machines.
        versions = [own.file.version() if is_local(own.file.filesystem) else None for own in splits]
        return zlib.compress(dumps((splits, versions)))


def _for_each(items: Sequence[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    return [function(item, *args) for item in items]


def _listed(*items: Any) -> list[Any]:
    return list(items)


def _of_partition(split: Any, frame: Any) -> tuple[list[Any], list[None]]:
    return [replace(split, item=frame)], [None]


@dataclass(frozen=True)
class _StaleCopy:
    """In the place of a result: the worker's file is absent, or is not the one that the client has."""

    name: str


def _stale_name(result: Any) -> str | None:
    return result.name if isinstance(result, _StaleCopy) else None


def parse(function: Callable[..., Any], sent: Any, instructions: Any) -> Any:
    """On a worker. dask shows this name for the task."""
    splits, versions = pickle.loads(zlib.decompress(sent)) if isinstance(sent, bytes) else sent
    for split, version in zip(splits, versions, strict=True):
        if version is not None and not _sees([split.file], [version]):
            return _StaleCopy(split.file.name)
    return function(splits, instructions)


def _on_threads(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], is_last: Callable[[Any], bool]
) -> list[Any]:
    """Without dask, whose graph would cost more than small files do."""
    results, track, context = [], current_tracker.get(), contextvars.copy_context()
    pool = ThreadPoolExecutor(min(N_THREADS, ThreadRunner().n_threads))
    try:
        for result in pool.map(lambda args: context.copy().run(function, *args), calls):
            results.append(result)
            track(len(results), len(calls))
            if is_last(result):
                break
    finally:
        pool.shutdown(cancel_futures=True)
    return results


@contextmanager
def _uncounted() -> Iterator[None]:
    token = current_tracker.set(lambda done, tasks: None)
    try:
        yield
    finally:
        current_tracker.reset(token)


def _folder_for_workers(resources: Resources, items: Sequence[Any]) -> Folder | None:
    runner = resources.runner
    if not isinstance(runner, ClusterRunner):
        return None
    if not all(isinstance(item, File) or hasattr(type(item), "npartitions") for item in items):
        return None  # a frame in memory is quicker to read than to send
    files = [item for item in (items[0], items[-1]) if isinstance(item, File)]
    if files and (failing := runner.failing(_sees, files, [file.version() for file in files])):
        log.info("The tables are read by the client, as %s does not see them", failing[0])
        return None
    if (folder := resources.shared()) is None:
        log.info("The tables are read by the client. For the workers to read them, give a shared scratch")
    return folder


def _sees(files: list[File], versions: list[str | None]) -> bool:
    try:
        return [file.version() for file in files] == versions
    except QcdstreamError:
        return False
