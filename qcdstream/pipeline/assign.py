"""Memberships of other series under a fitted result: whole, by `assign`, or over sliding windows, by `track`."""

import os
from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.features.timeline import Timeline
from qcdstream.features.usability import Usability
from qcdstream.pipeline.model import Model
from qcdstream.pipeline.placing import placing
from qcdstream.schema import VARIABLES, labelled
from qcdstream.settings.job import AssignSettings, TrackSettings
from qcdstream.settings.keywords import AssignKeywords, TrackKeywords, takes
from qcdstream.slices import spans
from qcdstream.timestep import is_dates, parse_step

_TRACKED = ("membership", "label", "status", "outlier_score", "is_unfamiliar", "variable_used")


@dataclass(frozen=True)
class Windows:
    length: int
    starts: np.ndarray

    @classmethod
    def over(cls, series: xr.DataArray, window: int | str, stride: int | str | None) -> Self:
        n_steps, length = series.sizes["time"], _in_steps(window, "window", series)
        if length > n_steps:
            raise InputError(f"A window of {length} steps is longer than the series, which have {n_steps}.")
        distance = max(1, length // 2) if stride is None else _in_steps(stride, "stride", series)
        return cls(length, np.arange(0, n_steps - length + 1, min(distance, n_steps)))

    def coordinates(self, times: np.ndarray) -> dict[Any, Any]:
        return {
            "window": times[self.starts + self.length // 2],
            "window_start": ("window", times[self.starts]),
            "window_end": ("window", times[self.starts + self.length - 1]),
        }


@takes(AssignSettings)
def assign(
    result: xr.Dataset | str | os.PathLike[str], source: Any, **options: Unpack[AssignKeywords]
) -> xr.Dataset:
    """Give other series memberships under a fitted result, without fitting again.

    Variables are matched by name, and the time step must be the result's.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or the output location whose newest result is meant.
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        `output`, and the options of input and execution. `help(qs.assign)` lists them.

    Returns
    -------
    xarray.Dataset
        `membership`, `label`, `status`, `score` and `outlier_score` of each series.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.assign(result, qs.simulate("toy", length=1000, seed=1)).membership.shape
    (15, 3)
    """
    with placing(result, source, AssignSettings.parse(options)) as job:
        model = Model.from_result(job.result, job.timeline)
        job.warn_of_idle_views(model, [slice(None)], "series")
        arrays = job.place(model, Model.place, model.like(), "series")
        return job.deliver(labelled(**{name: arrays[name] for name in VARIABLES if name in arrays}), {})


@takes(TrackSettings)
def track(
    result: xr.Dataset | str | os.PathLike[str], source: Any, **options: Unpack[TrackKeywords]
) -> xr.Dataset:
    """Follow memberships over sliding windows, under a fitted result.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or the output location whose newest result is meant.
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        `window`, which is required, `stride`, and the options of `assign`.

    Returns
    -------
    xarray.Dataset
        `membership` (series, window, cluster), `label`, `status` and `outlier_score`.
        The `window` coordinate is each window's middle time.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.track(result, series, window=1000).window.values
    array([ 500, 1000, 1500])
    """
    settings = TrackSettings.parse(options)
    with placing(result, source, settings) as job:
        windows = Windows.over(job.series, settings.window, settings.stride)
        model = Model.from_result(job.result, job.timeline[: windows.length])
        job.warn_of_idle_views(model, [slice(at, at + windows.length) for at in windows.starts], "windows")
        like = model.like()
        like = {
            name: np.empty((0, len(windows.starts), *like[name].shape[1:]), like[name].dtype)
            for name in _TRACKED
            if name in like
        }
        variables = {}
        for name, array in job.place(
            model, _place_windows, like, "windows", windows, job.runner.share(job.timeline)
        ).items():
            dims, _, description = VARIABLES[name]
            variables[name] = xr.Variable(
                ("series", "window", *dims[1:]), array, {"description": description}
            )
        return job.deliver(variables, windows.coordinates(job.series["time"].values))


def _place_windows(
    model: Model,
    values: np.ndarray,
    block_bytes: int,
    facts: np.ndarray,
    windows: Windows,
    timeline: Timeline,
) -> dict[str, Any]:
    """Each window is placed as a series of its own. They overlap, so only a block's worth is copied at a time."""
    sliding = np.lib.stride_tricks.sliding_window_view(values, windows.length, axis=1).swapaxes(2, 3)
    starts, series = (grid.ravel() for grid in np.meshgrid(windows.starts, range(len(values)), indexing="ij"))
    window_bytes = values.itemsize * values.shape[2] * max(windows.length, model.n_steps)
    # Views know when a window is, so they take one at a time.
    at_once = len(values) if model.method.names else max(1, block_bytes // window_bytes)
    parts = []
    for span in spans(len(series), at_once):
        times = timeline[starts[span.start] : starts[span.start] + windows.length]
        parts.append(
            model.during(times).place(sliding[series[span], starts[span]], block_bytes, facts[series[span]])
        )
    flat = {name: np.concatenate([part[name] for part in parts]) for name in _TRACKED if name in parts[0]}
    placed = {
        name: array.reshape(-1, len(values), *array.shape[1:]).swapaxes(0, 1) for name, array in flat.items()
    }
    return placed | {"usability": Usability.join(*(part["usability"] for part in parts))}


def _in_steps(span: int | str, option: str, series: xr.DataArray) -> int:
    if isinstance(span, int):
        if span < 1:
            raise InputError(f"Invalid {option}={span}: give at least one step.")
        return span
    if not is_dates(series["time"].values) or "time_step" not in series.attrs:
        raise InputError(f"Invalid {option}={span!r}: these series have no dates, so give a number of steps.")
    wanted, step = (
        parse_step(span, option, dates=True),
        parse_step(series.attrs["time_step"], option, dates=True),
    )
    if wanted.unit != step.unit or wanted.size % step.size:
        raise InputError(f"Invalid {option}={span!r}: it is no whole number of time steps of {step}.")
    return int(wanted.size // step.size)
