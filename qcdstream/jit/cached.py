"""Kernels whose machine code is kept on disk. This module and `disk` alone rely on numba's private interface."""

import inspect
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.caching import NullCache
from numba.core.registry import CPUDispatcher

from qcdstream.jit import budget
from qcdstream.jit.disk import KernelFiles
from qcdstream.jit.fallback import FAST_MATH, OPTIONS, Function, total_size
from qcdstream.jit.signatures import Signature


def fits_numba() -> bool:
    """Whether numba still has the hooks that are overridden here, and calls them as expected. It may also raise."""
    kinds = [each.kind for each in inspect.signature(CPUDispatcher._compile_for_args).parameters.values()]  # type: ignore[attr-defined]
    hooks = [
        len(inspect.signature(hook).parameters) for hook in (NullCache.load_overload, NullCache.save_overload)
    ]
    probe = CachedKernel(total_size)
    return (
        kinds[1] is inspect.Parameter.VAR_POSITIONAL
        and hooks == [3, 3]
        and isinstance(CPUDispatcher(total_size)._cache, NullCache)  # type: ignore[attr-defined]
        and not probe.overloads
        and hasattr(type(probe), "compile")
        and probe.targetctx is not None
    )


class CachedKernel(CPUDispatcher):
    """Once its code is in memory, a call goes straight there, and passes through nothing here."""

    def __init__(self, function: Function) -> None:
        super().__init__(function, targetoptions=OPTIONS | {"fastmath": set(FAST_MATH)})
        kernels = (value for value in function.__globals__.values() if isinstance(value, CachedKernel))
        imported = [each._cache for each in kernels if each.py_func.__module__ != function.__module__]
        self._cache: KernelFiles = KernelFiles(function, (OPTIONS, FAST_MATH), imported)
        self.takes: list[Signature] = []
        self.plain: Function | None = None
        self.work: Function = total_size
        self._was_on_disk = cache(self._folder_with)  # the plain route asks at every call

    def __reduce__(self) -> str:  # type: ignore[override]
        """Pickled by name, as a function is."""
        return self.py_func.__qualname__

    @property
    def folders(self) -> tuple[Path, ...]:
        return self._cache.folders

    def lacks(self, signature: Signature) -> bool:
        return not self._folder_with(signature)

    def compile_ahead(self, signature: Signature) -> Path | None:
        """Returns the folder that holds the code, or None if none would take it."""
        if self.lacks(signature):
            self.compile(signature.types)
        return self._folder_with(signature)

    def _folder_with(self, signature: Signature) -> Path | None:
        return self._cache.folder_with(signature.types, self.targetctx)

    def _compile_for_args(self, *arguments: Any) -> Function:
        """numba asks this for a function to call, whenever it holds no code for exactly these types."""
        signature = next((each for each in self.takes if each.accepts(arguments)), None)
        if signature is None:
            return super()._compile_for_args(*arguments)  # type: ignore[misc]
        return partial(self._run, signature)

    def _run(self, signature: Signature, *given: Any) -> Any:
        arguments = signature.convert(given)
        if loaded := self.overloads.get(signature.types):
            return loaded.entry_point(*arguments)
        if self.plain and budget.allows_plain(self.work(*arguments)) and not self._was_on_disk(signature):
            with budget.spending(), np.errstate(all="ignore"):  # as machine code does
                return self.plain(*arguments)
        return self.compile(signature.types)(*arguments)
