"""When a process that finds no machine code on disk stops using the plain routes, and compiles.

One allowance serves all kernels. So a job either is small and compiles nothing, or leaves code for its next run.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A job's kernels take several times this to compile. But a job that stays within it is plain in every run, so it must
# not be far above what loading them would cost.
_PLAIN_SECONDS = 3.0
_LARGEST_WORK = 2**21  # of one call, which cannot be stopped half-way
_LARGE_BLOCK = 2**22  # values

_lock = threading.Lock()
_seconds_left = _PLAIN_SECONDS


def allows_plain(work: float) -> bool:
    is_ruled_out = os.environ.get("QCDSTREAM_ALWAYS_COMPILE", "") not in ("", "0")
    return _seconds_left > 0 and work <= _LARGEST_WORK and not is_ruled_out


def expect_values(count: int) -> None:
    """Say that a block of this many values is coming, so that a large job loses no time on the plain routes."""
    if count >= _LARGE_BLOCK:
        _spend(_PLAIN_SECONDS)


@contextmanager
def spending() -> Iterator[None]:
    """Counts processor time, so that a busy machine decides as an idle one does."""
    started = time.thread_time()
    yield
    _spend(time.thread_time() - started)


def _spend(seconds: float) -> None:
    global _seconds_left
    with _lock:
        _seconds_left -= seconds
