"""Runners on dask's threads and on a cluster, and the choice among them."""

import functools
import itertools
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from qcdstream.errors import ChangedSourceError, InputError, StorageError
from qcdstream.execution.progress import current_tracker
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.visibility import fingerprint, has_fingerprint, is_visible, zarr_arrays_in
from qcdstream.redaction import redact
from qcdstream.settings.job import ExecutionOptions

_ONE_THREAD = ("sync", "synchronous", "single-threaded")
_THREADS = ("threads", "threading")


class InlineRunner(Runner):
    """For one block of series, a graph would cost more than the work."""

    def chunks(self, array: da.Array) -> list[Handle]:
        keys = list(dask.core.flatten(array.__dask_keys__()))
        return list(dask.get(array.__dask_graph__(), keys))


class ThreadRunner(Runner):
    """Threads, unless dask's configuration names another scheduler that is no cluster."""

    def __init__(self) -> None:
        chosen = _configured()
        self.scheduler = "threads" if chosen is None or _is_cluster(chosen) else chosen
        many = dask.config.get("num_workers", None) or CPU_COUNT
        self.n_threads = 1 if self.scheduler in _ONE_THREAD else many

    def task(self, function: Callable[..., Any], *args: Any) -> Handle:
        return dask.delayed(function, pure=False)(*map(self._holding, args))

    def _holding(self, argument: Any) -> Any:
        """For handles within a list dask copies their graphs, and keeps only keys, whose values a cluster forgets."""
        if type(argument) in (list, tuple) and any(isinstance(item, Delayed) for item in argument):
            return self.task(_packed, type(argument), *argument)
        return argument

    def share(self, value: Any) -> Handle:
        return dask.delayed(value, traverse=False, pure=False)

    def compute(self, handle: Handle) -> Any:
        advance, done = current_tracker.get(), itertools.count(1)

        def count(key: Any, value: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
            finished = next(done)
            advance(finished, finished + sum(len(state[name]) for name in ("waiting", "ready", "running")))

        callbacks = [*Callback.active, (None, None, None, count, None)]
        if self.scheduler in _THREADS and isinstance(handle, Delayed):
            # A job computes dozens of small graphs, and `dask.compute` takes longer to prepare one than to run it.
            graph = handle.__dask_optimize__(handle.dask, [handle.key])
            return dask.threaded.get(graph, handle.key, callbacks=callbacks)
        # Given the name, dask would import distributed to look for a client.
        scheduler = dask.threaded.get if self.scheduler in _THREADS else self.scheduler
        return dask.compute(handle, scheduler=scheduler, callbacks=callbacks)[0]

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return self.compute(self.task(list, list(handles)))

    def chunks(self, array: da.Array) -> list[Handle]:
        return list(array.to_delayed().ravel())

    def array(self, parts: Sequence[Handle], sizes: Sequence[int], tail: tuple[int, ...], dtype: Any) -> Any:
        shaped = zip(parts, sizes, strict=True)
        return da.concatenate([da.from_delayed(part, (size, *tail), dtype) for part, size in shaped])


class ClusterRunner(ThreadRunner):
    """Kept values stay on the workers. None is scattered, so the scheduler can rebuild what a dead worker held."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.n_threads = max(client.nthreads().values(), default=1)

    def compute(self, handle: Handle) -> Any:
        return self.client.compute(handle, sync=True)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return super().gather(self.keep(handles))

    def blocks(self, array: da.Array) -> list[Handle]:
        """zarr reads what it cannot find as gaps, so every worker must first prove that it sees each store."""
        for stored in zarr_arrays_in(array):
            if failing := self.failing(is_visible, stored):
                raise ChangedSourceError(
                    f"Cannot read the input: {failing[0]} does not see {redact(str(stored.store))}. Check that it is "
                    "still there, on a file system or an object store that every worker shares."
                )
            # Quickest test first: the very same folder, a copy with the same dates, a copy with the same bytes.
            for depth in ("folder", "dates", "bytes"):
                expected = fingerprint(stored, depth)
                if expected is None or not (stale := self.failing(has_fingerprint, stored, depth, expected)):
                    break
            else:
                raise ChangedSourceError(
                    f"Cannot read the input: {stale[0]} has a copy of {redact(str(stored.store))} that differs from "
                    "this machine's. Copy it again, or keep it on a file system that every worker shares."
                )
        return super().blocks(array)

    def failing(self, test: Callable[..., bool], *args: Any) -> list[str]:
        """The workers on which `test` is false."""
        # The task also waits for a first worker, where the cluster has none yet.
        answers = {"a worker": self.run(test, *map(self.share, args))}
        everywhere = self.client.run(test, *args, on_error="ignore")
        answers = {f"the worker {address}": answer for address, answer in everywhere.items()} | answers
        return [worker for worker, answer in answers.items() if not answer]

    def keep(self, handles: Sequence[Handle]) -> list[Handle]:
        from distributed import as_completed, futures_of

        kept = self.client.persist(list(handles))
        futures, advance = futures_of(kept), current_tracker.get()
        for done, future in enumerate(as_completed(futures, loop=self.client.loop), start=1):
            if future.status != "finished":
                future.result()  # raises the task's own error
            advance(done, len(futures))
        return kept


def _packed(kind: Any, *items: Any) -> Any:
    return kind(items)


@contextmanager
def connect(options: ExecutionOptions) -> Iterator[Runner]:
    # BLAS threads inside dask's threads would fight over the cores.
    with _thread_pools().limit(limits=1, user_api="blas"), _client(options) as client:
        if client:
            from qcdstream.execution.allocator import reusing_memory  # late, as it imports distributed

            with reusing_memory(client):
                yield ClusterRunner(client)
        else:
            yield ThreadRunner()


def suited(runner: Runner, n_blocks: int) -> Runner:
    """Skip the graph where threads have nothing to share."""
    is_plain = type(runner) is ThreadRunner and runner.scheduler in (*_THREADS, *_ONE_THREAD)
    return InlineRunner() if n_blocks == 1 and is_plain else runner


def in_this_process(graph: Any, keys: Any, **options: Any) -> Any:
    """A dask scheduler for tasks that cannot travel."""
    if _configured() in _ONE_THREAD:
        return dask.get(graph, keys, **options)
    return dask.threaded.get(graph, keys, **options)


def default_scheduler() -> Any:
    """For `compute`: the one that dask would choose, without importing distributed to look for a client."""
    return None if _configured() or "distributed" in sys.modules else dask.threaded.get


def _configured() -> Any:
    chosen = dask.config.get("scheduler", None)
    return chosen.lower() if isinstance(chosen, str) else chosen


def _is_cluster(scheduler: Any) -> bool:
    return scheduler in ("distributed", "dask.distributed") or _client_behind(scheduler) is not None


def _client_behind(scheduler: Any) -> Any:
    """The configuration may hold a Client, or its `get`."""
    owner = getattr(scheduler, "__self__", scheduler)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _client(options: ExecutionOptions) -> Iterator[Any]:
    if options.workers:
        from distributed import Client, LocalCluster

        local = LocalCluster(
            n_workers=options.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,  # the error of a task reaches the client
        )
        with local, Client(local) as client:
            yield client
    elif options.scheduler:
        with _join(options.scheduler) as client:
            yield client
    elif (chosen := _configured()) is None or _is_cluster(chosen):
        yield _client_behind(chosen) or _active_client()
    else:
        yield None


def _join(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address)
    except (OSError, ValueError) as error:
        kind = StorageError if isinstance(error, OSError) else InputError
        raise kind(
            redact(f"No dask scheduler answers at {address!r} ({error}).")
            + " Check the address and that it is up, or leave scheduler out."
        ) from None


def _active_client() -> Any:
    if "distributed" not in sys.modules:  # then there is none, and importing it is slow
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None
