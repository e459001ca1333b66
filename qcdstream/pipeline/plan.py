"""What a job will do and cost, and how it cuts its input into blocks. All is known before any value is read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import format_bytes

from qcdstream.clustering.search import cluster_counts
from qcdstream.errors import InputError, warn
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.catalogue import method_for
from qcdstream.features.method import Method
from qcdstream.features.views.timeline import Timeline
from qcdstream.pca.fit import memory_needed
from qcdstream.schema import known_units
from qcdstream.settings.job import ExecutionOptions, Settings
from qcdstream.slices import spans
from qcdstream.sources.columns.units import unit_in_name
from qcdstream.sources.series.labelled import ZONE
from qcdstream.sources.series.rechunk import Slabs, whole_series
from qcdstream.store.folder import Folder

_BLOCK_BYTES = 2**25
_BLOCKS_PER_THREAD = 16  # a task holds several copies of its block, and dask reads ahead
# Small blocks lose little reuse when series are appended. In a large collection they cost too much scheduling.
_MOST_SERIES, _MOST_SERIES_IF_LARGE, _LARGE = 1024, 8192, 65_536
_SLACK = 1.5  # a chunk this much too large is cheaper to take than to cut


_HELD_SHARE = 1 / 8  # of the memory limit
_STORED_SHARE = (
    1 / 4
)  # of the input's size. Larger features come from short series, and are quick to recompute.


_MODEL_BYTES_ALWAYS_ALLOWED = 2**31
_INTERPRETER_BYTES = 350 * 2**20
_ID_BYTES = 80  # on the client, for each series: its id as text, twice, its hashes and its status
_BLOCK_COPIES = 5


@dataclass(frozen=True)
class Blocking:
    array: da.Array  # (series, time, variable)
    block_size: int
    block_bytes: int  # what the memory limit allows a block
    memory_limit: int

    @classmethod
    def of(cls, array: da.Array, options: ExecutionOptions, n_threads: int) -> Self:
        shares = _BLOCKS_PER_THREAD * n_threads
        limit = options.memory_limit or _BLOCK_BYTES * shares
        most = _MOST_SERIES_IF_LARGE if len(array) > _LARGE else _MOST_SERIES
        size = int(np.clip(limit // shares // _series_bytes(array), 1, most))
        chunk = array.chunks[0][0]
        if chunk <= _SLACK * size:
            size = chunk * max(1, size // chunk)
        return cls(array, options.block_size or size, limit // shares, limit)

    @cached_property
    def spans(self) -> list[slice]:
        return spans(len(self.array), self.block_size)

    @property
    def needs_regrouping(self) -> bool:
        """Whether joining chunks along time would put too many series in memory at once."""
        stripe = max(self.array.chunks[0])
        too_large = (
            stripe > self.block_size and stripe * _series_bytes(self.array) > _SLACK * self.block_bytes
        )
        return too_large and self.array.numblocks[1] > 1

    def blocks(self, runner: Runner, temporary: Callable[[], Folder]) -> list[Handle]:
        if not self.needs_regrouping:
            return runner.blocks(whole_series(self.array, self.block_size))
        with stage("Regrouping by series"):
            slabs = runner.share(Slabs.spill(runner, self.array, temporary(), self.block_bytes))
        return [runner.task(Slabs.read, slabs, span.start, span.stop) for span in self.spans]


def _series_bytes(array: da.Array) -> int:
    return array.shape[1] * array.shape[2] * array.itemsize


def keeping(n_bytes: int, blocking: Blocking) -> Literal["held", "stored", "recomputed"]:
    if n_bytes <= _HELD_SHARE * blocking.memory_limit:
        return "held"
    return "stored" if n_bytes <= _STORED_SHARE * blocking.array.nbytes else "recomputed"


@dataclass(frozen=True)
class Plan:
    series: xr.DataArray
    settings: Settings
    method: Method
    blocking: Blocking
    n_threads: int

    @classmethod
    def of(cls, series: xr.DataArray, settings: Settings, n_threads: int) -> Self:
        zone = settings.calendar_zone or settings.timezone or series["time"].attrs.get(ZONE)
        timeline = Timeline(series["time"].values, zone)
        if settings.calendar_zone and not timeline.has_dates:
            warn("calendar_zone has no effect here: the times are no dates.")
        method = method_for(settings, series.sizes["time"], series.sizes["variable"], timeline)
        for name in ("kernel", "bandwidth") if settings.method != "paper" else ():
            if getattr(settings, name) != Settings.model_fields[name].default:
                warn(f"{name} has no effect here: it smooths the periodogram of method='paper' only.")
        plan = cls(series, settings, method, Blocking.of(series.data, settings, n_threads), n_threads)
        plan.check_enough_series(len(series))
        allowed = max(plan.blocking.memory_limit, _MODEL_BYTES_ALWAYS_ALLOWED)
        if plan._model_bytes > allowed:
            raise InputError(
                f"{plan._most_components:,} components of {method.n_features:,} features, with {plan._most_clusters} "
                f"clusters, would need about {format_bytes(plan._model_bytes)}, over the limit of "
                f"{format_bytes(allowed)}. Use a smaller n_components, fewer variables, levels or clusters, "
                "or a larger memory_limit."
            )
        return plan

    @property
    def variables(self) -> list[str]:
        return self.series["variable"].values.tolist()

    @property
    def units(self) -> dict[str, str]:
        declared = known_units(self.series)
        return {name: unit for name in self.variables if (unit := declared.get(name) or unit_in_name(name))}

    def check_enough_series(self, n_usable: int, why: str = "") -> None:
        needed = cluster_counts(self.settings, n_usable)[-1]
        if n_usable < needed:
            raise InputError(
                f"{needed} clusters need at least {needed} usable series, and there are {n_usable}. "
                + (why or "Lower n_clusters, or add series.")
            )

    def n_components(self, n_series: int, n_clusters: int) -> int:
        asked = self.settings.n_components
        count = self.method.n_features if asked == "all" else asked
        count = count or self.method.default_components(n_series, n_clusters)
        return min(count, n_series - 1, self.method.n_features)

    @property
    def encoded_bytes(self) -> int:
        return len(self.series) * self.method.encoded_bytes

    @property
    def _most_clusters(self) -> int:
        return cluster_counts(self.settings, len(self.series))[-1]

    @property
    def _most_components(self) -> int:
        return self.n_components(len(self.series), self._most_clusters)

    @property
    def _profile_size(self) -> int:
        return self._most_clusters * len(self.method.lags) * self.method.n_rows**2

    @property
    def _model_bytes(self) -> int:
        components = memory_needed(len(self.series), self.method.n_features, self._most_components)
        return max(components, 48 * self._profile_size)

    def describe(self) -> dict[str, Any]:
        """Sizes are estimates, in bytes."""
        n_series, length, n_variables = self.series.shape
        block = min(self.blocking.block_size, n_series) * self.series.nbytes // n_series
        per_series = 8 * (self._most_clusters + self._most_components + 3)
        working = _BLOCK_COPIES * block * min(self.n_threads, len(self.blocking.spans))
        model = 4 * self._most_components * self.method.n_features + 8 * self._profile_size
        features = 4 * n_series * self.method.n_features
        held, stored = (features * (keeping(features, self.blocking) == way) for way in ("held", "stored"))
        return {
            "n_series": n_series,
            "n_steps": length,
            "n_variables": n_variables,
            "method": self.settings.method,
            "n_features": self.method.n_features,
            "n_components": self._most_components,
            "block_size": min(self.blocking.block_size, n_series),
            "n_blocks": len(self.blocking.spans),
            "regroups": self.blocking.needs_regrouping,
            "input_bytes": self.series.nbytes,
            "memory_bytes": _INTERPRETER_BYTES
            + working
            + held
            + self._model_bytes
            + n_series * (_ID_BYTES + per_series),
            "scratch_bytes": self.encoded_bytes
            + self.series.nbytes * self.blocking.needs_regrouping
            + stored,
            "result_bytes": n_series * per_series + model,
        }
