"""Readings to the values of steps: their mean, their sum, or the mean over time of values that are held."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.series.angles import mean_direction, with_mean_directions
from qcdstream.sources.series.flat_runs import in_long_runs
from qcdstream.sources.series.grid import Grid, run_starts
from qcdstream.sources.series.hold import fill_held
from qcdstream.sources.series.time_range import length_in_ticks, longest_hold
from qcdstream.timestep import DATES, is_dates, to_months, to_ticks

BEFORE_THE_GRID = -1  # the slot of a reading that matters only because it is held into the first step


@dataclass(frozen=True)
class BinningRule:
    """What the options say of one variable."""

    is_summed: bool = False
    stuck_after: float | None = None
    counts_readings: bool = False  # or else `stuck_after` is in ticks

    def without_stuck(self, series: np.ndarray, stamps: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.stuck_after is None:
            return values
        times = None if self.counts_readings else to_ticks(stamps)
        return np.where(in_long_runs(series, times, values, self.stuck_after), np.nan, values)


def rules_for(
    names: Sequence[str], options: InputOptions, dates: bool, find: Callable[[str, str], int]
) -> list[BinningRule]:
    """A rule for each variable in `names`. `find(name, option)` gives the index of one that an option names."""
    rules = [BinningRule()] * len(names)
    if options.sum_variables and not options.resample:
        raise InputError("sum_variables says how resample joins readings. Give resample too, such as '1h'.")
    for name in options.sum_variables:
        rules[find(name, "sum_variables")] = BinningRule(is_summed=True)
    for text in sorted(options.stuck_after, key=lambda text: "=" in text):
        name, _, length = text.rpartition("=")
        counts = bool(re.fullmatch(r"\s*\d+\s*", length))
        if counts and int(length) < 2:
            raise InputError(f"Invalid stuck_after={text!r}: a run has at least 2 readings.")
        least = int(length) if counts else length_in_ticks(length, "stuck_after", dates)
        for at in [find(name.strip(), "stuck_after")] if name else range(len(names)):
            rules[at] = replace(rules[at], stuck_after=least, counts_readings=counts)
    return rules


@dataclass(frozen=True)
class Binning:
    """How the readings of each variable become one value a step."""

    rules: Sequence[BinningRule]
    hold: float | None  # the longest, in ticks
    is_resampled: bool
    edges: tuple[np.ndarray, np.ndarray] | None  # the start and end of each step, where values are held

    @classmethod
    def of(cls, rules: Sequence[BinningRule], grid: Grid, options: InputOptions) -> Self:
        hold = longest_hold(options, is_dates(grid.labels))
        return cls(rules, hold, options.resample is not None, _edges(grid) if hold else None)

    @property
    def needs_whole_series(self) -> bool:
        """Whether a step's value may depend on readings outside it."""
        return self.hold is not None or any(rule.stuck_after for rule in self.rules)

    def fill(
        self,
        plane: np.ndarray,
        variable: int,
        readings: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        turns: np.ndarray | None,
        ends_hold: np.ndarray | None = None,
    ) -> None:
        """Write one variable to `plane` (series, step).

        `readings` are four arrays: series, stamps, slots on the grid, and values. They are sorted by series and
        stamp, without repeats. `turns` is each series' `full_turn`, or 0. Where values are held, a NaN is passed over
        unless `ends_hold` marks it as the end of the value before.
        """
        series, stamps, slots, given = readings
        rule = self.rules[variable]
        values = rule.without_stuck(series, stamps, given)
        if self.hold is not None and self.edges is not None:
            times = to_ticks(stamps).astype(np.float64)
            if not self.is_resampled:  # a reading then stands for its whole step
                times = np.where(slots == BEFORE_THE_GRID, times, self.edges[0][slots])
            counts = ~np.isnan(given) if ends_hold is None else ~np.isnan(given) | ends_hold
            # An amount is not held. For as long as it would be, no report means that there was none.
            held = np.where(np.isnan(values), values, 0) if rule.is_summed else values
            fill_held(plane, series[counts], times[counts], held[counts], self.edges, self.hold, turns)
            if not rule.is_summed:
                return
            inside = (slots != BEFORE_THE_GRID) & ~np.isnan(values)
            series, slots, values = series[inside], slots[inside], values[inside]
        starts = run_starts(series, slots)
        if self.is_resampled and len(starts):
            values = merged(
                values, starts, "sum" if rule.is_summed else "mean", None if turns is None else turns[series]
            )
        elif len(starts) < len(values):
            values = values[starts]
        plane[series[starts], slots[starts]] = values


def merge_runs(values: np.ndarray, starts: np.ndarray, how: str, turn: float | None = None) -> np.ndarray:
    """Reduce each run along the last axis to the mean, sum, first or last of its readings, skipping gaps.

    `turn` is the `full_turn` of a variable that is a direction.
    """
    if how == "mean" and turn:
        return mean_direction(values, starts, turn)
    present = ~np.isnan(values)
    if how in ("mean", "sum"):
        totals = np.add.reduceat(np.where(present, values, 0), starts, axis=-1, dtype=np.float64)
        counts = np.add.reduceat(present, starts, axis=-1, dtype=np.int64)
        if how == "sum":
            return np.where(counts > 0, totals, np.nan).astype(values.dtype)
        with np.errstate(invalid="ignore"):
            means, firsts = (totals / counts).astype(values.dtype), values[..., starts]
            # Rounding must not make a stuck sensor's means differ.
            is_constant = np.isfinite(means) & (np.abs(means - firsts) <= 1e-13 * np.abs(means))
        return np.where(is_constant, firsts, means)
    length = values.shape[-1]
    pick, neutral = (np.minimum, length) if how == "first" else (np.maximum, -1)
    chosen = pick.reduceat(np.where(present, np.arange(length), neutral), starts, axis=-1)
    return np.where(chosen == neutral, np.nan, np.take_along_axis(values, chosen % length, axis=-1))


def merged(values: np.ndarray, starts: np.ndarray, how: str, turns: np.ndarray | None) -> np.ndarray:
    """As `merge_runs`, but `turns` gives each reading a full turn of its own, or 0."""
    found = merge_runs(values, starts, how)
    return (
        found
        if turns is None or how != "mean"
        else with_mean_directions(found, values, starts, turns[starts])
    )


def _edges(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    starts = to_ticks(grid.labels).astype(np.float64)
    if grid.step is not None and grid.step.unit == "month":
        first, after = (
            (to_months(grid.labels) + n).astype("datetime64[M]").astype(DATES) for n in (0, grid.step.size)
        )
        ends = starts + to_ticks(after) - to_ticks(first)
    else:
        ends = starts + (1 if grid.step is None else grid.step.size)
    return starts, np.minimum(ends, np.append(starts[1:], np.inf))
