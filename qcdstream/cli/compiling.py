"""The command that compiles every kernel ahead, for an image's build step."""

import importlib
import os
import pkgutil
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


def compile() -> None:
    """Compile every kernel now, so that no job has to."""
    folders = []
    for kernel in entry_kernels():
        log.info("Compiling %s.%s", kernel.py_func.__module__, kernel.py_func.__name__)
        if not kernel.folders:
            raise QcdstreamError(
                "Compiled code cannot be kept on disk with this numba. Upgrade qcdstream, or install an earlier numba."
            )
        for signature in kernel.takes:
            if not (folder := kernel.compile_ahead(signature)):
                raise StorageError(
                    f"The compiled kernels could not be written to {' or '.join(map(str, kernel.folders))}. "
                    "Set NUMBA_CACHE_DIR to a folder that can be written and has room, here and where jobs run."
                )
            folders.append(folder)
    print(f"{len(folders)} compiled kernels in {os.path.commonpath(folders)}")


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
