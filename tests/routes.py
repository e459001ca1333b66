"""Choose between the compiled kernels and their plain routes."""

import sys

import numpy as np

from qcdstream.cli.compiling import entry_kernels


def run_plain(kernel, *arguments):
    signature = next(each for each in kernel.takes if each.accepts(arguments))
    with np.errstate(all="ignore"):
        return kernel.plain(*signature.convert(arguments))


def reroute(monkeypatch, route):
    """Send Python's calls of each kernel that has a plain route to `route(kernel, *arguments)`. Returns them."""
    kernels = [kernel for kernel in entry_kernels() if kernel.plain]
    for kernel in kernels:
        for signature in kernel.takes:
            kernel.compile(signature.types)  # while the kernels that it calls can still be found
    for name, module in list(sys.modules.items()):
        for attribute, value in list(vars(module).items()) if name.startswith("qcdstream.") else []:
            if any(value is kernel for kernel in kernels):
                monkeypatch.setattr(module, attribute, lambda *given, kernel=value: route(kernel, *given))
    return kernels
