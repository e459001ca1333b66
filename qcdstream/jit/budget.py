"""When a process that finds no machine code on disk stops using the plain routes, and compiles.

One allowance serves all kernels. So a job either is small and compiles nothing, or leaves code for its next run.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qcdstream.jit.folders import folders_for

_FREE_SECONDS = 1.0  # about what starting the compiler and loading the code would cost
_MOST_SECONDS = 3.0
_MOST_SLOW_RUNS = 4  # that went past the free seconds: together they have cost about as much as compiling
_LARGEST_WORK = 2**21  # of one call, which cannot be stopped half-way
_LARGE_BLOCK = 2**22  # values

_lock = threading.Lock()
_spent = 0.0
_is_exhausted = False


def allows_plain(work: float) -> bool:
    is_ruled_out = os.environ.get("QCDSTREAM_ALWAYS_COMPILE", "") not in ("", "0")
    return work <= _LARGEST_WORK and not (_is_exhausted or is_ruled_out)


def expect_values(count: int) -> None:
    """Say that a block of this many values is coming, so that a large job loses no time on the plain routes."""
    global _is_exhausted
    if count >= _LARGE_BLOCK:
        _is_exhausted = True


@contextmanager
def spending() -> Iterator[None]:
    """Counts processor time, so that a busy machine decides as an idle one does."""
    global _spent, _is_exhausted
    started = time.thread_time()
    yield
    with _lock:
        before, _spent = _spent, _spent + time.thread_time() - started
        is_slow_once_too_often = before <= _FREE_SECONDS < _spent and _tally_slow_run() > _MOST_SLOW_RUNS
        if is_slow_once_too_often or _spent > _MOST_SECONDS:
            _is_exhausted = True


def _tally_slow_run() -> int:
    """Add this process to those that were slow with the same folder, a byte each, and return their number."""
    with suppress(OSError):  # what cannot keep a tally could not keep the code either
        folder = folders_for(Path(__file__))[-1]
        folder.mkdir(parents=True, exist_ok=True)
        with open(folder / "slow-runs", "ab") as tally:
            tally.write(b".")
            return tally.tell()
    return 0
