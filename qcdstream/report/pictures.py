"""The report's plots, as SVG images that live inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from qcdstream import plot
from qcdstream.analysis.coordinates import degrees
from qcdstream.analysis.typical import cycles_shown
from qcdstream.errors import QcdstreamError

_MEDOID_STEPS = 14 * 24
_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, as it has fonts for every script
    "svg.hashsalt": "qcdstream",  # the same result gives the same page
    "font.size": 9,
    "axes.edgecolor": "#888888",
}
_WIDE, _HALF, _THIRD = 11, 5.4, 3.8  # inches
_CYCLES = {"day": (plot.typical_day, 1.0), "week": (plot.typical_week, 1.5), "year": (plot.typical_year, 1.0)}


@dataclass(frozen=True)
class PointPicture:
    url: str
    places: (
        np.ndarray
    )  # (row, 2): of the table's series, as shares of the picture from its left and top; or NaN


@contextmanager
def _styled() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def pictures(result: xr.Dataset, rows: np.ndarray) -> dict[str, Any]:
    """Those of the whole collection, by name. `rows` are the positions of the series in the table."""
    with _styled():
        plane = np.pad(result["score"][rows, :2].values, ((0, 0), (0, 1)))[:, :2]
        drawn: dict[str, Any] = {
            "scaling": _with_places(plot.scaling, result, plane),
            "memberships": _picture(plot.memberships, result, _WIDE, 2.4),
            "spectra": _picture(plot.spectra, result, _WIDE, 0.8 + 1.6 * min(result.sizes["level"], 5)),
            "variance": _picture(plot.explained_variance, result, _THIRD, 2.8),
        }
        if "candidate_clusters" in result.coords:
            drawn["search"] = _picture(plot.search, result, _THIRD, 2.8)
        if "view_share" in result:
            drawn["views"] = _picture(plot.view_share, result, _HALF, 0.7 + 0.26 * result.sizes["view"])
        if "confidence" in result:
            height = 0.7 + 0.22 * min(result.sizes["cluster"], 30)
            drawn["confidence"] = _picture(plot.confidence, result, _WIDE, height)
        with suppress(QcdstreamError):  # the series have no positions
            places = np.column_stack([degrees(result, axis)[rows] for axis in ("longitude", "latitude")])
            drawn["map"] = _with_places(plot.locations, result, places)
    return drawn


def card_pictures(result: xr.Dataset, number: int, variables: list[Any]) -> dict[str, str]:
    """A row of typical cycles and values for each variable, and a stretch of the medoid."""
    own = result.drop_dims("series").sel(cluster=[number])
    panels: dict[str, tuple[Callable[..., Any], float]] = {
        f"Typical {cycle}": (partial(_CYCLES[cycle][0], own), _CYCLES[cycle][1])
        for cycle in cycles_shown(result)
    }
    panels["Spread of values, by cluster"] = (partial(plot.spread, result, cluster=number), 1.1)
    with _styled():
        height = 0.15 + 1.4 * len(variables)
        # Fixed margins: working them out would take longer than the drawing.
        margins = {"left": 0.07, "right": 0.995, "bottom": 0.25 / height, "top": 1 - 0.25 / height}
        figure, widths = Figure((_WIDE, height)), [width for _, width in panels.values()]
        spacing = margins | {"wspace": 0.22, "hspace": 0.3, "width_ratios": widths}
        axes = figure.subplots(len(variables), len(panels), squeeze=False, gridspec_kw=spacing)
        for row, variable in zip(axes, variables, strict=True):
            for ax, (draw, _) in zip(row, panels.values(), strict=True):
                draw(variable=variable, ax=ax).set_xlabel("")
                ax.yaxis.label.set_visible(ax is row[0])
                ax.tick_params(labelsize="small")
            _share_heights(row[:-1])
        for ax, title in zip(axes[0], panels, strict=True):
            ax.set_title(title, fontsize="medium", loc="left")
        medoid = _picture(
            partial(plot.medoids, variables=variables), _best_stretch(own, variables), _WIDE, 1.5
        )
        return {"typical": _url(figure), "medoid": medoid}


def _share_heights(axes: np.ndarray) -> None:
    """On a scale of its own, a flat day would look as marked as a strong season."""
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())


def _picture(draw: Callable[..., Any], result: xr.Dataset, width: float, height: float) -> str:
    figure = Figure((width, height), layout="constrained")
    draw(result, ax=figure.add_subplot())
    return _url(figure)


def _with_places(draw: Callable[..., Any], result: xr.Dataset, points: np.ndarray) -> PointPicture:
    figure = Figure((_HALF, 3.6), layout="constrained")
    ax = draw(result, ax=figure.add_subplot())
    url = _url(figure)  # which settles the layout
    x, y = (ax.transData + figure.transFigure.inverted()).transform(points).T
    return PointPicture(url, np.column_stack([x, 1 - y]))


def _url(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _best_stretch(result: xr.Dataset, variables: list[Any]) -> xr.Dataset:
    """Of the stretches with few gaps, the one nearest the usual level. A whole year in a small panel is a smear."""
    values = result["medoid_series"].sel(variable=variables).values[0].astype(float)
    length, is_seen = min(_MEDOID_STEPS, len(values)), np.isfinite(values)
    running = np.pad(
        np.array([is_seen, np.where(is_seen, values, 0)]).cumsum(axis=1), ((0, 0), (1, 0), (0, 0))
    )
    counts, totals = running[:, length:] - running[:, :-length]
    offsets = np.abs(totals / np.maximum(counts, 1) - running[1, -1] / np.maximum(running[0, -1], 1))
    distances = (offsets / np.maximum(offsets.mean(axis=0), 1e-300)).sum(axis=1)
    observed = counts.sum(axis=1)
    start = int(np.where(observed >= 0.98 * observed.max(), distances, np.inf).argmin())
    return result.isel(time=slice(start, start + length))
