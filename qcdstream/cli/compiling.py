"""The command that compiles every kernel ahead, for an image's build step."""

import gc
import importlib
import os
import pkgutil
from contextlib import suppress
from typing import TYPE_CHECKING

from qcdstream.errors import QcdstreamError, StorageError
from qcdstream.execution.progress import log

if TYPE_CHECKING:
    from qcdstream.jit import Kernel

_PACKAGES = (
    "qcdstream.features",
    "qcdstream.clustering",
    "qcdstream.pca",
    "qcdstream.simulation",
    "qcdstream.metrics",
)
_MOST_PROCESSES = 4  # each takes 400 MiB, and compiles numba's own functions again


def compile() -> None:
    """Compile every kernel now, so that no job has to."""
    kernels, folders = entry_kernels(), []
    if not all(kernel.folders for kernel in kernels):
        raise QcdstreamError(
            "Compiled code cannot be kept on disk with this numba. Upgrade qcdstream, or install an earlier numba."
        )
    _compile_side_by_side([kernel for kernel in kernels if any(map(kernel.lacks, kernel.takes))])
    for kernel in kernels:
        for signature in kernel.takes:
            if not (folder := kernel.compile_ahead(signature)):
                raise StorageError(
                    f"The compiled kernels could not be written to {' or '.join(map(str, kernel.folders))}. "
                    "Set NUMBA_CACHE_DIR to a folder that can be written and has room, here and where jobs run."
                )
            folders.append(folder)
    print(f"{len(folders)} compiled kernels in {os.path.commonpath(folders)}")


def _compile_side_by_side(kernels: "list[Kernel]") -> None:
    """In other processes, as the compiler holds a lock. Whatever they fail to leave on disk is compiled here later."""
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
    from multiprocessing import get_context

    from dask.system import CPU_COUNT  # which heeds a container's quota

    if (n_processes := min(CPU_COUNT, _MOST_PROCESSES, len(kernels))) < 2:
        return
    with suppress(OSError, BrokenExecutor), ProcessPoolExecutor(n_processes, get_context("spawn")) as pool:
        for name in pool.map(_compile_one, kernels):
            log.info("Compiled %s", name)


def _compile_one(kernel: "Kernel") -> str:
    gc.set_threshold(100_000)  # the compiler makes millions of objects
    for signature in kernel.takes:
        kernel.compile_ahead(signature)
    return f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"


def entry_kernels() -> "list[Kernel]":
    """Those that Python calls. The code of each includes the kernels that it calls in turn."""
    from qcdstream.jit import Kernel

    modules = [
        importlib.import_module(found.name)
        for package in _PACKAGES
        for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    ]
    values = [value for module in modules for value in vars(module).values()]
    return list(dict.fromkeys(value for value in values if isinstance(value, Kernel) and value.takes))
