"""Shortcuts through the imports, which are most of a small job's time. They suit only the command's own process."""

import functools
import gc
import importlib.metadata
import importlib.util
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

Execute = Callable[[ModuleType], None]

# Libraries that live to the end. Nearly all of the process's objects are theirs.
_LASTING = {
    "dask",
    "dask.array",
    "distributed",
    "numba",
    "numpy",
    "pandas",
    "pyarrow",
    "typer",
    "xarray",
    "zarr",
}
# What these packages import if it is installed, for uses that the command does not have.
_OPTIONAL = {"dask": ("jinja2",), "dask.array": ("scipy.fftpack", "scipy.sparse")}
# scipy imports these only to copy NumPy's names.
_UNUSED = {"numpy.f2py", "numpy.testing"}


@functools.cache
def take_shortcuts() -> None:
    gc.set_threshold(100_000)
    # Five libraries look for plugins, and each would read every installed package's list.
    installed = functools.cache(importlib.metadata.entry_points)
    importlib.metadata.entry_points = lambda **which: installed().select(**which) if which else installed()  # type: ignore[assignment]
    sys.meta_path.insert(0, _Shortcuts())


class _Shortcuts:
    """Finds modules as usual, but puts off running some, and runs others through `_execute`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _LASTING | _UNUSED or not (spec := PathFinder.find_spec(name, path, target)):
            return None
        loader: Any = spec.loader
        if name in _UNUSED:
            spec.loader = importlib.util.LazyLoader(loader)
            return spec
        if (
            getattr(loader, "name", None) != name
        ):  # only a loader of one file can be changed for that file alone
            return None
        execute = loader.exec_module
        loader.exec_module = lambda module: _execute(execute, module)
        return spec


def _execute(execute: Execute, module: ModuleType) -> None:
    modules: dict[str, Any] = sys.modules
    hidden = [name for name in _OPTIONAL.get(module.__name__, ()) if name not in modules]
    modules.update(dict.fromkeys(hidden))  # None makes an import fail
    if module.__name__ == "dask.array":  # it would rewrite NumPy's docstring for each of its functions
        modules["dask.utils"]._derived_from = lambda original, method, **_: method.__doc__
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        execute(module)
    finally:
        for name in hidden:
            del modules[name]
        if was_collecting:
            gc.freeze()  # so that they are never searched for garbage
            gc.enable()
    if module.__name__ == "xarray":
        _spare_dask(modules)


def _spare_dask(modules: dict[str, Any]) -> None:
    """xarray would import dask just to ask whether an array is dask's. None can be until dask has been imported."""
    with suppress(KeyError, AttributeError):  # these are private to xarray
        utils, variable = modules["xarray.namedarray.utils"], modules["xarray.core.variable"]
        is_collection, array_type = utils.is_dask_collection, variable.array_type
        utils.is_dask_collection = lambda value: "dask" in modules and is_collection(value)
        variable.array_type = lambda library: array_type(library) if library in modules else ()
