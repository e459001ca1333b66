"""What `assign`, `track` and `stability` share: read series as the fit did, work in blocks, and deliver the answer."""

import json
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.execution.blocks import joined
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import connect, suited
from qcdstream.features.timeline import HOURS, Timeline
from qcdstream.features.usability import Usability
from qcdstream.pipeline.input_labels import series_coordinates
from qcdstream.pipeline.model import Model, facts_of
from qcdstream.pipeline.plan import Blocking
from qcdstream.pipeline.workspace import Workspace, workspace
from qcdstream.redaction import hiding_secrets
from qcdstream.schema import known_units, stored_settings, zone_of
from qcdstream.settings.fit import FeatureOptions
from qcdstream.settings.job import AssignSettings
from qcdstream.slices import lengths
from qcdstream.sources.columns.names import UnknownNameError
from qcdstream.sources.columns.units import other_units
from qcdstream.sources.files.file import reading_lazily
from qcdstream.sources.open import read_series
from qcdstream.sources.series.labelled import ZONE
from qcdstream.store.export import Target
from qcdstream.store.results import open_result
from qcdstream.store.visibility import check_workers_see

# Options of the fit that apply again when other series are placed.
_READING_OPTIONS = (
    *("missing_values", "bad_flags", "resample", "duplicates", "consecutive", "timezone"),
    *("hold", "sum_variables", "states", "stuck_after"),
)
_PERIOD_OPTIONS = ("start", "end", "last", "as_of")
# These apply again too, where the source has such names.
_COLUMN_OPTIONS = (
    "order_by",
    "series",
    "time",
    "variables",
    "layout",
    "variable_column",
    "value_column",
    "rename",
)
# Shares of the views at which the user is told. A view on the wrong clock misleads, where an idle one is only missed.
_IDLE_SHARE, _MISLEADING_SHARE = 0.5, 0.25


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
        self._warn_of_other_units(model)
        with reading_lazily(self.series.attrs["source"]), stage(f"Placing {what}"):
            blocks, shared = self.blocking.blocks(runner, self.space.temporary), runner.share(model)
            facts, block_bytes = facts_of(self.series, model.method), self.blocking.block_bytes
            pairs = zip(blocks, self.blocking.spans, strict=True)
            parts = runner.keep(
                [runner.task(step, shared, block, block_bytes, facts[span], *args) for block, span in pairs]
            )
        self.warn_of(model, parts, what)
        return joined(runner, parts, lengths(self.blocking.spans), like)

    def warn_of(self, model: Model, parts: list[Handle], what: str) -> None:
        usability = Usability.join(*self.runner.gather(self.runner.map(operator.getitem, parts, "usability")))
        has_options, variables = "recipe" not in self.result.attrs, self.series["variable"].values.tolist()
        options = FeatureOptions.among(stored_settings(self.result)) if has_options else model.method.options
        for message in usability.warnings(options, variables, what, has_options=has_options):
            warn(message)

    def _warn_of_other_units(self, model: Model) -> None:
        if not model.method.depends_on_units or model.method.options.transform == "log-difference":
            return
        fitted, own = known_units(self.result), known_units(self.series)
        for name in other_units(fitted, own):
            warn(
                f"The result was fitted to {name!r} in {fitted[name]!r}, and these series have it in {own[name]!r}. "
                f"Nothing was converted, so the memberships may be wrong. Bring the readings to {fitted[name]!r}."
            )

    def warn_of_idle_views(self, model: Model, periods: list[slice], what: str) -> None:
        """Where much of what tells the clusters apart cannot be seen at these times."""
        if not model.method.names:
            return
        shares = self.result["view_share"].to_series()
        idle = [shares[model.during(self.timeline[period]).method.idle_views] for period in periods]
        if weakened := [each for each in idle if each.sum() >= _IDLE_SHARE]:
            worst = max(weakened, key=sum)
            where = f" in {len(weakened):,} of {len(periods):,} {what}" * (len(periods) > 1)
            warn(
                f"The clusters rest for {worst.sum():.0%} on {' and '.join(worst.index)}, which cannot be used"
                f"{where}: comovement needs the period of the fit, and calendar needs dates. The other views decide "
                "these memberships, and may not tell the clusters apart. Fit with views that apply to these times."
            )

    def deliver(
        self, variables: dict[str, xr.Variable], coordinates: dict[str, Any], **attributes: str
    ) -> xr.Dataset:
        inherited = {
            name: self.result.attrs[name]
            for name in ("run", "n_clusters", "fuzziness")
            if name in self.result.attrs
        }
        taken = {*coordinates, *variables, *{"cluster_name"} & set(self.result.coords)}
        placed = xr.Dataset(
            variables, series_coordinates(self.series, taken) | coordinates, inherited | attributes
        )
        for dim in {"cluster", "component"} & set(placed.dims):
            placed.coords[dim] = self.result[dim].values
        if "cluster_name" in self.result.coords and "cluster" in placed.dims:
            placed.coords["cluster_name"] = self.result["cluster_name"].variable
        if "variable" in placed.dims:
            placed.coords["variable"] = self.series["variable"].values
        if not self.target or self.target.suffix != ".zarr":
            placed = self.runner.compute(placed)
        return self.target.write(self.space.runner, placed) if self.target else placed


@contextmanager
def placing(
    result: Any, source: Any, settings: AssignSettings, *, same_period: bool = False
) -> Iterator[Placing]:
    """`same_period` reads the stretch of time that the fit was told to, unless `settings` name another."""
    with hiding_secrets(result, source, settings.secret_holders):
        if isinstance(result, str | os.PathLike):
            result = open_result(result, storage_options=settings.storage_options)
        if same_period and not settings.model_fields_set & set(_PERIOD_OPTIONS):
            stored = stored_settings(result)
            settings = settings.model_copy(update={name: stored[name] for name in _PERIOD_OPTIONS})
        target = Target.at(settings.output, settings.storage_options) if settings.output else None
        if target:
            target.check_is_not(source)
        with (
            connect(settings) as runner,
            workspace(runner, settings.scratch, settings.storage_options) as space,
        ):
            if target and target.suffix == ".zarr":
                check_workers_see(runner, target.place.parent, "output")
            series = _matched(_read_as_fitted(result, source, settings, space), result)
            blocking = Blocking.of(series.data, settings, runner.n_threads)
            timeline = _timeline(series, result, settings)
            yield Placing(result, series, blocking, space, target, timeline)


def _read_as_fitted(
    result: xr.Dataset, source: Any, settings: AssignSettings, space: Workspace
) -> xr.DataArray:
    stored, resources = stored_settings(result), replace(space.for_tables(), lasting=lambda: None)
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    reading, columns = (
        {name: stored[name] for name in names if name in stored}
        for names in (_READING_OPTIONS, _COLUMN_OPTIONS)
    )

    def read(repeated: dict[str, Any]) -> xr.DataArray:
        options = settings.parse(repeated | given).repeating(repeated.keys() - given.keys())
        return read_series(source, options, staging=space.staging, resources=resources)

    if any(value for name, value in columns.items() if name not in given):
        with suppress(UnknownNameError):  # this source names its columns otherwise
            return read(reading | columns)
    return read(reading)


def _timeline(series: xr.DataArray, result: xr.Dataset, settings: AssignSettings) -> Timeline:
    """The times on the clock that the fit's calendar follows, as far as that is known."""
    if chosen := stored_settings(result).get("calendar_zone"):
        return Timeline(series["time"].values, chosen)
    fitted, own = zone_of(result), settings.timezone or series["time"].attrs.get(ZONE)
    if own is None:
        zone = stored_settings(result)["timezone"]
    elif "UTC" in (fitted, own):
        zone = fitted or own
    else:
        zone = own
    timeline = Timeline(series["time"].values, zone)
    is_unmatched = (fitted, zone) in ((None, "UTC"), ("UTC", None))
    if is_unmatched and HOURS in timeline.cycles and "view_share" in result:
        share = result["view_share"].to_series().filter(["calendar", "comovement"]).sum()
        if share >= _MISLEADING_SHARE:
            zoned, naive = ("The fit's", "these") if fitted else ("These", "the fit's")
            warn(
                f"{zoned} times are in UTC, and {naive} have no zone, so the hours of the day may not match, and the "
                f"clusters rest for {share:.0%} on when things happen. Give the zone of the sensors as timezone."
            )
    return timeline


def _matched(series: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    fitted, found = json.loads(result.attrs["variables"]), series["variable"].values.tolist()
    if set(found) < set(fitted) and "variable_used" in result:
        series, found = series.reindex(variable=np.array(fitted, object)), fitted
        series = series.chunk(variable=-1)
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
