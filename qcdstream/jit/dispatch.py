"""What happens when a kernel is called and its machine code is not yet in memory."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.registry import CPUDispatcher

from qcdstream.jit.disk import KernelFiles
from qcdstream.jit.signatures import Signature, signatures_of

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = ("contract", "nsz", "reassoc")
_OPTIONS: dict[str, Any] = {"nopython": True, "nogil": True, "error_model": "numpy"}

Function = Callable[..., Any]


def kernel(function: Function) -> Any:
    """Compile `function` on first use, and keep the machine code on disk if any folder will take it."""
    return Kernel(function)


def entry(takes: str) -> Callable[[Function], Any]:
    """A kernel that Python calls, and that can be compiled ahead for what it `takes`: see `signatures`."""

    def declare(function: Function) -> Kernel:
        declared = Kernel(function)
        declared.takes = signatures_of(takes)
        return declared

    return declare


class Kernel(CPUDispatcher):
    """Once its code is in memory, a call goes straight there, and passes through nothing here."""

    def __init__(self, function: Function) -> None:
        super().__init__(function, targetoptions=_OPTIONS | {"fastmath": set(_FAST_MATH)})
        self._cache: KernelFiles = KernelFiles(function, (_OPTIONS, _FAST_MATH))
        self.takes: list[Signature] = []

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
        loaded = self.overloads.get(signature.types)
        run = loaded.entry_point if loaded else self.compile(signature.types)
        return lambda *given: run(*signature.convert(given))
