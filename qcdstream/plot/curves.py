"""What the clusters look like: their spectra, and their most typical series."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from qcdstream.analysis.arguments import ResultOrPath, opened, position, require, require_profile
from qcdstream.analysis.display import color, duration, variable_names
from qcdstream.analysis.examples import with_profile
from qcdstream.analysis.explain import cluster_spectra, most_different_pair
from qcdstream.errors import InputError
from qcdstream.plot.canvas import FAINT_INK, VERBATIM, clipped, cluster_titles, grid, legend, time_axis

_MOST_LEVELS = 5
_MOST_VARIABLES = 4
_MOST_POINTS = 2000
_PERIODS = {"1h": (24, 12, 6, 3, 2), "1D": (30, 7, 3, 2), "1MS": (12, 6, 3, 2)}
_OTHER_PERIODS = (50, 10, 4, 2)


def spectra(
    result: ResultOrPath,
    *,
    variables: Sequence[str] | str | None = None,
    part: Literal["real", "imag"] = "real",
    ax: Any = None,
) -> np.ndarray:
    """Draw the clusters' quantile cross-spectra, with a panel for each pair of up to five levels.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    variables : str or list of str, optional
        A pair, or one for its own spectrum. Default: the pair in which the clusters differ most.
    part : {'real', 'imag'}, default 'real'
        Which part of the complex spectrum.
    ax : Axes or array of Axes, optional
        The panels, or one subplot to divide. Default: a new figure.

    Returns
    -------
    numpy.ndarray
        The grid of axes drawn on.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> ax = qs.plot.spectra(result, variables="x1")
    """
    result = opened(result)
    result = with_profile(result)
    require_profile(result, "plot.spectra")
    if part not in ("real", "imag"):
        raise InputError(f"Invalid part={part!r}: give 'real' or 'imag'.")
    profile = result["profile"]
    pair = most_different_pair(profile) if variables is None else _positions(result, variables)
    if len(pair) > 2:
        raise InputError(f"A cross-spectrum is of one or two variables, not {len(pair)}.")
    levels = np.sort(result["level"].values)
    levels = levels[np.unique(np.linspace(0, len(levels) - 1, _MOST_LEVELS).round().astype(int))]
    spectrum = cluster_spectra(profile.isel(variable=pair, variable2=pair).sel(level=levels, level2=levels))
    spectrum = getattr(spectrum.isel(variable=0, variable2=-1), part)
    first, second = (clipped(variable_names(result)[pair[end]]) for end in (0, -1))

    axes = grid(ax, (len(levels), len(levels)), (2.6, 1.7))
    for (row, column), panel in np.ndenumerate(axes):
        panel.axhline(0, color=FAINT_INK, linewidth=0.5)
        for curve in spectrum.isel(level=row, level2=column):
            panel.plot(curve["frequency"], curve, color=color(curve["cluster"].item()), linewidth=1.3)
        _period_axis(panel, result.attrs.get("time_step"))
    for level, left, top, bottom in zip(levels, axes[:, 0], axes[0], axes[-1], strict=True):
        left.set_ylabel(f"{first} at {level:g}", **VERBATIM)
        top.set_title(f"{second} at {level:g}", fontsize="medium", **VERBATIM)
        bottom.set_xlabel(f"Period, in {_step_name(result.attrs.get('time_step'))}", fontsize="small")
    legend(axes[0, -1], result)
    return axes


def _positions(result: xr.Dataset, variables: Any) -> list[int]:
    if not np.size(variables):
        raise InputError("Give at least one variable.")
    return [position(result, "variable", name) for name in np.atleast_1d(variables)]


def _period_axis(ax: Any, time_step: str | None) -> None:
    """Label periods on a root scale of frequency, as most of what happens is at long periods."""
    periods = _PERIODS.get(time_step or "", _OTHER_PERIODS)
    ax.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)))
    ax.set_xticks([0, *(1 / period for period in periods)], ["∞", *map(str, periods)])
    ax.set_xlim(0, 0.5)


def _step_name(time_step: str | None) -> str:
    step = duration(1, time_step)
    return f"{step.removeprefix('1 ')}s" if step.startswith("1 ") else f"steps of {step}"


def medoids(
    result: ResultOrPath, *, variables: Sequence[str] | str | None = None, ax: Any = None
) -> np.ndarray:
    """Draw each cluster's most typical series.

    To look closer, select first, as in `result.sel(time="2024-03", cluster=[0, 2])`.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    variables : str or list of str, optional
        Each gets a column. Default: the first four.
    ax : Axes or array of Axes, optional
        The panels, or one subplot to divide. Default: a new figure.

    Returns
    -------
    numpy.ndarray
        The grid of axes drawn on.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> ax = qs.plot.medoids(result.isel(time=slice(100)))
    """
    result = opened(result)
    require(result, "plot.medoids", "medoid", "medoid_series")
    columns = slice(_MOST_VARIABLES) if variables is None else _positions(result, variables)
    readings, times = result["medoid_series"].isel(variable=columns).compute(), result["time"].values
    numbers = result["cluster"].values
    axes = grid(ax, (len(numbers), readings.sizes["variable"]), (3.2, 1.3))
    for (row, column), panel in np.ndenumerate(axes):
        panel.plot(
            *_outline(times, readings.values[row, :, column]), color=color(numbers[row]), linewidth=0.8
        )
        panel.set_xlim(times[0], times[-1])
        time_axis(panel, times)
        panel.xaxis.get_offset_text().set_visible(row == len(numbers) - 1)
    for panel, name in zip(axes[0], np.array(variable_names(result))[columns], strict=True):
        panel.set_title(clipped(name), fontsize="medium", **VERBATIM)
    for panel, name, medoid in zip(axes[:, 0], cluster_titles(result), result["medoid"].values, strict=True):
        panel.set_ylabel(f"{name}\n{clipped(medoid)}", fontsize="small", **VERBATIM)
    return axes


def _outline(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A long series as the extremes of each stretch, which keeps its spikes."""
    if len(values) <= _MOST_POINTS:
        return times, values
    starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return times[starts].repeat(2), extremes.ravel()
