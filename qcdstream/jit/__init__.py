"""How kernels are compiled, kept on disk, and done without where the work is small."""

from qcdstream.jit.budget import expect_values
from qcdstream.jit.declare import Kernel, entry, kernel

__all__ = ["Kernel", "entry", "expect_values", "kernel"]
