"""Run the tasks of a job: at once, on threads, or on a dask cluster.

Stages are written against `Runner` alone. They pass around handles: a value that may not exist yet, or may live
on a worker. A handle is only ever given to another task, or to `compute`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Handle = Any


class Runner:
    """Runs each task at once, without dask."""

    n_threads = 1  # tasks that share one process

    def task(self, function: Callable[..., Any], *args: Any) -> Handle:
        return function(*args)

    def share(self, value: Any) -> Handle:
        """Put a value in the graph once, however many tasks use it."""
        return value

    def compute(self, handle: Handle) -> Any:
        return handle

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return list(handles)

    def keep(self, handles: Sequence[Handle]) -> list[Handle]:
        """Compute values now, and hold them where later tasks will need them."""
        return [self.share(value) for value in self.gather(handles)]

    def chunks(self, array: Any) -> list[Handle]:
        """Those of a dask array, in C order."""
        raise NotImplementedError

    def blocks(self, array: Any) -> list[Handle]:
        """The `chunks` of a job's input, once it is sure that every task can read them."""
        return self.chunks(array)

    def array(self, parts: Sequence[Handle], sizes: Sequence[int], tail: tuple[int, ...], dtype: Any) -> Any:
        """Parts joined along their first axis, without bringing them to this process."""
        return np.concatenate(parts)

    def map(self, function: Callable[..., Any], blocks: Sequence[Handle], *args: Any) -> list[Handle]:
        return [self.task(function, block, *args) for block in blocks]

    def reduce(self, combine: Callable[..., Any], parts: Sequence[Handle], fan_in: int = 8) -> Handle:
        """Merge parts in a tree, in order. `combine` takes any number of them."""
        while len(parts) > 1:
            groups = [parts[start : start + fan_in] for start in range(0, len(parts), fan_in)]
            parts = [self.task(combine, *group) if len(group) > 1 else group[0] for group in groups]
        return parts[0]

    def keep_one(self, handle: Handle) -> Handle:
        """`keep` for one value."""
        return self.keep([handle])[0]

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run one task now, and fetch its value."""
        return self.compute(self.task(function, *args))
