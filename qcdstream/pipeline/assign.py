"""Memberships of other series under a fitted result: whole, by `assign`, or over sliding windows, by `track`."""

import json
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.execution.blocks import joined
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import connect, suited
from qcdstream.features.census import Census
from qcdstream.features.views.timeline import Timeline
from qcdstream.pipeline.model import READING_OPTIONS, Model
from qcdstream.pipeline.plan import Blocking
from qcdstream.pipeline.result import series_coordinates
from qcdstream.pipeline.workspace import Workspace, check_reach, check_sight, workspace
from qcdstream.redaction import hiding_secrets
from qcdstream.schema import VARIABLES, labelled, reserved_names, stored_settings
from qcdstream.settings.job import AssignSettings, TrackSettings
from qcdstream.settings.keywords import AssignKeywords, TrackKeywords, takes
from qcdstream.slices import lengths, spans
from qcdstream.sources.columns.names import UnknownNameError
from qcdstream.sources.files.file import reading_lazily
from qcdstream.sources.open import read_series
from qcdstream.store.export import Target
from qcdstream.store.results import open_result
from qcdstream.timestep import is_dates, parse_step

_TRACKED = ("membership", "label", "status", "outlier_score", "variable_used")


# These apply again too, where the source has such names.
_COLUMN_OPTIONS = ("series", "time", "variables", "layout", "variable_column", "value_column")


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
    model: Model, values: np.ndarray, block_bytes: int, windows: Windows, timeline: Timeline
) -> dict[str, Any]:
    """Each window is placed as a series of its own. They overlap, so only a block's worth is copied at a time."""
    sliding = np.lib.stride_tricks.sliding_window_view(values, windows.length, axis=1).swapaxes(2, 3)
    starts, series = (grid.ravel() for grid in np.meshgrid(windows.starts, range(len(values)), indexing="ij"))
    window_bytes = values.itemsize * values.shape[2] * max(windows.length, model.n_steps)
    # Views know when a window is, so they take one at a time.
    at_once = len(values) if model.method.options.views else max(1, block_bytes // window_bytes)
    parts = []
    for span in spans(len(series), at_once):
        times = timeline[starts[span.start] : starts[span.start] + windows.length]
        parts.append(model.during(times).place(sliding[series[span], starts[span]], block_bytes))
    flat = {name: np.concatenate([part[name] for part in parts]) for name in _TRACKED}
    placed = {
        name: array.reshape(-1, len(values), *array.shape[1:]).swapaxes(0, 1) for name, array in flat.items()
    }
    return placed | {"census": Census.join(*(part["census"] for part in parts))}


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


@dataclass(frozen=True)
class Placing:
    result: xr.Dataset
    series: xr.DataArray
    blocking: Blocking
    space: Workspace
    target: Target | None
    timeline: Timeline

    @property
    def runner(self) -> Runner:
        return suited(self.space.runner, len(self.blocking.spans))

    def place(
        self, model: Model, step: Any, like: dict[str, np.ndarray], what: str, *args: Any
    ) -> dict[str, Any]:
        runner = self.runner
        with reading_lazily(self.series.attrs["source"]), stage(f"Placing {what}"):
            blocks, shared = self.blocking.blocks(runner, self.space.temporary), runner.share(model)
            parts = runner.keep(
                [runner.task(step, shared, block, self.blocking.block_bytes, *args) for block in blocks]
            )
        options = model.method.options.model_copy(
            update={"min_coverage": stored_settings(self.result)["min_coverage"]}
        )
        census = Census.join(*runner.gather(runner.map(operator.getitem, parts, "census")))
        for message in census.warnings(options, self.series["variable"].values.tolist(), what):
            warn(message)
        return joined(runner, parts, lengths(self.blocking.spans), like)

    def deliver(self, variables: dict[str, xr.Variable], coordinates: dict[str, Any]) -> xr.Dataset:
        inherited = {
            name: self.result.attrs[name]
            for name in ("run", "n_clusters", "fuzziness")
            if name in self.result.attrs
        }
        taken = {*coordinates, *reserved_names(stored_settings(self.result))}
        placed = xr.Dataset(variables, series_coordinates(self.series, taken) | coordinates, inherited)
        for dim in {"cluster", "component"} & set(placed.dims):
            placed.coords[dim] = self.result[dim].values
        if "variable" in placed.dims:
            placed.coords["variable"] = self.series["variable"].values
        if not self.target or self.target.suffix != ".zarr":
            placed = self.runner.compute(placed)
        return self.target.write(self.space.runner, placed) if self.target else placed


@contextmanager
def placing(result: Any, source: Any, settings: AssignSettings) -> Iterator[Placing]:
    places = (result, source, settings.output, settings.scratch, settings.metadata, settings.storage_options)
    with hiding_secrets(*places):
        if isinstance(result, str | os.PathLike):
            result = open_result(result, storage_options=settings.storage_options)
        target = Target.at(settings.output, settings.storage_options) if settings.output else None
        if target:
            target.check_is_not(source)
        with (
            connect(settings) as runner,
            workspace(runner, settings.scratch, settings.storage_options) as space,
        ):
            if target and target.suffix == ".zarr":
                check_reach(runner, target.place.parent, "output")
            series = _matched(_read_as_fitted(result, source, settings, space), result)
            check_sight(runner, series.data, series.attrs["source"])
            blocking = Blocking.of(series.data, settings, runner.n_threads)
            timeline = Timeline(
                series["time"].values, settings.timezone or stored_settings(result)["timezone"]
            )
            yield Placing(result, series, blocking, space, target, timeline)


def _read_as_fitted(
    result: xr.Dataset, source: Any, settings: AssignSettings, space: Workspace
) -> xr.DataArray:
    stored = stored_settings(result)
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    reading, columns = (
        {name: stored[name] for name in names} for names in (READING_OPTIONS, _COLUMN_OPTIONS)
    )
    if any(value for name, value in columns.items() if name not in given):
        with suppress(UnknownNameError):  # this source names its columns otherwise
            return read_series(source, settings.parse(reading | columns | given), staging=space.staging)
    return read_series(source, settings.parse(reading | given), staging=space.staging)


def _matched(series: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    fitted, found = json.loads(result.attrs["variables"]), series["variable"].values.tolist()
    if set(fitted) != set(found):
        raise InputError(
            f"The result was fitted to the variables {json.dumps(fitted, ensure_ascii=False)}, and these series have "
            f"{json.dumps(found, ensure_ascii=False)}. Choose them with variables, or rename them."
        )
    fitted_step, step = result.attrs.get("time_step"), series.attrs.get("time_step")
    if fitted_step and step and fitted_step != step:
        raise InputError(
            f"The result was fitted at a time step of {fitted_step}, and these series have {step}. "
            "Bring them to the same step, for instance with resample."
        )
    return series if found == fitted else series.isel(variable=[found.index(name) for name in fitted])
