"""The decorators that make kernels: with their code kept on disk, or without where numba does not allow that."""

from collections.abc import Callable
from typing import Any

from qcdstream.jit.fallback import Function, UncachedKernel, total_size
from qcdstream.jit.signatures import signatures_of


def _best_kind() -> Any:
    try:
        from qcdstream.jit.cached import CachedKernel, fits_numba

        return CachedKernel if fits_numba() else UncachedKernel
    except Exception:  # a private interface may change in any way
        return UncachedKernel


Kernel: Any = _best_kind()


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

    def declare(function: Function) -> Any:
        declared = Kernel(function)
        declared.takes, declared.plain, declared.work = signatures_of(takes), plain, work or total_size
        return declared

    return declare
