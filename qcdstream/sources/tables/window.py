"""The window of time that a job asks for, and the splits that may have readings in it.

Where `last` counts back from the newest reading, that takes a pass over the time columns alone.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from operator import getitem
from typing import Any

import numpy as np

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.execution.runner import Handle
from qcdstream.sources.series.time_range import TimeRange, find_time_range, needs_newest
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.pool import ReaderPool
from qcdstream.sources.tables.splits import Instructions, Split
from qcdstream.sources.tables.summary import TaskOutput
from qcdstream.sources.timestamps.conventions import Revision, TimeConventions
from qcdstream.timestep import DATES

_DATE_KEYS = ("date", "dt", "day", "ds")
_SLACK = np.timedelta64(2, "D")  # for time zones, and for days that end at 24:00
_CLOCK_CHANGE = np.timedelta64(2, "h")


@dataclass
class SplitTimes:
    part: TaskOutput  # what reading it would give, were no row kept
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))  # sorted, and thinned if many
    span: TimeRange | None = None  # beyond which it has no reading
    can_be_skipped: bool = False  # unless reading it would show more than its times did

    def lies_outside(self, window: TimeRange) -> bool:
        return self.span is not None and bool(
            (window.first is not None and window.first > self.span.last)
            or (window.last is not None and window.last < self.span.first)
        )


def read_times(split: Split, instructions: Instructions) -> SplitTimes:
    found, times, all_timed = SplitTimes(instructions.empty_part()), DistinctTimes(), True
    parser = found.part.evidence.times
    assert parser is not None
    with found.part.noting_faults(), split.tables(instructions.options) as tables:
        for stamps in map(parser.read, tables.time_columns(instructions.description)):
            timed = ~np.isnan(stamps)
            all_timed &= bool(timed.all())
            times.add(_thinned(stamps[timed]))
        found.part.summary.usage.renames |= tables.renames_used
        found.can_be_skipped = all_timed and not parser.repeated
        if times:
            found.times = times.sorted()
            first, last = found.times[[0, -1]]
            if parser.repeated:  # only the ids tell which of the two hours is meant
                first, last = first - _CLOCK_CHANGE, last + _CLOCK_CHANGE
            found.span = TimeRange(first, last)
    return found


def _thinned(stamps: np.ndarray) -> np.ndarray:
    """Of very many distinct times, enough to tell the newest and any strays."""
    times = DistinctTimes()
    times.add(stamps)
    distinct = times.sorted() if times else stamps
    return np.concatenate([distinct[:: len(distinct) // 10_000 + 1], distinct[-100:]])


ReadTimes = Callable[[Split, Instructions], SplitTimes]


@dataclass
class _Survey:
    """Of some splits. All but `each` is of a size that does not follow their number."""

    each: list[SplitTimes] = field(default_factory=list)  # without their times
    times: DistinctTimes = field(default_factory=DistinctTimes)
    newest: dict[str | None, Any] = field(default_factory=dict)  # time, by the date of the folder
    other_times: TimeConventions | None = None
    failure: QcdstreamError | None = None

    def add(self, later: "_Survey") -> None:
        if later.times:
            self.times.add(later.times.sorted())
        for date, time in later.newest.items():
            self.newest[date] = max(time, self.newest.get(date, time))
        self.other_times, self.failure = self.other_times or later.other_times, self.failure or later.failure


def _survey(read: ReadTimes, splits: Sequence[Split], instructions: Instructions) -> _Survey:
    survey = _Survey()
    for split in splits:
        seen = read(split, instructions)
        evidence, newest = seen.part.evidence, {_folder_date(split): time for time in seen.times[-1:]}
        survey.add(_Survey([], DistinctTimes(), newest, evidence.other_times, evidence.failure))
        survey.times.add(seen.times)
        survey.each.append(replace(seen, times=np.zeros(0)))
    return survey


def _merged(*surveys: _Survey) -> _Survey:
    total = _Survey()
    for survey in surveys:
        total.add(survey)
    if total.times:
        total.times.sorted()  # which drops those that they share
    return total


def _skipped(
    window: TimeRange, instructions: Instructions, *surveys: _Survey
) -> tuple[TaskOutput, np.ndarray]:
    """What the splits outside the window add up to, and a bit for each split that tells whether it is one."""
    each = [seen for survey in surveys for seen in survey.each]
    is_skipped = [seen.can_be_skipped and seen.lies_outside(window) for seen in each]
    total = instructions.empty_part()
    with total.noting_faults():
        for seen in compress(each, is_skipped):
            total.add(seen.part)
    for survey in surveys:
        total.evidence.other_times = total.evidence.other_times or survey.other_times
    total.keys = [key for seen in each for key in seen.part.keys]
    return total, np.packbits(np.array(is_skipped, bool))


@dataclass
class WindowFinder:
    source: str
    splits: Sequence[Split]
    instructions: Instructions
    pool: ReaderPool
    cached: ReadTimes | None
    _surveys: list[Handle] = field(default_factory=list)
    _surveyed: dict[int, None] = field(default_factory=dict)  # the places of their splits, in their order
    _total: _Survey = field(default_factory=_Survey)

    def find(self) -> tuple[TimeRange, list[Split], Handle]:
        """The window, the splits to read, and the `TaskOutput` of those that need not be."""
        try:
            window, chosen = self._window()
        except Revision:  # which that part then tells of
            window, chosen = TimeRange(), ()
        if not self._surveys:
            return window, [self.splits[at] for at in chosen], self.instructions.empty_part()
        both = self.pool.keep(_skipped, window, self.instructions, *self._surveys)
        skipped = set(compress(self._surveyed, np.unpackbits(self.pool.run(getitem, both, 1))))
        return (
            window,
            [self.splits[at] for at in chosen if at not in skipped],
            self.pool.task(getitem, both, 0),
        )

    def _window(self) -> tuple[TimeRange, Iterable[int]]:
        options, description = self.instructions.options, self.instructions.description
        times, everything = description.times, range(len(self.splits))
        dates = times is not None and times.gives_dates
        if times and times.daily_at is not None:
            options = options.model_copy(update={"timezone": None})
        if times is None and needs_newest(options):
            raise InputError(
                f"{self.source} has no time column to count last={options.last!r} back in. Give start."
            )
        given = None if needs_newest(options) else find_time_range(options, dates=dates)
        if options.last is not None and dates and (folders := DatedFolders.of(self.splits)):
            # Later folders may hold late readings, so they are read. Their times settle nothing here.
            asked = folders.newest(given.last if given else None)
            may_survey = asked | (given is None or folders.dates <= given.last)
            while len(observed := self._checked_times_of(np.flatnonzero(asked).tolist())):
                window = given or find_time_range(options, dates=True, observed=observed[-1:])
                if (needed := folders.needed(window.first, asked, self._total.newest, observed)).all():
                    break
                if not (needed & may_survey & ~asked).any():
                    return window, np.flatnonzero(needed).tolist()
                asked |= needed & may_survey
        if given is not None:
            if self.cached:
                self._checked_times_of(
                    at for at in everything if self.splits[at].may_hold(description, given)
                )
            return given, everything
        if not len(observed := self._checked_times_of(everything)):
            return TimeRange(), everything
        return find_time_range(options, dates=dates, observed=observed), everything

    def times_of(self, places: Iterable[int]) -> np.ndarray:
        """The distinct times of these splits, and of all that were asked for before."""
        pool, total = self.pool, self._total
        if self.instructions.description.times and (new := [at for at in places if at not in self._surveyed]):
            calls = [(group, self.instructions) for group in pool.grouped([self.splits[at] for at in new])]
            surveys = pool.read("Finding the window", partial(_survey, self.cached or read_times), calls)
            self._surveys += surveys
            self._surveyed |= dict.fromkeys(new)
            total.add(pool.run(_merged, *surveys))
        return total.times.sorted() if total.times else np.zeros(0)

    def _checked_times_of(self, places: Iterable[int]) -> np.ndarray:
        times, total = self.times_of(places), self._total
        if total.other_times:
            raise Revision(total.other_times)
        if total.failure and needs_newest(self.instructions.options):  # or it may lie outside the window
            raise total.failure
        return times


def _folder_date(split: Split) -> str | None:
    partitions = split.file.partitions if split.file else {}
    text = next((value for key, value in partitions.items() if key.lower() in _DATE_KEYS), None)
    found = re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)( 00:00:00[.0]*)?", text or "")
    return "-".join(found.groups()[:3]) if found else None


class DatedFolders:
    """Folders such as date=2024-01-31, of which a rolling window need not open those before it.

    A folder holds readings up to the next one's date. Late readings may lie in any later folder. That is trusted
    only as far as the folders that are opened bear it out: the date could be that of anything.
    """

    def __init__(self, dates: np.ndarray) -> None:
        self.dates = dates  # of each split
        self._distinct = np.unique(dates)
        self._ends = np.append(self._distinct[1:], self._distinct[-1] + np.diff(self._distinct).max())

    @classmethod
    def of(cls, splits: Sequence[Split]) -> "DatedFolders | None":
        texts = list(map(_folder_date, splits))
        try:
            return cls(np.array(texts, DATES)) if all(texts) and len(set(texts)) > 2 else None
        except ValueError:
            return None

    def newest(self, last: np.datetime64 | None) -> np.ndarray:
        """Which splits lie in the two last folders up to `last`."""
        count = None if last is None else max(2, int(self._distinct.searchsorted(last, "right")))
        return np.isin(self.dates, self._distinct[:count][-2:])

    def needed(
        self, first: np.datetime64, opened: np.ndarray, newest: Mapping[str | None, Any], observed: np.ndarray
    ) -> np.ndarray:
        """Which splits may have readings from `first` on, by the `newest` time in each folder that was `opened`."""
        beyond = max(time - self._end_of(np.array(date, DATES)) for date, time in newest.items())
        oldest_seen = self.dates[opened].min()
        if beyond > _SLACK or self._may_have_strays(observed, oldest_seen, first):
            return np.ones(len(self.dates), bool)
        ends = self._end_of(self.dates) + _SLACK * int(beyond >= np.timedelta64(0, "us"))
        return (ends > first) | (self.dates >= oldest_seen)

    def _end_of(self, dates: np.ndarray) -> np.ndarray:
        return self._ends[self._distinct.searchsorted(dates)]

    def _may_have_strays(
        self, observed: np.ndarray, oldest_seen: np.datetime64, first: np.datetime64
    ) -> bool:
        """Only all the times tell whether the newest, after a long jump, are strays."""
        before = self._distinct[max(0, int(self._distinct.searchsorted(oldest_seen)) - 1)]
        moments = np.union1d(observed[observed >= before], [before, oldest_seen])
        body = np.minimum(moments[:-1] - self._distinct[0], observed[-1] - first)
        return bool((np.diff(moments) > np.maximum(body / 2, _SLACK)).any())
