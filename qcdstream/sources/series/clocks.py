"""Jitter: time stamps that lie near a common step, each series perhaps at an offset of its own within it.

`find_clock` estimates the step on a few series, measures the phase of every series against it, and settles where the
steps begin. `Clock.snap` then moves the stamps onto them. Readings come sorted by series, then by time.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qcdstream.settings.input import InputOptions
from qcdstream.sources.series.grid import Grid, origin_of, run_starts
from qcdstream.timestep import DATES, DAY, HOUR, SECOND, Step, is_dates, to_ticks

# The attribute of an array whose stamps were moved. An append moves its own stamps by it.
CLOCK = "qcdstream_clock"
# These are shares of a step.
_TOLERANCE = 0.25  # of a stamp, from its series' usual place
_TOLERANCE_IF_FEW = 0.05  # a few irregular times can lie near a step by chance
_CLOCK_ERROR = 0.1  # series that all lie this near the start of the step are meant to be on it
_NEGLIGIBLE = 0.01
_FEWEST_JUMPS, _FEW_JUMPS = 4, 24
_NEARLY_ALL = 0.9
_ROUND_LENGTHS = (
    DAY,
    HOUR,
    *(n * 60 * SECOND for n in (30, 15, 10, 5, 1)),
    10 * SECOND,
    SECOND,
    10**5,
    10**4,
    1000,
    1,
)


@dataclass(frozen=True)
class Phases:
    """Where within the step the stamps of each series lie, in ticks. NaN for a series that has none."""

    usual: np.ndarray  # from -1/2 to 1/2 of a step
    earliest: np.ndarray  # relative to `usual`, among the stamps that lie near it
    latest: np.ndarray
    n_readings: np.ndarray
    n_off_step: np.ndarray  # too far from `usual`, or in one step with another reading

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(
            *(np.concatenate(arrays) for arrays in zip(*(vars(p).values() for p in parts), strict=True))
        )


def _exact_step(series: np.ndarray, stamps: np.ndarray) -> Step | None:
    """The usual case, which is quick to tell: dates that all lie on one step, and often only one step apart."""
    if not is_dates(stamps) or len(stamps) <= _FEWEST_JUMPS:
        return None
    jumps = np.diff(to_ticks(stamps))
    size = int(np.gcd.reduce(jumps))
    return (
        Step(size, "us") if size and np.mean((jumps == size) & (series[1:] == series[:-1])) >= 0.25 else None
    )


def common_step(series: np.ndarray, stamps: np.ndarray) -> Step | None:
    """The step near which nearly all of a sample of distinct readings lie, or None.

    Round lengths near the typical interval are tried, roundest first.
    """
    ticks, is_inner = to_ticks(stamps), series[1:] == series[:-1]
    jumps, owners = np.diff(ticks)[is_inner].astype(float), series[1:][is_inner]
    if len(jumps) < _FEWEST_JUMPS:
        return None
    tolerance = _TOLERANCE if len(jumps) >= _FEW_JUMPS else _TOLERANCE_IF_FEW
    # Where rates differ, the quickest series may be few.
    own = [np.median(part) for part in np.split(jumps, run_starts(owners)[1:]) if len(part) >= _FEWEST_JUMPS]
    for typical in dict.fromkeys([min(own, default=0), np.quantile(jumps, 0.4, method="lower")]):
        for step in _round_steps(jumps, typical, is_dates(stamps)) if typical else ():
            phases = measure_phases(series - series[0], stamps, step, series[-1] - series[0] + 1, tolerance)
            if phases.n_off_step.sum() <= (1 - _NEARLY_ALL) * len(stamps):
                return step
    return None


def _round_steps(jumps: np.ndarray, typical: float, dates: bool) -> list[Step]:
    """Candidate steps near the `typical` interval, roundest first. The last is the mean, for clocks that drift."""
    for _ in range(3):
        counts = np.rint(jumps / typical)
        short = (counts >= 1) & (counts <= 3)  # a longer jump might be miscounted
        if not short.any():
            return []
        typical = jumps[short].sum() / counts[short].sum()
    if dates and typical > 27 * DAY:  # months have a calendar of their own
        return []
    if dates:
        sizes: list[Any] = [round(typical / length) * length for length in _ROUND_LENGTHS]
    else:
        sizes = [float(f"{typical:.{digits}g}") for digits in (1, 2, 3, 4, 12)]
        sizes = [int(size) if size.is_integer() else size for size in sizes]
    near = [size for size in dict.fromkeys(sizes) if abs(size / typical - 1) < 0.1]
    return [Step(size, "us" if dates else "number") for size in near]


def _centred(ticks: np.ndarray, size: float) -> np.ndarray:
    """The remainder of each tick, from -1/2 to 1/2 of `size`."""
    return (ticks % size + size / 2) % size - size / 2


def measure_phases(
    series: np.ndarray, stamps: np.ndarray, step: Step, n_series: int, tolerance: float = _TOLERANCE
) -> Phases:
    """The phases of distinct readings, whose series are numbered from 0. A series' phase is a circular mean."""
    size, ticks = step.size, to_ticks(stamps) - origin_of(step)
    angles = ticks % size * (2 * np.pi / size)
    usual = (
        np.arctan2(*(np.bincount(series, f(angles), n_series) for f in (np.sin, np.cos))) * size / (2 * np.pi)
    )
    usual = np.rint(usual) if is_dates(stamps) else usual
    errors = _centred(ticks - usual[series], size)
    slots = np.rint((ticks - usual[series]) / size)
    is_near = np.abs(errors) <= tolerance * size
    collides = np.append(False, (series[1:] == series[:-1]) & (slots[1:] == slots[:-1]))
    earliest, latest = np.zeros((2, n_series))
    np.minimum.at(earliest, series[is_near], errors[is_near])
    np.maximum.at(latest, series[is_near], errors[is_near])
    counts = np.bincount(series, minlength=n_series)
    off_step = np.bincount(series[~is_near | collides], minlength=n_series)
    return Phases(np.where(counts > 0, usual, np.nan), earliest, latest, counts, off_step)


@dataclass(frozen=True)
class Clock:
    """A series reports at `origin + offset` and every `step` from there, give or take."""

    step: Step
    origin: float  # in ticks
    offsets: np.ndarray  # NaN for a series that keeps no such step
    is_resampled: bool

    @classmethod
    def of(cls, phases: Phases, step: Step, *, is_resampled: bool) -> Self | None:
        """The clock that fits the `phases`: one origin for all series if possible, and else an offset for each.

        None unless every reading gets a step of its own. Under `resample`, series that do not fit stay unmoved.
        """
        if phases.n_off_step.any() and not is_resampled:
            return None
        fits = (phases.n_off_step <= (1 - _NEARLY_ALL) * phases.n_readings) & (phases.n_readings > 0)
        if not fits.any():
            return None
        size, origin = step.size, origin_of(step)
        usual = np.where(fits, phases.usual, np.nan)
        lows, highs = usual + phases.earliest, usual + phases.latest
        is_about_zero = np.nanmin(lows) <= 0 <= np.nanmax(highs) or not is_resampled
        if np.nanmax(np.abs(usual)) <= _CLOCK_ERROR * size and is_about_zero:
            return cls(step, origin, usual * 0, is_resampled)
        # Unwrapped, so that series on both sides of the half step count as near each other.
        shift = (first := usual[fits][0]) + _centred(usual - first, size) - usual
        low, high = np.nanmax(lows + shift), np.nanmin(highs + shift)
        if low <= high:  # the stamps of every series lie around one point
            return cls(
                step,
                origin + _roundest(np.array([low]), np.array([high]), step)[0] % size,
                usual * 0,
                is_resampled,
            )
        offsets = np.where(np.abs(usual) <= _NEGLIGIBLE * size, 0, _roundest(lows, highs, step) % size)
        return cls(step, origin, offsets, is_resampled)

    @classmethod
    def resumed(
        cls, record: Mapping[str, Any], phases: Phases, keys: list[str], *, is_resampled: bool
    ) -> Self | None:
        """A store's clock, from its `record`, for a batch's series `keys`. None if a stamp lies too far from it."""
        step, origin, known = Step(*record["step"]), record["origin"], record["offsets"]
        own = phases.usual + origin_of(step) - origin
        guessed = np.where(np.abs(_centred(own, step.size)) <= _NEGLIGIBLE * step.size, 0, own % step.size)
        offsets = np.array([known.get(key, np.nan if known else 0) for key in keys], float)
        offsets = np.where(np.isnan(offsets), guessed, offsets)
        clock, errors = (
            cls(step, origin, offsets, is_resampled),
            np.nan_to_num(_centred(own - offsets, step.size)),
        )
        is_near = clock.are_near(errors + phases.earliest) & clock.are_near(errors + phases.latest)
        return clock if is_resampled or (is_near.all() and not phases.n_off_step.any()) else None

    def record(self, keys: Callable[[], list[str]]) -> dict[str, str]:
        """The attribute from which an append resumes."""
        offsets = {}
        if np.nan_to_num(self.offsets).any():
            offsets = {key: own for key, own in zip(keys(), self.offsets.tolist(), strict=True) if own == own}
        facts = {"step": [self.step.size, self.step.unit], "origin": float(self.origin), "offsets": offsets}
        return {CLOCK: json.dumps(facts)}

    def errors(self, series: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        """How late each stamp is, in ticks."""
        return _centred(to_ticks(stamps) - self.origin - self.offsets[series], self.step.size)

    def are_near(self, errors: np.ndarray) -> np.ndarray:
        return np.abs(errors) <= (_TOLERANCE + _CLOCK_ERROR) * self.step.size

    def snap(self, series: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        """The start of each reading's step. Under `resample`, early stamps only move up to the time that was meant."""
        ticks, size = to_ticks(stamps), self.step.size
        if self.is_resampled:
            errors = self.errors(series, stamps)
            snapped = ticks - np.where((errors < 0) & self.are_near(errors), errors, 0)
        else:
            snapped = (
                np.rint((ticks - self.origin - np.nan_to_num(self.offsets)[series]) / size) * size
                + self.origin
            )
        return np.rint(snapped).astype(np.int64).view(DATES) if is_dates(stamps) else snapped

    def __str__(self) -> str:
        own = ", each series at its own offset" * bool(np.nan_to_num(self.offsets).any())
        return f"stamps put on a step of {self.step}{own}"


def joined_records(stored: Mapping[str, Any] | None, arrived: str | None) -> dict[str, str]:
    """The attribute for a store that has taken a batch."""
    records = [record for record in (stored, json.loads(arrived or "null")) if record]
    offsets = {key: offset for record in records for key, offset in record["offsets"].items()}
    return {CLOCK: json.dumps({**records[0], "offsets": offsets})} if records else {}


def clock_key(series: Any, variable: str = "") -> str:
    """The key of a series, or of one of its variables, in the record of a clock."""
    return f"{series}/{variable}"


def may_jitter(exact_grid: Grid | None, readings_a_series: float, options: InputOptions) -> bool:
    """Whether to look for jitter. There is none if the stamps, as they are, fill most of their `exact_grid`."""
    if options.resample or options.stored_clock:
        return True
    # A batch for a store that has no clock is first read as consecutive, to see whether it fits as it is.
    is_trial = options.consecutive and options.stored_clock is not None
    return not is_trial and (exact_grid is None or readings_a_series <= 0.55 * len(exact_grid.labels))


def find_clock(
    sample: tuple[np.ndarray, np.ndarray],
    measure_all: Callable[[Step], Phases],
    keys: Callable[[], list[str]],
    exact_grid: Grid | None,
    options: InputOptions,
) -> Clock | None:
    """The clock by which to move the stamps, or None if they should stay as they are.

    `sample` has the series and stamps of some readings. `measure_all` gives the phases of all series for a step, and
    `keys` their names; both are called only when needed. `exact_grid` is that of the unmoved stamps, if any.
    """
    is_resampled, (series, stamps) = options.resample is not None, sample
    if options.hold and is_resampled:  # how long each value lasted is then what counts
        return None
    if record := options.stored_clock:
        return Clock.resumed(record, measure_all(Step(*record["step"])), keys(), is_resampled=is_resampled)
    ticks = to_ticks(stamps)
    if (step := _exact_step(series, stamps) or common_step(series, stamps)) is None:
        return None
    if np.abs(_centred(ticks - ticks[0], step.size)).max() <= 1e-6 * step.size:
        # The sample is exact. Only a finer grid, or none, shows that other series are not.
        if is_resampled or (exact_grid and exact_grid.step and exact_grid.step.size >= step.size):
            return None
    elif is_resampled and is_dates(stamps) and not (ticks % DAY).any():  # dates alone have no clock
        return None
    phases = measure_all(step)
    spread = np.nanmax(phases.usual + phases.latest) - np.nanmin(phases.usual + phases.earliest)
    return Clock.of(phases, step, is_resampled=is_resampled) if spread > 1e-6 * step.size else None


def _roundest(lows: np.ndarray, highs: np.ndarray, step: Step) -> np.ndarray:
    """The roundest time within each range, such as the full minute."""
    middles = found = (lows + highs) / 2
    lengths = _ROUND_LENGTHS if step.unit == "us" else 10.0 ** np.arange(9, -10, -1)
    for length in (*(length for length in lengths[::-1] if length < step.size), step.size):
        rounded = np.rint(middles / length) * length
        slack = 0.5 if step.unit == "us" else 1e-9 * step.size
        found = np.where((lows - slack <= rounded) & (rounded <= highs + slack), rounded, found)
    return found
