"""Folders such as date=2024-01-31, of which a rolling window need not open those before it."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from qcdstream.sources.tables.splits import Split, SplitTimes
from qcdstream.timestep import DATES

_KEYS = ("date", "dt", "day", "ds")
_SLACK = np.timedelta64(2, "D")  # for time zones, and for days that end at 24:00


class DatedFolders:
    """A folder holds readings up to the next one's date. Late readings may lie in any later folder.

    That is trusted only as far as the folders that are opened bear it out: the date could be that of anything.
    """

    def __init__(self, dates: np.ndarray) -> None:
        self.dates = dates  # of each split
        self._distinct = np.unique(dates)
        ends = np.append(self._distinct[1:], self._distinct[-1] + np.diff(self._distinct).max())
        self._ends = ends[self._distinct.searchsorted(dates)]

    @classmethod
    def of(cls, splits: Sequence[Split]) -> "DatedFolders | None":
        texts = []
        for split in splits:
            partitions = split.file.partitions if split.file else {}
            text = next((value for key, value in partitions.items() if key.lower() in _KEYS), None)
            if not (found := re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)( 00:00:00[.0]*)?", text or "")):
                return None
            texts.append("-".join(found.groups()[:3]))
        try:
            return cls(np.array(texts, DATES)) if len(set(texts)) > 2 else None
        except ValueError:
            return None

    def newest(self, last: np.datetime64 | None) -> np.ndarray:
        """Which splits lie in the two last folders up to `last`."""
        return np.isin(self.dates, self._distinct[: None if last is None else self._count_to(last)][-2:])

    def needed(
        self, first: np.datetime64, surveys: Mapping[int, SplitTimes], observed: np.ndarray
    ) -> np.ndarray:
        """Which splits may have readings from `first` on, by what the `surveys` of some have shown."""
        beyond = [seen.times[-1] - self._ends[at] for at, seen in surveys.items() if len(seen.times)]
        oldest_seen = self.dates[list(surveys)].min()
        if not beyond or max(beyond) > _SLACK or self._may_have_strays(observed, oldest_seen, first):
            return np.ones(len(self.dates), bool)
        ends = self._ends + _SLACK if max(beyond) >= np.timedelta64(0, "us") else self._ends
        return (ends > first) | (self.dates >= oldest_seen)

    def _count_to(self, last: np.datetime64) -> int:
        return max(2, int(self._distinct.searchsorted(last, "right")))

    def _may_have_strays(
        self, observed: np.ndarray, oldest_seen: np.datetime64, first: np.datetime64
    ) -> bool:
        """Only all the times tell whether the newest, after a long jump, are strays."""
        before = self._distinct[max(0, int(self._distinct.searchsorted(oldest_seen)) - 1)]
        moments = np.union1d(observed[observed >= before], [before, oldest_seen])
        body = np.minimum(moments[:-1] - self._distinct[0], observed[-1] - first)
        return bool((np.diff(moments) > np.maximum(body / 2, _SLACK)).any())
