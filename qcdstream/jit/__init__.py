"""How kernels are compiled, and kept on disk."""

from qcdstream.jit.dispatch import Kernel, entry, kernel

__all__ = ["Kernel", "entry", "kernel"]
