"""Plots of a result, from the `plot` extra. Each takes `ax` and returns the axes that it drew on."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from qcdstream.errors import import_extra

__all__ = [
    "color",
    "confidence",
    "explained_variance",
    "locations",
    "medoids",
    "memberships",
    "scaling",
    "search",
    "spectra",
    "spread",
    "typical_day",
    "typical_week",
    "typical_year",
    "view_share",
    "windows",
]

if TYPE_CHECKING or find_spec("matplotlib"):
    from qcdstream.analysis.display import color
    from qcdstream.plot.curves import medoids, spectra
    from qcdstream.plot.diagnostics import confidence, explained_variance, search, view_share
    from qcdstream.plot.membership import memberships, windows
    from qcdstream.plot.points import locations, scaling
    from qcdstream.plot.typical import spread, typical_day, typical_week, typical_year
else:
    # Only using a plot fails, so that `help(qcdstream)` and `from qcdstream import *` need no extra.
    def __getattr__(name: str) -> Any:
        if name in __all__:
            import_extra("matplotlib", "plot", "Plotting")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
