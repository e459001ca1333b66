"""Kernels on numba's public interface alone, for a numba whose private one has changed.

They compute the same, and small jobs still take the plain routes. No code is kept on disk, as numba's own cache has the
faults that `disk` describes, so each process compiles for itself.
"""

import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import typeof_impl

from qcdstream.jit import budget
from qcdstream.jit.signatures import Signature

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
FAST_MATH = ("contract", "nsz", "reassoc")
OPTIONS: dict[str, Any] = {"nopython": True, "nogil": True, "error_model": "numpy"}

Function = Callable[..., Any]


def total_size(*arguments: Any) -> int:
    return sum(value.size for value in arguments if isinstance(value, np.ndarray))


@cache
def tell_of_no_cache() -> None:
    logging.getLogger("qcdstream").warning(
        "Compiled code cannot be kept on disk with numba %s, so each large job compiles it again. Results are the "
        "same. To save that time, upgrade qcdstream or install an earlier numba.",
        numba.__version__,
    )


class UncachedKernel:
    folders: tuple[Path, ...] = ()

    def __init__(self, function: Function) -> None:
        self.py_func, self.__module__, self.__name__ = function, function.__module__, function.__name__
        self.dispatcher = numba.jit(**OPTIONS, fastmath=set(FAST_MATH))(function)
        self.takes: list[Signature] = []
        self.plain: Function | None = None
        self.work: Function = total_size

    def __reduce__(self) -> str:
        """Pickled by name, as a function is."""
        return self.py_func.__qualname__

    def __call__(self, *arguments: Any) -> Any:
        if signature := next((each for each in self.takes if each.accepts(arguments)), None):
            arguments = tuple(signature.convert(arguments))
            if self.plain and not self.dispatcher.signatures and budget.allows_plain(self.work(*arguments)):
                with budget.spending(), np.errstate(all="ignore"):  # as machine code does
                    return self.plain(*arguments)
        tell_of_no_cache()
        return self.dispatcher(*arguments)

    def compile_ahead(self, signature: Signature) -> Path | None:
        return None


@typeof_impl.register(UncachedKernel)
def _type_within_kernels(kernel: UncachedKernel, context: Any) -> Any:
    return numba.typeof(kernel.dispatcher)
