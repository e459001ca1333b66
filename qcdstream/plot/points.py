"""Series as points: on the scaling plane, and on a map."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from matplotlib.patheffects import withStroke

from qcdstream.analysis.arguments import ResultOrPath, opened, require
from qcdstream.analysis.coordinates import degrees
from qcdstream.analysis.queries import scaling as scaling_plane
from qcdstream.errors import InputError
from qcdstream.plot.canvas import FAINT_INK, INK, legend, marker, shades, single

_MOST_MARKERS = 5000
_CELLS = 160  # along each side


def scaling(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw the series on the plane of `qs.scaling`. The more evenly a series is shared, the greyer it is.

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
    >>> ax = qs.plot.scaling(result)
    """
    result = opened(result)
    require(result, "plot.scaling", "membership", "score", "center")
    plane = scaling_plane(result)
    ax = single(ax, (6.5, 4.5))
    x, y = plane.values.T
    _draw(ax, x, y, result)
    centers = np.pad(result["center"].values, ((0, 0), (0, 1)))  # there may be one component only
    halo = [withStroke(linewidth=3, foreground="white")]
    for number, (x, y, *_) in zip(result["cluster"].values, centers, strict=True):
        ax.text(x, y, str(number), ha="center", va="center", weight="bold", color=INK, path_effects=halo)
    ratios = np.append(result["explained_variance_ratio"].values, 0)
    ax.set_xlabel(f"Component 0 ({ratios[0]:.0%} of the variance)")
    ax.set_ylabel(f"Component 1 ({ratios[1]:.0%})")
    ax.set_aspect("equal", adjustable="datalim")
    legend(ax, result, of_points=True)
    return ax


def locations(
    result: ResultOrPath, *, latitude: str | None = None, longitude: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a map of the series, coloured as in `scaling`. Series that were left out are crosses.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    latitude, longitude : str, optional
        The coordinates that hold them. Names such as `lat` and `lon` are found.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors"), n_clusters=3)
    >>> ax = qs.plot.locations(result)
    """
    result = opened(result)
    require(result, "plot.locations", "membership")
    y, x = degrees(result, "latitude", latitude), degrees(result, "longitude", longitude)
    placed = np.isfinite(x) & np.isfinite(y)
    if not placed.any():
        raise InputError("No series has both a latitude and a longitude in degrees.")
    ax = single(ax, (6.5, 4.5))
    left_out = placed & ~_draw(ax, x, y, result)
    crosses = []
    if left_out.any() and len(x) <= _MOST_MARKERS:
        crosses = ax.plot(x[left_out], y[left_out], "x", color=FAINT_INK, ms=4, zorder=0, label="Left out")
    # A degree of longitude shrinks towards the poles.
    ax.set_aspect(1 / np.cos(np.radians(np.clip(np.median(y[placed]), -80, 80))), adjustable="datalim")
    unplaced = "" if placed.all() else f" ({np.count_nonzero(~placed):,} series have no position)"
    ax.set(xlabel=f"Longitude{unplaced}", ylabel="Latitude")
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=6)
    legend(ax, result, *crosses, of_points=True)
    return ax


def _draw(ax: Axes, x: np.ndarray, y: np.ndarray, result: xr.Dataset) -> np.ndarray:
    """Draw the series that have a place and memberships, and say which they were."""
    shares, numbers = result["membership"].fillna(0), result["cluster"].values
    best = xr.Dataset({"column": shares.argmax("cluster"), "share": shares.max("cluster")}).compute()
    drawn = np.isfinite(x) & np.isfinite(y) & (best["share"].values > 0)
    x, y, columns, largest = (values[drawn] for values in (x, y, best["column"].values, best["share"].values))
    if len(x) > _MOST_MARKERS:
        _draw_cells(ax, x, y, numbers, columns, largest)
    else:
        size = np.clip(9000 / max(1, len(x)), 6, 40)
        colors = shades(numbers, columns, largest)
        points = ax.scatter(
            x, y, size, colors, edgecolors=0.7 * colors, linewidths=0.4, rasterized=len(x) > 1000
        )
        styles = [MarkerStyle(marker(number)) for number in numbers]
        outlines = [style.get_path().transformed(style.get_transform()) for style in styles]
        points.set_paths([outlines[column] for column in columns])
    return drawn


def _draw_cells(
    ax: Axes, x: np.ndarray, y: np.ndarray, numbers: np.ndarray, columns: np.ndarray, largest: np.ndarray
) -> None:
    """Every series counts, unlike in a sample: a cell has its commonest cluster's colour, and pales if sparse."""
    (across, x_ends), (up, y_ends) = _cut(x), _cut(y)
    cells, n_cells = up * _CELLS + across, _CELLS**2
    votes = np.bincount(cells * len(numbers) + columns, minlength=n_cells * len(numbers)).reshape(n_cells, -1)
    counts = votes.sum(axis=1)
    colors = shades(
        numbers, votes.argmax(axis=1), np.bincount(cells, largest, n_cells) / np.maximum(counts, 1)
    )
    opacity = (counts > 0) * (0.45 + 0.55 * np.log1p(counts) / np.log1p(counts.max()))
    image = np.column_stack([colors, opacity]).reshape(_CELLS, _CELLS, 4).clip(0, 1)
    ax.imshow(image, origin="lower", extent=(*x_ends, *y_ends), interpolation="nearest")
    ax.use_sticky_edges = False


def _cut(values: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    edges = np.histogram_bin_edges(values, _CELLS)
    return np.searchsorted(edges[1:-1], values), (edges[0], edges[-1])
