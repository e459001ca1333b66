"""Cut rows into blocks, and put blocks together again."""

import bisect
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from qcdstream.execution.runner import Handle, Runner


def add(*parts: Any) -> Any:
    """The commonest way to merge: sum arrays, or tuples of arrays item by item."""
    if isinstance(parts[0], tuple):
        return tuple(add(*items) for items in zip(*parts, strict=True))
    return sum(parts[1:], start=parts[0])


def pick(
    runner: Runner, blocks: list[Handle], sizes: list[int], positions: np.ndarray, join: Callable[..., Any]
) -> Handle:
    """The rows at `positions`, in that order. Only the blocks that hold one are read."""
    starts = np.cumsum([0, *sizes])
    order = np.argsort(positions)
    ascending = positions[order]
    owners = np.searchsorted(starts, ascending, side="right") - 1
    owners, firsts = np.unique(owners, return_index=True)
    parts = [
        runner.task(operator.getitem, blocks[owner], rows - starts[owner])
        for owner, rows in zip(owners, np.split(ascending, firsts[1:]), strict=True)
    ]
    return runner.task(operator.getitem, runner.reduce(join, parts, fan_in=64), np.argsort(order))


def recut(
    runner: Runner, blocks: list[Handle], sizes: list[int], new_sizes: list[int], join: Callable[..., Any]
) -> list[Handle]:
    """The same rows in blocks of other sizes, some of which may be 0."""
    starts, recut_blocks = np.cumsum([0, *sizes]).tolist(), []
    for first, stop in itertools.pairwise(np.cumsum([0, *new_sizes]).tolist()):
        lowest = min(bisect.bisect_right(starts, first), len(sizes)) - 1
        parts = [
            runner.task(
                operator.getitem, blocks[owner], slice(max(first - starts[owner], 0), stop - starts[owner])
            )
            for owner in range(lowest, max(lowest + 1, bisect.bisect_left(starts, stop)))
        ]
        recut_blocks.append(runner.task(join, *parts))
    return recut_blocks


def joined(
    runner: Runner, parts: list[Handle], sizes: list[int], like: dict[str, np.ndarray]
) -> dict[str, Any]:
    """One array for each name in `like`, from blocks that are dictionaries of arrays."""
    return {
        name: runner.array(runner.map(operator.getitem, parts, name), sizes, example.shape[1:], example.dtype)
        for name, example in like.items()
    }
