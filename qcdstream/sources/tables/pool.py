"""Who reads the tables: a few threads of this process, or the workers of a cluster."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from qcdstream.errors import QcdstreamError
from qcdstream.execution.progress import current_tracker, log, stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner, ThreadRunner, in_this_process
from qcdstream.locations import is_local
from qcdstream.sources.files.file import File
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.spill import LocalSpill, SharedSpill, Spill
from qcdstream.store.folder import Folder

# Each thread holds a batch or a block, so their number must not follow a large machine's.
_MOST_THREADS = 4
TASKS_A_THREAD = 16  # in one wave. The client holds the results of one wave at a time.


class ReaderPool:
    """Threads, unless a cluster is at hand whose workers can reach both the tables and a scratch folder."""

    def __init__(self, resources: Resources, items: Sequence[Any], local: LocalSpill) -> None:
        self.local = local
        self.folder = _folder_for_workers(resources, items)
        if self.folder and isinstance(resources.runner, ClusterRunner):
            self.runner: Runner = resources.runner
            self.compute_options: dict[str, Any] = {"scheduler": resources.runner.client.get}
            self.n_threads = max(_MOST_THREADS, sum(resources.runner.client.nthreads().values()))
        else:
            self.runner = threads = _FewThreads()
            self.compute_options, self.n_threads = {"scheduler": threads.scheduler}, _MOST_THREADS

    @property
    def is_cluster(self) -> bool:
        return self.folder is not None

    @property
    def wave(self) -> int:
        return TASKS_A_THREAD * self.n_threads

    def temporary_spill(self) -> Spill:
        return SharedSpill(self.folder) if self.folder else self.local

    def run(self, function: Callable[..., Any], items: Sequence[Any], *args: Any) -> list[Any]:
        """`function(item, *args)` for each item, at the same time."""
        results = self.submit(function, items, *args)
        return self.runner.gather(results) if self.is_cluster else results

    def submit(self, function: Callable[..., Any], items: Sequence[Any], *args: Any) -> list[Handle]:
        """As `run`, but the results stay where they were made, for the tasks of `near_results`."""
        if len(items) == 1 and not self.is_cluster:
            return [function(items[0], *args)]
        runner, shared = self.runner, list(map(self.runner.share, args))
        if not self.is_cluster:
            return runner.gather([runner.task(function, self._handle(item), *shared) for item in items])
        checked = _OnCurrentCopy(function)
        kept = runner.keep(
            [runner.task(checked, _local_version(item), self._handle(item), *shared) for item in items]
        )
        with uncounted():
            are_stale = runner.run(_are_other_copies, kept)
        for at in itertools.compress(range(len(items)), are_stale):
            log.info("%s is read by the client, as a worker's copy of it differs", items[at].file.name)
            kept[at] = runner.share(function(items[at], *args))
        return kept

    @property
    def near_results(self) -> Runner:
        return self.runner if self.is_cluster else Runner()

    def map(self, name: str, function: Callable[..., Any], items: Sequence[Any], *args: Any) -> list[Any]:
        """As `run`, in waves, and with progress under `name`."""
        results: list[Any] = []
        with counting(name, len(items)) as wave_of:
            for start in range(0, len(items), self.wave):
                with wave_of(start, len(some := items[start : start + self.wave])):
                    results += self.run(function, some, *args)
        return results

    def _handle(self, item: Any) -> Handle:
        return (
            item.handle(self.runner)
            if self.is_cluster and hasattr(item, "handle")
            else self.runner.share(item)
        )


class _OtherCopy:
    """In the place of a result: the worker's file is absent, or is not the one that the client has."""


def _are_other_copies(results: list[Any]) -> list[bool]:
    return [isinstance(result, _OtherCopy) for result in results]


def _local_version(item: Any) -> str | None:
    """Only a path on a disk can name different files on different machines."""
    file = getattr(item, "file", None)
    return file.version() if isinstance(file, File) and is_local(file.filesystem) else None


class _OnCurrentCopy:
    """A task that runs only where its item's file has the given version."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__name__ = function, function.__name__  # dask shows that name

    def __call__(self, version: str | None, item: Any, *args: Any) -> Any:
        if version is not None and not _sees([item.file], [version]):
            return _OtherCopy()
        return self._function(item, *args)


class _FewThreads(ThreadRunner):
    def __init__(self) -> None:
        self.scheduler = partial(in_this_process, num_workers=min(_MOST_THREADS, os.cpu_count() or 1))


@contextmanager
def counting(name: str, total: int) -> Iterator[Callable[[int, int], Any]]:
    """One stage for many waves. Each runs within what this gives, told how many came before it and its size."""

    @contextmanager
    def wave_of(before: int, size: int) -> Iterator[None]:
        track = current_tracker.get()
        token = current_tracker.set(lambda done, tasks: track(before + size * done // tasks, total))
        try:
            yield
        finally:
            current_tracker.reset(token)
        track(before + size, total)

    if total > 1:
        with stage(name):
            yield wave_of
    else:
        yield wave_of


@contextmanager
def uncounted() -> Iterator[None]:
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
