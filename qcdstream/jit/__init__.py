"""How kernels are compiled, kept on disk, and done without where the work is small."""

from qcdstream.jit.dispatch import Kernel, entry, kernel
from qcdstream.jit.patience import expect_values

__all__ = ["Kernel", "entry", "expect_values", "kernel"]
