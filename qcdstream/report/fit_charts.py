"""Charts of the whole fit: the series on a plane and on a map, the numbers of clusters tried, and the spectra."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from qcdstream.analysis.coordinates import degrees
from qcdstream.analysis.display import color, variable_names
from qcdstream.analysis.explain import cluster_spectra, most_different_pair
from qcdstream.errors import QcdstreamError
from qcdstream.report.reading_charts import GREY, MARGINS
from qcdstream.report.svg import Chart, extent, round_ticks

_PLANE = (540, 380)
_MOST_LEVELS = 3
_PERIODS = (24, 7, 3, 2)
_INK = "#1f2328"


def fit_charts(result: xr.Dataset, rows: np.ndarray) -> dict[str, Any]:
    """The pictures that the result allows, by name. The series at `rows`, those of the table, are drawn as points."""
    plane = np.pad(result["score"].variable[rows, :2].values, ((0, 0), (0, 1)))[:, :2]
    drawn: dict[str, Any] = {"scaling": _points(result, rows, *plane.T)}
    with suppress(QcdstreamError):  # the series have no positions
        x, y = (degrees(result, axis)[rows] for axis in ("longitude", "latitude"))
        if np.isfinite(x + y).any():
            drawn["map"] = _points(result, rows, x, y, is_map=True)
    if "candidate_score" in result or "validity_mean" in result:
        drawn["search"] = _search(result)
    if "profile" in result:
        drawn["spectra"] = _spectra(result)
    return drawn


def _points(
    result: xr.Dataset, rows: np.ndarray, x: np.ndarray, y: np.ndarray, *, is_map: bool = False
) -> Markup:
    """A scatter plot with equal scales on both axes. The more evenly a series is shared, the paler it is."""
    labels, is_placed = result["label"].values[rows], np.isfinite(x + y)
    largest = np.nan_to_num(result["membership"].variable[rows].values.max(axis=1), nan=0.7)
    # A degree of longitude shrinks towards the poles.
    shrink = np.cos(np.radians(np.clip(np.median(y[is_placed]), -80, 80))) if is_map else 1
    margins = (46, 8, 8, 16) if is_map else (8, 8, 8, 8)
    pixels = np.array([(_PLANE[0] - margins[0] - margins[2]) / shrink, _PLANE[1] - margins[1] - margins[3]])
    ends = np.array([extent(x[is_placed]), extent(y[is_placed])])
    halves = pixels * (np.ptp(ends, axis=1) / pixels).max() / 2
    across, up = (
        (middle - half, middle + half) for middle, half in zip(ends.mean(axis=1), halves, strict=True)
    )
    chart = Chart(_PLANE, across, up, margins)
    if is_map:
        chart.y_axis()
        chart.x_axis(round_ticks(across))
    radius, counts = np.clip(60 / np.sqrt(len(rows)), 2, 4.5), np.bincount(labels + 1)
    for row in np.argsort(-counts[labels + 1], kind="stable"):  # small clusters on top
        if is_placed[row]:
            ink = color(labels[row]) if labels[row] >= 0 else GREY
            chart.dot(x[row], y[row], radius, ink, 0.15 + 0.7 * largest[row] ** 2, int(row))
    if not is_map:
        for number in np.unique(labels[labels >= 0]):
            middle = [np.median(each[labels == number]) for each in (chart.x(x), chart.y(y))]
            chart.text(middle[0], max(12, middle[1] - 7), number, style="tag")
    return chart.markup("Location" if is_map else "Behaviour")


def _search(result: xr.Dataset) -> Markup:
    counts = result["candidate_clusters"].values
    if "candidate_score" in result:
        scores, is_good = result["candidate_score"].values, result["candidate_is_good"].values
    else:
        scores, is_good = np.fmin.reduce(result["validity_mean"].values, axis=1), np.zeros(len(counts), bool)
    chart = Chart((480, 170), extent(counts), extent(scores, 0.1), MARGINS)
    chart.y_axis()
    chart.line(counts, scores, GREY)
    for count, score, good in zip(counts, scores, is_good, strict=True):
        if np.isfinite(score):
            if count == result.attrs["n_clusters"]:
                chart.dot(count, score, 8, "#e69f00", 0.5)
            chart.dot(count, score, 3.5 if good else 2.5, _INK if good else GREY)
    chart.x_axis(tick for tick in round_ticks(extent(counts), 10) if tick[0] % 1 == 0)
    return chart.markup("Search")


def _spectra(result: xr.Dataset) -> list[Markup]:
    """A panel for each pair of levels, on a root scale of frequency, as most happens at long periods."""
    pair, levels = most_different_pair(result["profile"]), np.sort(result["level"].values)
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, _MOST_LEVELS).round().astype(int))]
    spectra = cluster_spectra(
        result["profile"].isel(variable=pair, variable2=pair).sel(level=levels, level2=levels)
    )
    curves, x = spectra.values[:, :, 0, :, 1].real, np.sqrt(spectra["frequency"].values)
    (first, second), panels = (variable_names(result)[at] for at in pair), []
    for row, column in np.ndindex(len(levels), len(levels)):
        chart = Chart((350, 130), (0, x[-1]), extent(curves[..., row, column]), MARGINS)
        chart.title(title := f"{first} at {levels[row]:g}, {second} at {levels[column]:g}")
        chart.y_axis()
        for number, curve in zip(result["cluster"].values, curves[..., row, column], strict=True):
            chart.line(x, curve, color(number), 1.2)
        chart.x_axis([(0, "∞"), *((period**-0.5, str(period)) for period in _PERIODS)])
        panels.append(chart.markup(title))
    return panels
