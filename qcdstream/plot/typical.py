"""What the clusters' readings look like, in the data's units: over a day, a week and a year, and their spread."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from qcdstream.analysis.arguments import ResultOrPath, opened, position, require
from qcdstream.analysis.display import MONTH_NAMES, axis_titles, color, given_names
from qcdstream.analysis.examples import (
    cycles_shown,
    linear_limit,
    typical_cycle,
    typical_values,
    with_examples,
)
from qcdstream.errors import InputError
from qcdstream.plot.canvas import INK, VERBATIM, clipped, cluster_titles, legend, single
from qcdstream.schema import zone_of

_NEEDS = {
    "day": "two days of readings that are less than a day apart",
    "week": "two weeks of readings that are at most a day apart",
    "year": "a year of readings",
}
_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MUTED = "#c4c8cc"


def typical_day(result: ResultOrPath, *, variable: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each cluster's mean by local hour: the median of its members, in a band that holds the middle half.

    Each member is first brought to the cluster's median level. A result without views has only its medoids, so
    its band holds the middle half of the medoid's readings.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location. Select first to draw fewer, as in `result.sel(cluster=[0, 2])`.
    variable : str, optional
        Default: the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors", n_per_cluster=7), n_clusters=3)
    >>> ax = qs.plot.typical_day(result, variable="O3")
    """
    result = opened(result)
    ax = _cycle(result, "day", variable, ax)
    ax.set_xticks(range(0, 24, 6), [f"{hour:02}:00" for hour in range(0, 24, 6)])
    ax.set_xlim(0, 23)
    ax.set_xlabel(zone_of(result) or "", **VERBATIM)
    return ax


def typical_week(result: ResultOrPath, *, variable: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each cluster's week from Monday to Sunday, as `typical_day` draws its day.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    variable : str, optional
        Default: the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors", n_per_cluster=7), n_clusters=3)
    >>> ax = qs.plot.typical_week(result)
    """
    ax = _cycle(result, "week", variable, ax)
    ax.axvspan(5 * 24, 7 * 24, color="#f0f1f3", zorder=0, linewidth=0)
    ax.set_xticks(range(12, 168, 24), _DAY_NAMES)
    ax.tick_params(axis="x", length=0)
    ax.set_xlim(0, 168)
    return ax


def typical_year(result: ResultOrPath, *, variable: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each cluster's year by month, as `typical_day` draws its day.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    variable : str, optional
        Default: the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors", n_per_cluster=7, length=8760), n_clusters=3)
    >>> ax = qs.plot.typical_year(result)
    """
    ax = _cycle(result, "year", variable, ax)
    ax.set_xticks(range(0, 12, 3), [name[:3] for name in MONTH_NAMES[::3]])
    ax.set_xlim(0, 11)
    return ax


def _cycle(result: ResultOrPath, cycle: str, variable: Any, ax: Axes | None) -> Axes:
    result, column = _column(result, f"plot.typical_{cycle}", variable)
    shown = cycles_shown(result)
    if cycle not in shown:
        raise InputError(f"A typical {cycle} needs dates, and {_NEEDS[cycle]}. Try plot.medoids.")
    ax, numbers = single(ax, (6.5, 3.5)), result["cluster"].values
    is_by_day = cycle == "week" and "day" not in shown
    for number, (low, middle, high) in zip(numbers, typical_cycle(result, cycle, column), strict=True):
        cells = np.flatnonzero(np.isfinite(middle))
        x = cells + 12 * is_by_day
        opacity = 0.25 if len(numbers) <= 3 else 0.1
        ax.fill_between(x, low[cells], high[cells], color=color(number), alpha=opacity, linewidth=0)
        ax.plot(
            x, middle[cells], color=color(number), linewidth=1.5, marker="o" if len(x) <= 12 else "", ms=3
        )
    ax.set_ylabel(clipped(axis_titles(result)[column], 44), **VERBATIM)
    if len(numbers) > 1:
        legend(ax, result)
    return ax


def spread(
    result: ResultOrPath, *, variable: Any = None, cluster: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a box of each cluster's readings: the median, the middle half, and lines that hold 90% and 98%.

    Each figure is the median among the cluster's members or, in a result without views, that of its medoid.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    variable : str, optional
        Default: the first.
    cluster : int or str, optional
        Colour this cluster alone, and draw the others in grey.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors", n_per_cluster=7), n_clusters=3)
    >>> ax = qs.plot.spread(result, variable="NO2")
    """
    result, column = _column(result, "plot.spread", variable)
    numbers, values = result["cluster"].values, typical_values(result, column)
    chosen = numbers if cluster is None else numbers[[position(result, "cluster", cluster)]]
    colors = [color(number) if number in chosen else _MUTED for number in numbers]
    ax, x = single(ax, (6.5, 3.5)), np.arange(len(numbers))
    for end, width in ((0, 0.8), (1, 2.4)):
        ax.vlines(x, values[:, end], values[:, -1 - end], colors, linewidth=width)
    ax.bar(x, values[:, 4] - values[:, 2], 0.6, values[:, 2], color=colors, zorder=2)
    ax.hlines(values[:, 3], x - 0.3, x + 0.3, INK, linewidth=1.2, zorder=3)
    ax.use_sticky_edges = False
    if limit := linear_limit(values):
        ax.set_yscale("symlog", linthresh=limit, linscale=0.7)
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.autoscale_view()
    ax.set_xticks(x, cluster_titles(result, "{}"), **VERBATIM)
    if given_names(result):
        ax.tick_params(axis="x", labelrotation=90 * (len(numbers) > 4))
    ax.set_xlabel("Cluster")
    ax.set_ylabel(clipped(axis_titles(result)[column], 44), **VERBATIM)
    return ax


def _column(result: ResultOrPath, purpose: str, variable: Any) -> tuple[xr.Dataset, int]:
    """The result with its examples, and where the variable stands in that."""
    result = opened(result)
    require(result, purpose, "medoid_series")
    if variable is None:
        return with_examples(result), 0
    name = result["variable"].values[position(result, "variable", variable)]
    if "described" in result.coords and name not in result["described"].values:
        # The result keeps measurements of a few variables only, so the medoids stand in for their clusters.
        return result, position(result, "variable", name)
    result = with_examples(result)
    return result, position(result, "variable", name)
