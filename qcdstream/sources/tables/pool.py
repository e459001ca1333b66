"""Who reads the tables: a few threads of this process, or the workers of a cluster."""

import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from qcdstream.errors import QcdstreamError
from qcdstream.execution.progress import current_tracker, log, stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner, ThreadRunner
from qcdstream.locations import is_local
from qcdstream.slices import spans
from qcdstream.sources.files.file import File
from qcdstream.sources.series.rechunk import LOCALLY, N_THREADS
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.spill import LocalSpill, SharedSpill, Spill
from qcdstream.store.folder import Folder

_FEWEST_THREADS = 4  # that a wave is planned for
TASKS_A_THREAD = 16  # in one wave. One process holds the results of one wave at a time.


class ReaderPool:
    """Threads, unless a cluster is at hand whose workers can reach both the tables and a scratch folder."""

    def __init__(self, resources: Resources, items: Sequence[Any], local: LocalSpill) -> None:
        self.local = local
        self.folder = _folder_for_workers(resources, items)
        if self.folder and isinstance(resources.runner, ClusterRunner):
            self.near_results: Runner = resources.runner  # runs tasks where the results of `submit` lie
            self.compute_options: dict[str, Any] = {"scheduler": resources.runner.client.get}
            self.n_threads = max(_FEWEST_THREADS, sum(resources.runner.client.nthreads().values()))
        else:
            self.near_results, self.compute_options, self.n_threads = Runner(), LOCALLY, _FEWEST_THREADS

    @property
    def is_cluster(self) -> bool:
        return self.folder is not None

    @property
    def wave(self) -> int:
        return TASKS_A_THREAD * self.n_threads

    def temporary_spill(self) -> Spill:
        return SharedSpill(self.folder) if self.folder else self.local

    def submit(self, function: Callable[..., Any], items: Sequence[Any], *args: Any) -> Handle:
        """The list of `function(item, *args)` for all items, for the tasks of `near_results`."""
        if not self.is_cluster:
            return _on_threads(function, items, args) if len(items) > 1 else [function(items[0], *args)]
        runner, shared = self.near_results, list(map(self.near_results.share, args))
        on_each = _OnCurrentCopies(function)
        kept = runner.keep([runner.task(on_each, run, *shared) for run in self._runs(items)])
        with uncounted():
            results = runner.keep_one(runner.task(_chained, *kept))
            stale = runner.run(_other_copies, results)
        for at in stale:
            log.info("%s is read by the client, as a worker's copy of it differs", items[at].file.name)
            results = runner.task(_with_one, results, at, runner.share(function(items[at], *args)))
        return results

    def _runs(self, items: Sequence[Any]) -> list[Handle]:
        """Files go several to a task, which costs the client more than a file's name does."""
        runner = self.near_results
        if all(getattr(item, "file", None) for item in items):
            versions = [(_local_version(item.file), item) for item in items]
            return [
                runner.share(versions[run])
                for run in spans(len(items), -(-len(items) // (2 * self.n_threads)))
            ]
        handles = (item.handle(runner) if hasattr(item, "handle") else runner.share(item) for item in items)
        return [runner.task(_alone, handle) for handle in handles]

    def map(self, name: str, function: Callable[..., Any], items: Sequence[Any], *args: Any) -> list[Any]:
        """`function(item, *args)` for each item, in waves, and with progress under `name`."""
        results: list[Any] = []
        with counting(name, len(items)) as wave_of:
            for start in range(0, len(items), self.wave):
                with wave_of(start, len(some := items[start : start + self.wave])):
                    wave = self.submit(function, some, *args)
                with uncounted():
                    results += self.near_results.compute(wave)
        return results


class _OtherCopy:
    """In the place of a result: the worker's file is absent, or is not the one that the client has."""


def _other_copies(results: list[Any]) -> list[int]:
    return [at for at, result in enumerate(results) if isinstance(result, _OtherCopy)]


def _chained(*parts: list[Any]) -> list[Any]:
    return list(itertools.chain(*parts))


def _with_one(results: list[Any], at: int, result: Any) -> list[Any]:
    return [*results[:at], result, *results[at + 1 :]]


def _alone(item: Any) -> list[tuple[None, Any]]:
    return [(None, item)]


def _local_version(file: File) -> str | None:
    """Only a path on a disk can name different files on different machines."""
    return file.version() if is_local(file.filesystem) else None


class _OnCurrentCopies:
    """A task for some items. Each is worked on only if its file has the version that comes with it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__name__ = function, function.__name__  # dask shows that name

    def __call__(self, items: list[tuple[str | None, Any]], *args: Any) -> list[Any]:
        return [
            self._function(item, *args) if version is None or _sees([item.file], [version]) else _OtherCopy()
            for version, item in items
        ]


def _on_threads(function: Callable[..., Any], items: Sequence[Any], args: tuple[Any, ...]) -> list[Any]:
    """Without dask, whose graph would add a millisecond to every file."""
    results, track, context = [], current_tracker.get(), contextvars.copy_context()
    with ThreadPoolExecutor(min(N_THREADS, ThreadRunner().n_threads)) as pool:
        for result in pool.map(lambda item: context.copy().run(function, item, *args), items):
            results.append(result)
            track(len(results), len(items))
    return results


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
