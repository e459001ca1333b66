"""The grid of a source of tables, and the way from each reading's stamp to its place on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qcdstream.sources.series.binning import BEFORE_THE_GRID
from qcdstream.sources.series.clocks import Clock, Phases, clock_key, find_clock, may_jitter, measure_phases
from qcdstream.sources.series.grid import Grid, build_grid, floor_to, try_grid, with_steps_between
from qcdstream.sources.series.hold import advise_hold, reports_on_change
from qcdstream.sources.series.time_range import TimeRange, nothing_inside, times_on_grid, without_strays
from qcdstream.sources.tables.by_series import Column, SeriesPass, SeriesReader, joined
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.scan import Scan
from qcdstream.sources.tables.sort import Readings, Tile, as_readings
from qcdstream.timestep import DAY, Step, is_dates


@dataclass(frozen=True)
class TimeAxis:
    grid: Grid
    kept: TimeRange = field(default_factory=TimeRange)  # closed where stray times are left out
    skipped: np.ndarray | None = None  # times off the grid, at which nothing was measured
    clock: Clock | None = None  # with the offsets of all the series, for one variable after the other
    held_until: Any = None  # earlier readings count only by being held into the grid

    def without_others(self, part: Readings | Tile) -> Readings | Tile:
        if self.kept.is_open and self.skipped is None:
            return part
        readings = as_readings(part)
        if not self.kept.is_open:
            readings = readings.take(self.kept.holds(readings.stamps))
        return readings if self.skipped is None else readings.take(~np.isin(readings.stamps, self.skipped))

    def slots(self, stamps: np.ndarray) -> np.ndarray:
        slots = self.grid.locate(stamps)
        return (
            slots if self.held_until is None else np.where(stamps < self.held_until, BEFORE_THE_GRID, slots)
        )


def kept_times(scan: Scan) -> tuple[np.ndarray, TimeRange]:
    """The distinct times without strays, and the range that holds them."""
    observed = scan.summary.inventory.times.sorted()
    body = observed if scan.evidence.times is None else without_strays(observed, scan.window)
    if len(body) == len(observed):
        return body, TimeRange()
    return body, TimeRange(
        body[0], body[-1] if scan.resample is None else _end_of_step(body[-1:], scan.resample)
    )


def find_time_axis(
    scan: Scan, body: np.ndarray, readings: SeriesPass, sample: Callable[[], list[Column]], names: list[str]
) -> TimeAxis:
    """`names` are those of the variables."""
    options, kept = scan.tables.options, readings.kept
    until = scan.window.held_until
    if not len(shown := times_on_grid(body, scan.window, options)):
        raise nothing_inside(options, body)
    if scan.evidence.times is None:
        return TimeAxis(replace(build_grid(shown, options), step=None, spacing="position"), held_until=until)
    plain, failure = try_grid(_to_fill(scan, shown), options)
    most_filled = max(scan.summary.inventory.counts[key].filled for key in readings.variables)
    if may_jitter(plain, most_filled / len(readings.sizes), options):
        if clock := _find_clock(scan, readings, sample(), names, plain):
            times = DistinctTimes()
            for part in readings.over_all(
                "Placing the times", _snapped_times, clock, scan.window, scan.resample
            ):
                times.add(part)
            if times and len(shown := times_on_grid(times.sorted(), scan.window, options)):
                return TimeAxis(
                    build_grid(_to_fill(scan, shown), options), kept, clock=clock, held_until=until
                )
        if options.hold is None:
            on_change = [
                name for name, column in zip(names, sample(), strict=True) if reports_on_change(*column)
            ]
            failure = advise_hold(on_change, options, failure)
    if plain is not None:
        return TimeAxis(plain, kept, held_until=until)
    assert failure is not None
    # Rows that hold nothing need no place on the grid.
    filled = np.intersect1d(
        shown, np.concatenate([shown[:0], *readings.over_all("Placing the times", _filled_times)])
    )
    has_blanks = not scan.resample and 0 < len(filled) < len(shown)
    if has_blanks and (grid := try_grid(_to_fill(scan, filled), options)[0]):
        return TimeAxis(grid, kept, np.setdiff1d(shown, filled), held_until=until)
    raise failure


def _to_fill(scan: Scan, times: np.ndarray) -> np.ndarray:
    """Values that are held on from a store fill each of its steps, however few of them a batch has."""
    if scan.tables.prior and (step := scan.tables.prior.step):
        return with_steps_between(np.union1d(times, [scan.window.held_until]), step)
    return times


def _find_clock(
    scan: Scan, readings: SeriesPass, sample: list[Column], names: list[str], plain: Grid | None
) -> Clock | None:
    """Each variable of each series may have a clock of its own."""
    stride = max(int(series.max(initial=0)) for series, _, _ in sample) + 1
    series, stamps, _ = joined([(own + at * stride, *rest) for at, (own, *rest) in enumerate(sample)])  # type: ignore[misc]

    def measure_all(step: Step) -> Phases:
        parts = readings.over_all("Measuring the clocks", _measured, step)
        return Phases.join([part[at] for at in range(len(names)) for part in parts])

    def keys() -> list[str]:
        ids = scan.summary.ids.names()
        return [clock_key(own, name) for name in names for own in ids]

    return find_clock((series, stamps), measure_all, keys, plain, scan.tables.options)


def _measured(span: tuple[int, int], reader: SeriesReader, step: Step) -> list[Phases]:
    return [
        measure_phases(series, stamps, step, span[1] - span[0]) for series, stamps, _ in reader.columns(*span)
    ]


def _snapped_times(
    span: tuple[int, int], reader: SeriesReader, clock: Clock, window: TimeRange, resample: Step | None
) -> np.ndarray:
    times, n_series = DistinctTimes(), len(clock.offsets) // len(reader.variables)
    for at, (series, stamps, _) in enumerate(reader.columns(*span)):
        if len(series):
            snapped = clock.snap(series + span[0] + at * n_series, stamps)
            snapped = snapped[TimeRange(last=window.last).holds(snapped)]
            times.add(floor_to(snapped, resample) if resample else snapped)
    return times.sorted() if times else np.zeros(0)


def _filled_times(span: tuple[int, int], reader: SeriesReader) -> np.ndarray:
    return np.unique(joined(list(reader.columns(*span)))[1])


def _end_of_step(start: np.ndarray, step: Step) -> Any:
    if not is_dates(start):
        return start[0] + step.size * (1 - 1e-6)
    beyond = np.timedelta64(int(step.size) * (31 * DAY if step.unit == "month" else 1), "us")
    return floor_to(start + beyond, step)[0] - np.timedelta64(1, "us")
