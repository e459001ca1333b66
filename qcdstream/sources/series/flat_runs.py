"""Runs of one repeated value, which a dead or stuck sensor leaves: making gaps of them, and warning of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcdstream.sources.series.grid import run_starts

_SHORTEST_RUN = 12  # steps, to be warned of
_LEAST_SHARE = 0.02  # of a series' readings, in such runs
_LEAST_OF_ALL = 0.005  # and of the readings of all the series, below which they cannot draw the clusters
_USUAL_SHARE = 0.3
_MOST_SERIES = 64  # series of each variable


def in_long_runs(
    series: np.ndarray, times: np.ndarray | None, values: np.ndarray, least: float
) -> np.ndarray:
    """Which readings lie in a run of one value that lasts `least` ticks or, without `times`, has that many readings.

    The readings are sorted by series and time. A gap does not end a run.
    """
    found, present = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    if len(present):
        starts = _equal_runs(values[present], series[present])
        sizes = np.diff(starts, append=len(present))
        lengths = sizes if times is None else times[present[starts + sizes - 1]] - times[present[starts]]
        found[present] = np.repeat(lengths >= least, sizes)
    return found


def _are_equal(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """But for the rounding that a mean leaves."""
    with np.errstate(invalid="ignore"):
        return np.abs(one - other) <= 2 * np.finfo(one.dtype).eps * np.abs(one)


def _equal_runs(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    return run_starts(series, np.append(0, np.cumsum(~_are_equal(values[1:], values[:-1]))))


@dataclass(frozen=True)
class _FlatValue:
    value: float
    share: float  # of the series' readings
    longest: int
    is_apart: bool  # from the series' other readings


def flat_run_warnings(readings: np.ndarray | None, variables: Sequence[str]) -> list[str]:
    """Warnings of dead or stuck sensors, from a sample of `readings` (series, time, variable).

    A long run of one value suggests an outage if the value lies far from the other readings, and a stuck sensor if it
    lies among readings that otherwise keep changing. Runs at the ends of the range, or on a timetable, are normal.
    """
    if readings is None or readings.shape[1] < 4 * _SHORTEST_RUN:
        return []
    found = (_warning(readings[:_MOST_SERIES, :, index], name) for index, name in enumerate(variables))
    return list(filter(None, found))


def _warning(rows: np.ndarray, name: str) -> str | None:
    # A long run holds three of these in a row, which rules out most series at little cost.
    coarse = rows[:, :: _SHORTEST_RUN // 3]
    same = _are_equal(coarse[:, 1:], coarse[:, :-1])
    candidates = (same[:, 1:] & same[:, :-1]).mean(axis=1) >= _LEAST_SHARE / 4
    if not candidates.any():
        return None
    flat = list(filter(None, (_flat_value(row[np.isfinite(row)]) for row in rows[candidates])))
    others = coarse[np.isfinite(coarse)]
    # Where some sensors of the collection do read next to a value, it is a level at which things rest, such as off.
    # A marker is a whole number, or is shared. Any other value is one machine's level on standby.
    found = [s.value for s in flat if s.is_apart]
    apart = {value for value in found if value.is_integer() or found.count(value) > 1}
    markers = {value for value in apart if _lies_apart(value, others[others != value])}
    # So is one at which most of them spend much of their time.
    markers = {value for value in markers if np.median((coarse == value).mean(axis=1)) < _USUAL_SHARE}
    dead, stuck = [s for s in flat if s.value in markers], [s for s in flat if not s.is_apart]
    if sum(s.share for s in dead) >= _LEAST_OF_ALL * len(rows):
        value = max(markers, key=[s.value for s in dead].count)
        dead = [s for s in dead if s.value == value]
        return (
            f"In {len(dead)} of the {len(rows)} series that were checked, {name!r} stays at exactly {value:.7g} for "
            f"up to {max(s.longest for s in dead):,} steps, far from its other readings. Outages written so would "
            f"draw the clusters. If that marks a gap, give missing_values=[{value:.7g}], or "
            f"stuck_after='{name}={_SHORTEST_RUN}' to make gaps of the runs alone."
        )
    if sum(s.share for s in stuck) >= _LEAST_OF_ALL * len(rows):
        worst = max(stuck, key=lambda s: s.share)
        return (
            f"In {len(stuck)} of the {len(rows)} series that were checked, {name!r} repeats one value for long, "
            f"though it otherwise keeps changing: {worst.value:.7g} for {worst.longest:,} steps. If the sensor was "
            f"stuck, stuck_after='{name}={_SHORTEST_RUN}' makes gaps of such runs. If the value marks a gap, give "
            "it in missing_values."
        )
    return None


def _flat_value(values: np.ndarray) -> _FlatValue | None:
    """The value that fills most of one series' long runs, unless the series comes to rest there in the usual way."""
    if len(values) < 4 * _SHORTEST_RUN:
        return None
    starts = _equal_runs(values, np.zeros(len(values), bool))
    sizes = np.diff(starts, append=len(values))
    is_long = sizes >= _SHORTEST_RUN
    if not is_long.any() or sizes[is_long].sum() < _LEAST_SHARE * len(values):
        return None
    levels, which = np.unique(values[starts[is_long]], return_inverse=True)
    level = np.bincount(which, sizes[is_long]).argmax()
    value, own = levels[level], np.flatnonzero(is_long)[which == level]
    rest = values[np.repeat(~is_long & ~_are_equal(values[starts], value), sizes)]
    if len(rest) < max(2 * _SHORTEST_RUN, len(values) / 5) or _recurs(starts[own], sizes[own]):
        return None
    longest = int(sizes[own].max())
    if _lies_apart(value, rest):
        return _FlatValue(float(value), sizes[own].sum() / len(values), longest, is_apart=True)
    # Darkness, a dry spell and a full load are the ends of the range. A coarse or steady sensor repeats itself often.
    low, high = np.quantile(rest, [0.01, 0.99])
    is_stuck = (sizes >= 2 * _SHORTEST_RUN) & (low < values[starts]) & (values[starts] < high)
    if not (low < value < high and is_stuck[own].any() and sizes[~is_long].mean() < 1.5):
        return None
    return _FlatValue(float(value), sizes[is_stuck].sum() / len(values), longest, is_apart=False)


def _lies_apart(value: float, others: np.ndarray) -> bool:
    lowest, low, middle, high, highest = np.quantile(others, [0.01, 0.25, 0.5, 0.75, 0.99])
    if max(lowest - value, value - highest) > 0.5 * (high - low) > 0:
        return True
    # A concentration spreads widely, yet stays several of its finest increments above 0.
    finest = np.diff(np.unique(others)).min(initial=np.inf)
    return bool(value == 0 and lowest > max(0.05 * middle, 1.5 * finest))


def _recurs(starts: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the runs keep a timetable, as nights and weekends do."""
    if len(starts) < 4:
        return False
    jumps = np.diff(starts + sizes / 2)
    return bool(np.mean(np.abs(jumps / np.median(jumps) - 1) < 0.1) > 0.5)
