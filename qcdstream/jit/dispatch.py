"""What happens when a kernel is called and its machine code is not yet in memory."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.registry import CPUDispatcher

from qcdstream.jit import budget
from qcdstream.jit.disk import KernelFiles
from qcdstream.jit.signatures import Signature, signatures_of

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = ("contract", "nsz", "reassoc")
_OPTIONS: dict[str, Any] = {"nopython": True, "nogil": True, "error_model": "numpy"}

Function = Callable[..., Any]


def kernel(function: Function) -> Any:
    """Compile `function` on first use, and keep the machine code on disk if any folder will take it."""
    return Kernel(function)


def entry(
    takes: str, plain: Function | None = None, work: Function | None = None
) -> Callable[[Function], Any]:
    """A kernel that Python calls, and that can be compiled ahead for what it `takes`: see `signatures`.

    `plain` does the same in NumPy. It serves where no machine code is on disk, for as long as `budget` allows.
    `work` gives, from the same arguments, how many numbers `plain` handles, if that is more than the arguments hold.
    """

    def declare(function: Function) -> Kernel:
        declared = Kernel(function)
        declared.takes, declared.plain, declared.work = signatures_of(takes), plain, work or _total_size
        return declared

    return declare


def _total_size(*arguments: Any) -> int:
    return sum(value.size for value in arguments if isinstance(value, np.ndarray))


class Kernel(CPUDispatcher):
    """Once its code is in memory, a call goes straight there, and passes through nothing here."""

    def __init__(self, function: Function) -> None:
        super().__init__(function, targetoptions=_OPTIONS | {"fastmath": set(_FAST_MATH)})
        kernels = (value for value in function.__globals__.values() if isinstance(value, Kernel))
        imported = [each._cache for each in kernels if each.py_func.__module__ != function.__module__]
        self._cache: KernelFiles = KernelFiles(function, (_OPTIONS, _FAST_MATH), imported)
        self.takes: list[Signature] = []
        self.plain: Function | None = None
        self.work: Function = _total_size
        self._was_on_disk = cache(self._folder_with)  # the plain route asks at every call

    def __reduce__(self) -> str:  # type: ignore[override]
        """Pickled by name, as a function is."""
        return self.py_func.__qualname__

    @property
    def folders(self) -> tuple[Path, ...]:
        return self._cache.folders

    def compile_ahead(self, signature: Signature) -> Path | None:
        """Returns the folder that holds the code, or None if none would take it."""
        if not self._folder_with(signature):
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
