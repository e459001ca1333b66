"""What a pass over the readings finds in all of them: their times, and the size of each series and variable."""

from dataclasses import dataclass, field

import numpy as np

from qcdstream.errors import InputError
from qcdstream.sources.columns.sentinels import SentinelWatch
from qcdstream.sources.series.grid import floor_to
from qcdstream.sources.tables.sort import Readings, encode_times
from qcdstream.timestep import Step

_MOST_TIMES = 40_000_000
_SAMPLE = 10_000  # values of a batch that are searched for sentinels


class DistinctTimes:
    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._merged = self._unmerged = 0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, stamps: np.ndarray) -> None:
        if not len(stamps):
            return
        _, distinct = encode_times(stamps)
        self._parts.append(distinct)
        self._unmerged += len(distinct)
        if self._unmerged > max(self._merged, 1_000_000) and len(self.sorted()) > _MOST_TIMES:
            raise InputError(
                f"There are over {_MOST_TIMES:,} distinct times. Give resample, such as '1min', or start and end."
            )

    def sorted(self) -> np.ndarray:
        stamps = np.sort(np.concatenate(self._parts))
        self._parts = [stamps[np.append(True, stamps[1:] != stamps[:-1])]]
        self._merged, self._unmerged = len(self._parts[0]), 0
        return self._parts[0]


@dataclass
class Stock:
    """Of one variable."""

    first_series: int
    last_series: int = 0
    filled: int = 0
    dtypes: set[np.dtype] = field(default_factory=set)


class Inventory:
    def __init__(self, resample: Step | None) -> None:
        self.times = DistinctTimes()  # starts of steps when resampling, which bounds their number
        self.sentinels = SentinelWatch()
        self.stocks: dict[str, Stock] = {}
        self._sizes = np.zeros(0, np.int64)
        self._resample = resample

    def __bool__(self) -> bool:
        return bool(self.stocks)

    def add(self, readings: Readings) -> None:
        lowest = int(readings.series.min())
        sizes = np.bincount(readings.series - lowest)
        if len(self._sizes) < lowest + len(sizes):
            self._sizes = self.sizes(2 * (lowest + len(sizes)))
        self._sizes[lowest : lowest + len(sizes)] += sizes
        for name, values in readings.values.items():
            stock = self.stocks.setdefault(name, Stock(lowest))
            stock.first_series = min(stock.first_series, lowest)
            stock.last_series = max(stock.last_series, lowest + len(sizes) - 1)
            stock.filled += len(values) - int(np.count_nonzero(np.isnan(values)))
            stock.dtypes.add(values.dtype)
            self.sentinels.see(name, values, stride=len(values) // _SAMPLE | 1)
        self.times.add(floor_to(readings.stamps, self._resample) if self._resample else readings.stamps)

    def sizes(self, n_series: int) -> np.ndarray:
        return np.pad(self._sizes[:n_series], (0, max(0, n_series - len(self._sizes))))
