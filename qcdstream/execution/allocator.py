"""Let workers reuse the memory that they free, for as long as a job runs.

dask starts its workers with `MALLOC_TRIM_THRESHOLD_`, which stops glibc from adapting. Every array over 128 KiB is
then fetched from the kernel page by page, and a job takes more than half as long again.
"""

import ctypes
import os
import platform
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import WorkerPlugin

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_USUAL_MMAP_BYTES, _MOST_MMAP_BYTES = 2**17, 2**25


class MemoryReuse(WorkerPlugin):
    """Each job has its own, and the last one to leave a worker restores dask's setting."""

    def setup(self, worker: Any) -> None:
        set_reuse(True)

    def teardown(self, worker: Any) -> None:
        if not any(isinstance(other, MemoryReuse) and other is not self for other in worker.plugins.values()):
            set_reuse(False)


@contextmanager
def reusing_memory(client: Any) -> Iterator[None]:
    """A plugin also reaches the workers that join later, as all of an adaptive cluster's do."""
    name = f"qcdstream-allocator-{uuid.uuid4().hex}"
    with suppress(ImportError):  # a worker that lacks this package fails in its first task, which says so
        client.register_plugin(MemoryReuse(), name)
    try:
        yield
    finally:
        if client.status == "running":
            with suppress(OSError, KeyError, ValueError):  # the job's own error says more of a lost worker
                client.unregister_worker_plugin(name)


def set_reuse(is_on: bool) -> None:
    """On, the thresholds are those that glibc would reach by itself. Off, they are dask's again."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, _MOST_MMAP_BYTES if is_on else _USUAL_MMAP_BYTES)
    libc.mallopt(_TRIM_THRESHOLD, 2 * _MOST_MMAP_BYTES if is_on else int(trim))
    if not is_on:
        libc.malloc_trim(0)
