"""What a pass over the readings finds in all of them: their times, and the size of each series and variable."""

from dataclasses import dataclass, field

import numpy as np

from qcdstream.errors import InputError
from qcdstream.sources.columns.sentinels import SentinelCounts
from qcdstream.sources.series.grid import floor_to
from qcdstream.sources.tables.sort import ORDER, Readings, distinct_times
from qcdstream.timestep import Step, to_ticks

_MOST_TIMES = 40_000_000
# Values of a batch that are searched for sentinels. Many tables together give enough with fewer.
_SAMPLE, _LEAST_SAMPLE = 10_000, 2000


class DistinctTimes:
    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._merged = self._unmerged = 0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, stamps: np.ndarray) -> None:
        if not len(stamps):
            return
        distinct = distinct_times(stamps)
        self._parts.append(distinct)
        self._unmerged += len(distinct)
        if self._unmerged > max(self._merged, 1_000_000) and len(self.sorted()) > _MOST_TIMES:
            raise InputError(
                f"There are over {_MOST_TIMES:,} distinct times. Give resample, such as '1min', or start and end."
            )

    def sorted(self) -> np.ndarray:
        stamps = np.sort(np.concatenate(self._parts), kind="stable")  # which is quick where they are in order
        self._parts = [stamps[np.append(True, stamps[1:] != stamps[:-1])]]
        self._merged, self._unmerged = len(self._parts[0]), 0
        return self._parts[0]


@dataclass
class VariableCounts:
    """Of one variable."""

    holders: np.ndarray  # the series that have rows of it
    filled: int = 0
    dtypes: set[np.dtype] = field(default_factory=set)

    @property
    def first_series(self) -> int:
        return int(self.holders.argmax())

    @property
    def last_series(self) -> int:
        return len(self.holders) - 1 - int(self.holders[::-1].argmax())


class Inventory:
    def __init__(self, resample: Step | None) -> None:
        self.times = DistinctTimes()  # starts of steps when resampling, which bounds their number
        self.sentinels = SentinelCounts()
        self.counts: dict[str, VariableCounts] = {}
        self._sizes = np.zeros(0, np.int64)
        self.resample = resample
        self.n_bytes = 0
        self.ranks: tuple[float, float] | None = None  # the lowest and highest value of order_by
        # Before resampling: the first time, the last, and the usual step, in ticks.
        self.span = np.inf, -np.inf, np.inf

    def __bool__(self) -> bool:
        return bool(self.counts)

    def add(self, readings: Readings, n_tables: int) -> None:
        sample = max(_SAMPLE // n_tables, _LEAST_SAMPLE)
        lowest = int(readings.series.min())
        sizes = np.bincount(readings.series - lowest)
        span = slice(lowest, lowest + len(sizes))
        self._sizes = _with_room(self._sizes, span.stop)
        self._sizes[span] += sizes
        self.n_bytes += sum(column.nbytes for column in readings.columns)
        for name, values in readings.values.items():
            if name == ORDER:
                self._note_ranks(values.real[np.isfinite(values.real)])
                continue
            own = self._counts_of(name)
            own.holders[span] |= sizes > 0
            own.filled += len(values) - int(np.count_nonzero(np.isnan(values)))
            own.dtypes.add(values.dtype)
            self.sentinels.see(name, values, stride=len(values) // sample | 1)

    def _note_ranks(self, ranks: np.ndarray) -> None:
        if len(ranks := np.append(ranks, self.ranks or ())):
            self.ranks = float(ranks.min()), float(ranks.max())

    def add_times(self, stamps: np.ndarray) -> None:
        self.times.add(floor_to(stamps, self.resample) if self.resample else stamps)
        if self.resample and len(stamps):
            ticks = np.sort(to_ticks(stamps))
            self.widen((ticks[0], ticks[-1], np.median(np.diff(ticks)) if len(ticks) > 1 else np.inf))

    def widen(self, span: tuple[float, float, float]) -> None:
        first, last, step = map(float, span)
        self.span = min(self.span[0], first), max(self.span[1], last), min(self.span[2], step)

    def add_all(self, other: "Inventory", numbers: np.ndarray) -> None:
        """`numbers` are those that the series of `other` have here."""
        if not other:
            return
        self._sizes = _with_room(self._sizes, int(numbers.max()) + 1)
        np.add.at(self._sizes, numbers, other.sizes(len(numbers)))
        for name, theirs in other.counts.items():
            own = self._counts_of(name)
            own.holders[numbers[theirs.holders[: len(numbers)].nonzero()]] = True
            own.filled += theirs.filled
            own.dtypes |= theirs.dtypes
        self.n_bytes += other.n_bytes
        self.widen(other.span)
        self._note_ranks(np.array(other.ranks or ()))
        self.sentinels.add(other.sentinels)
        self.times.add(other.times.sorted())

    def sizes(self, n_series: int) -> np.ndarray:
        return _with_room(self._sizes, n_series)[:n_series]

    def _counts_of(self, name: str) -> VariableCounts:
        if (own := self.counts.get(name)) is None:
            own = self.counts[name] = VariableCounts(np.zeros(len(self._sizes), bool))
        own.holders = _with_room(own.holders, len(self._sizes))
        return own


def _with_room(counts: np.ndarray, length: int) -> np.ndarray:
    if len(counts) >= length:
        return counts
    return np.append(counts, np.zeros(max(length - len(counts), len(counts)), counts.dtype))
