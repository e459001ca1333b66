"""What a job will do and cost, and how it cuts its input into blocks. All is known before any value is read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream.caching import cached_property
from qcdstream.errors import InputError, warn
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.method import Method
from qcdstream.features.timeline import Timeline
from qcdstream.pipeline.workspace import Workspace
from qcdstream.schema import known_units
from qcdstream.settings.discover import DiscoverSettings
from qcdstream.settings.job import ExecutionOptions, JobSettings, Settings
from qcdstream.slices import spans
from qcdstream.sources.columns.units import unit_in_name
from qcdstream.sources.series.labelled import ZONE
from qcdstream.sources.series.rechunk import Slabs, whole_series
from qcdstream.store.folder import Folder

if TYPE_CHECKING:
    from qcdstream.pipeline.encode import Collection

_BLOCK_BYTES = 2**25
_BLOCKS_PER_THREAD = 16  # a task holds several copies of its block, and dask reads ahead
# Small blocks lose little reuse when series are appended. In a large collection they cost too much scheduling.
_MOST_SERIES, _MOST_SERIES_IF_LARGE, _LARGE = 1024, 8192, 65_536
_SLACK = 1.5  # a chunk this much too large is cheaper to take than to cut


_HELD_SHARE = 1 / 8  # of the memory limit
# A share of the input's size. Larger features come from short series, and are quick to recompute.
_STORED_SHARE = 1 / 4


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


def timeline_of(series: xr.DataArray, settings: Settings | DiscoverSettings) -> Timeline:
    zone = settings.calendar_zone or settings.timezone or series["time"].attrs.get(ZONE)
    timeline = Timeline(series["time"].values, zone)
    if settings.calendar_zone and not timeline.has_dates:
        warn("calendar_zone has no effect here: the times are no dates.")
    return timeline


@dataclass(frozen=True)
class Plan(ABC):
    """One kind of job, for one source. `job.run_job` does what all kinds share, and leaves the rest to this."""

    series: xr.DataArray
    settings: JobSettings
    method: Method
    blocking: Blocking
    n_threads: int

    @property
    @abstractmethod
    def chosen(self) -> dict[str, Any]:
        """The options that decide the result, besides those of the input, ready for JSON."""

    @property
    def other_inputs(self) -> bytes:
        """A digest of whatever else decides it, besides the series."""
        return b""

    @abstractmethod
    def fewest_series(self, n_usable: int) -> int:
        """How many series its clusters need."""

    @property
    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """`n_features` and `n_components`, and the bytes of the result `per_series`, of which some are
        `in_memory`, of its `model`, of the memory for `fitting`, and of the `scores` that are kept between passes."""

    @abstractmethod
    def input_warnings(self, collection: "Collection") -> list[str]:
        """What the one pass found that the user may not expect."""

    def reviewed(self, collection: "Collection") -> tuple[Self, "Collection"]:
        """The plan and the collection, changed for what the one pass found."""
        return self, collection

    @abstractmethod
    def fit(
        self,
        runner: Runner,
        source_blocks: list[Handle],
        collection: "Collection",
        space: Workspace,
        coordinates: dict[Hashable, xr.Variable],
        notes: list[str],
    ) -> xr.Dataset:
        """The result, whose per-series variables may still be lazy."""

    @property
    def variables(self) -> list[str]:
        return self.series["variable"].values.tolist()

    @property
    def units(self) -> dict[str, str]:
        declared = known_units(self.series)
        return {name: unit for name in self.variables if (unit := declared.get(name) or unit_in_name(name))}

    def check_enough_series(self, n_usable: int, why: str = "") -> None:
        if n_usable < (needed := self.fewest_series(n_usable)):
            raise InputError(
                f"{needed} clusters need at least {needed} usable series, and there are {n_usable}. "
                + (why or "Lower n_clusters, or add series.")
            )

    @property
    def encoded_bytes(self) -> int:
        return len(self.series) * self.method.encoded_bytes

    def describe(self) -> dict[str, Any]:
        """Sizes are estimates, in bytes."""
        (n_series, length, n_variables), sizes = self.series.shape, self.sizes
        block = min(self.blocking.block_size, n_series) * self.series.nbytes // n_series
        working = _BLOCK_COPIES * block * min(self.n_threads, len(self.blocking.spans))
        held, stored = (
            sizes["scores"] * (keeping(sizes["scores"], self.blocking) == way) for way in ("held", "stored")
        )
        return {
            "n_series": n_series,
            "n_steps": length,
            "n_variables": n_variables,
            "method": self.chosen.get("method", "discover"),
            "n_features": sizes["n_features"],
            "n_components": sizes["n_components"],
            "block_size": min(self.blocking.block_size, n_series),
            "n_blocks": len(self.blocking.spans),
            "regroups": self.blocking.needs_regrouping,
            "input_bytes": self.series.nbytes,
            "memory_bytes": _INTERPRETER_BYTES
            + working
            + held
            + sizes["fitting"]
            + n_series * (_ID_BYTES + sizes["in_memory"]),
            "scratch_bytes": self.encoded_bytes
            + self.series.nbytes * self.blocking.needs_regrouping
            + stored,
            "result_bytes": n_series * sizes["per_series"] + sizes["model"],
        }
