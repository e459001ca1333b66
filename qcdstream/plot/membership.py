"""Memberships: of all series side by side, and over windows of time."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from qcdstream.analysis.arguments import ResultOrPath, opened, position, require
from qcdstream.analysis.display import color
from qcdstream.errors import InputError
from qcdstream.plot.canvas import VERBATIM, clipped, legend, shades, single, time_axis

_MOST_NAMED = 40
_MOST_BARS = 400
_SAMPLED_PER_BAR = 50


def memberships(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw a bar for each series, split by its memberships, in order of cluster and then of strength.

    Beyond 400 series, a bar is the mean of its neighbours in that order.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> ax = qs.plot.memberships(result)
    """
    result = opened(result)
    require(result, "plot.memberships", "membership", "label")
    labels, numbers = result["label"].values, result["cluster"].values
    order = np.lexsort((-result["membership"].max("cluster", skipna=False).values, labels))
    order = order[labels[order] >= 0]
    if not len(order):
        raise InputError("No series here has memberships to plot.")
    ax = single(ax, (8, 3))
    start = 0
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        edges, bars = _bars(result["membership"], members, len(order))
        # With its own cluster at the bottom, a series' strength is read off the axis.
        columns = np.argsort(numbers != labels[members[0]], kind="stable")
        tops = bars[:, columns].cumsum(axis=1)
        for column, top in zip(columns[::-1], tops.T[::-1], strict=True):
            ax.stairs(top, start + edges, fill=True, color=color(numbers[column]), linewidth=0)
        if start:
            ax.axvline(start, color="white", linewidth=1.5)
        start += len(members)
    ax.set(xlim=(0, start), ylim=(0, 1), ylabel="Membership", xlabel="Series, by cluster and strength")
    if start <= _MOST_NAMED:
        names = map(clipped, result["series"].values[order])
        ax.set_xticks(np.arange(start) + 0.5, names, rotation=90, fontsize="small", **VERBATIM)
    else:
        ax.xaxis.set_major_formatter("{x:,.0f}")
    legend(ax, result)
    return ax


def _bars(membership: xr.DataArray, rows: np.ndarray, n_series: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges and heights of the bars that stand for these rows."""
    n_bars = min(len(rows), -(-_MOST_BARS * len(rows) // n_series))
    n_sampled = min(len(rows), n_bars * _SAMPLED_PER_BAR)
    sample = membership.variable[rows[np.linspace(0, len(rows) - 1, n_sampled).round().astype(int)]].values
    parts = np.array_split(sample, n_bars)
    edges = np.cumsum([0, *map(len, parts)]) * len(rows) / n_sampled
    return edges, np.array([part.mean(axis=0) for part in parts])


def windows(
    tracked: ResultOrPath,
    *,
    series: Any = None,
    ax: Axes | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Axes:
    """Draw a row of windows for each series, coloured as in `scaling`.

    Parameters
    ----------
    tracked : xarray.Dataset, path or URL
        What `track` returned, or the zarr or netCDF `output` that it wrote.
    series : id or list of ids, optional
        One id shows all its memberships. Default: the 40 series whose memberships move most.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.
    storage_options : dict, optional
        Options for fsspec, such as keys.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> ax = qs.plot.windows(qs.track(result, series, window=500))
    """
    if isinstance(tracked, str | os.PathLike):
        from qcdstream.store.export import open_exported  # late, as it brings dask and zarr

        tracked = open_exported(tracked, storage_options)
    membership = tracked.get("membership") if isinstance(tracked, xr.Dataset) else None
    if membership is None or membership.dims != ("series", "window", "cluster"):
        raise InputError("plot.windows needs what `track` returned. Choose from it with series=.")
    if series is not None and not np.ndim(series):
        return _one_series(membership[position(tracked, "series", series)], ax)
    rows = (
        _most_moving(membership) if series is None else [position(tracked, "series", id_) for id_ in series]
    )
    if not len(rows):
        raise InputError("There is no series to plot.")
    ax = single(ax, (8, 1.5 + 0.16 * len(rows)))
    shares, numbers = membership.variable[rows].values, tracked["cluster"].values
    colors = shades(numbers, shares.argmax(axis=2), shares.max(axis=2))
    times = tracked["window"].values
    ax.pcolormesh(_edges(times), np.arange(len(rows) + 1), np.nan_to_num(colors, nan=1), rasterized=True)
    names = map(clipped, tracked["series"].values[rows])
    ax.set_yticks(np.arange(len(rows)) + 0.5, names, fontsize="small", **VERBATIM)
    ax.set(ylim=(len(rows), 0), xlabel="Middle of the window")
    if series is None and len(rows) < len(membership):
        ax.set_title(f"The {len(rows)} of {len(membership):,} series that move most", fontsize="medium")
    time_axis(ax, times)
    legend(ax, tracked)
    return ax


def _most_moving(membership: xr.DataArray) -> np.ndarray:
    swing = (membership.fillna(0).max("window") - membership.fillna(1).min("window")).max("cluster")
    return np.argsort(-swing.values, kind="stable")[:_MOST_NAMED]


def _one_series(membership: xr.DataArray, ax: Axes | None) -> Axes:
    ax = single(ax, (8, 3))
    times, numbers = membership["window"].values, membership["cluster"].values
    for number, top in zip(numbers[::-1], membership.values.cumsum(axis=1).T[::-1], strict=True):
        ax.stairs(np.nan_to_num(top), _edges(times), fill=True, color=color(number), linewidth=0)
    ax.set(ylim=(0, 1), xmargin=0, ylabel="Membership", xlabel="Middle of the window")
    ax.set_title(clipped(membership["series"].values[()]), fontsize="medium", **VERBATIM)
    time_axis(ax, times)
    legend(ax, membership)
    return ax


def _edges(middles: np.ndarray) -> np.ndarray:
    if len(middles) == 1:
        half = np.timedelta64(12, "h") if middles.dtype.kind == "M" else 0.5
        return np.concatenate([middles - half, middles + half])
    halves = np.diff(middles) / 2
    return np.concatenate([middles[:1] - halves[0], middles[:-1] + halves, middles[-1:] + halves[-1]])
