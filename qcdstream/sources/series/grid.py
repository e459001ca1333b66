"""The regular time grid: inferring its step, finding a reading's place, and merging readings that share one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcdstream.errors import Ambiguity, InputError
from qcdstream.settings.input import TimeOptions
from qcdstream.sources.series.composites import composite_dates
from qcdstream.timestep import (
    DATES,
    DAY,
    ONE_DAY,
    ONE_MONTH,
    SECOND,
    Step,
    is_dates,
    parse_step,
    spell,
    to_months,
    to_ticks,
)

_MONDAY = 4 * DAY  # weeks are counted from the first Monday after the epoch
_LONGEST_SPARSE_GRID = 100_000
_SPARSEST = 50  # slots for each observed time, in a grid longer than that
_MONTH = 30.436875 * DAY
_GRAINS = (1000, SECOND, 60 * SECOND)  # to which inexact times may be rounded


@dataclass(frozen=True)
class Grid:
    """The time coordinate. `locate` gives the *slot* of each time, which is its index among the `labels`."""

    labels: np.ndarray
    step: Step | None
    locate: Callable[[np.ndarray], np.ndarray]
    spacing: str = "regular"  # or "consecutive", or "position" where the input has no times


def positions(length: int) -> Grid:
    """The grid of an input that has no times."""
    return Grid(np.arange(length), None, lambda stamps: stamps.astype(np.int64), "position")


def build_grid(observed: np.ndarray, options: TimeOptions) -> Grid:
    """The grid for the sorted distinct times `observed`.

    Its step is that of `resample`, or else the one on which all the times lie. With `consecutive`, the times
    themselves are the grid. Irregular times raise an `Ambiguity` that names those two options.
    """
    if options.resample is not None:
        step = parse_step(options.resample, "resample", dates=is_dates(observed))
        observed = np.unique(floor_to(observed, step))
        grid = _consecutive(observed, step) if options.consecutive else _regular(observed, step)
        return replace(grid, locate=lambda stamps: grid.locate(floor_to(stamps, step)))
    if options.consecutive:
        return _consecutive(observed, usual_step(observed))
    try:
        step, observed = infer_step(observed)
    except InputError:
        if (composites := composite_dates(observed)) is None:
            raise
        return Grid(composites[1], composites[0], composites[1].searchsorted)
    return _regular(observed, step)


def try_grid(observed: np.ndarray, options: TimeOptions) -> tuple[Grid | None, InputError | None]:
    """As `build_grid`, but returns the error: correcting the jitter of clocks may yet give the times a grid."""
    try:
        return build_grid(observed, options), None
    except InputError as error:
        return None, error


def with_steps_between(observed: np.ndarray, step: Step) -> np.ndarray:
    """The sorted times, and every `step` from the first of them to the last."""
    return np.union1d(observed, _regular(observed, step).labels)


def origin_of(step: Step) -> int:
    """The tick from which steps of a fixed length are counted."""
    return _MONDAY if step.unit == "us" and step.size % (7 * DAY) == 0 else 0


def floor_to(stamps: np.ndarray, step: Step) -> np.ndarray:
    """The start of the step that holds each time. Steps are the same whatever stretch is read."""
    if step.unit == "month":
        return (to_months(stamps) // step.size * step.size).astype("datetime64[M]").astype(DATES)
    if step.unit == "us":
        origin = origin_of(step)
        return ((to_ticks(stamps) - origin) // step.size * step.size + origin).view(DATES)
    return np.floor(stamps / step.size + 1e-9).astype(np.int64) * step.size


def _consecutive(observed: np.ndarray, step: Step) -> Grid:
    return Grid(observed, step, observed.searchsorted, "consecutive")


def _regular(observed: np.ndarray, step: Step) -> Grid:
    count = to_months if step.unit == "month" else to_ticks
    origin = count(observed)[0]

    def locate(stamps: np.ndarray) -> np.ndarray:
        ticks = count(stamps)
        if ticks.dtype.kind == "f" or isinstance(step.size, float):
            return np.rint((ticks - origin) / step.size).astype(np.int64)
        slots = ticks - (origin - step.size // 2)
        slots //= step.size
        return slots

    length = int(locate(observed[-1:])[0]) + 1
    if length > max(_LONGEST_SPARSE_GRID, _SPARSEST * len(observed)):
        jump = np.diff(observed).argmax()
        has_holes = np.median(np.diff(locate(observed))) <= 1  # but is regular between them
        raise Ambiguity(
            f"A grid with step {step} would have {length:,} times for only {len(observed):,} observed ones; "
            f"the longest jump is from {spell(observed[jump])} to {spell(observed[jump + 1])}. "
            "Give start and end, a longer resample, or consecutive=True.",
            **({"consecutive": True} if has_holes or not is_dates(observed) else {"resample": "1h"}),
        )
    labels = origin + np.arange(length) * step.size
    if step.unit == "month":
        labels = _days_of_months(labels.astype("datetime64[M]"), observed)
    elif step.unit == "us":
        labels = labels.view(DATES)
    if step.unit != "us":
        labels[locate(observed)] = observed
    return Grid(labels, step, locate)


def _days_of_months(months: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Label each month with the day that the observed months use."""
    into_month = (observed - observed.astype("datetime64[M]")).max()
    return np.minimum(months + into_month, (months + ONE_MONTH).astype(DATES) - ONE_DAY).astype(DATES)


def infer_step(observed: np.ndarray) -> tuple[Step, np.ndarray]:
    """The step on which all times lie, and the times, rounded if they are off it by a negligible amount."""
    if len(observed) == 1:
        return usual_step(observed), observed
    if step := _calendar_step(observed):
        return step, observed
    ticks = to_ticks(observed)
    unit = "us" if is_dates(observed) else "number"
    is_whole = ticks.dtype.kind != "f" or (ticks == np.rint(ticks)).all()
    if size := _whole_step(ticks.astype(np.int64)) if is_whole else _fractional_step(ticks):
        return Step(size, unit), observed
    # Loggers stamp a moment late, and times that were once floating-point numbers are inexact.
    for grain in _GRAINS if is_dates(observed) else ():
        rounded = np.unique((ticks + grain // 2) // grain * grain)
        if (size := _whole_step(rounded)) and size >= 10 * grain:
            return Step(size, unit), rounded.view(DATES)
    raise _irregular(observed)


def usual_step(observed: np.ndarray) -> Step:
    """The commonest interval between the times, whether or not all lie on it."""
    unit = "us" if is_dates(observed) else "number"
    if len(observed) == 1:
        return Step(DAY if is_dates(observed) else 1, unit)
    return _calendar_step(observed) or Step(_commonest(np.diff(to_ticks(observed))), unit)


def _commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()].item()


def _calendar_step(observed: np.ndarray) -> Step | None:
    """Months, quarters or years, whichever day of the month stands for them."""
    if not is_dates(observed) or (jumps := np.diff(to_ticks(observed))).min() < 27 * DAY:
        return None
    months = np.diff(to_months(observed))
    if months.min() < 1 or np.abs(jumps - months * _MONTH).max() > 4 * DAY:
        return None
    days = observed.astype("datetime64[D]")
    same_day = len(np.unique(days - observed.astype("datetime64[M]"))) == 1
    month_ends = (to_months(days + ONE_DAY) != to_months(days)).all()
    evenly_spaced = not (jumps % jumps.min()).any()  # as every four weeks is
    return Step(int(np.gcd.reduce(months)), "month") if same_day or month_ends or not evenly_spaced else None


def _whole_step(ticks: np.ndarray) -> int | None:
    """The greatest common divisor of the intervals, unless few equal it: one odd time must not halve the step."""
    jumps = np.diff(ticks)
    size = int(np.gcd.reduce(jumps))
    if size and (np.count_nonzero(jumps == size) * 4 >= len(jumps) or size == _commonest(jumps)):
        return size
    return None


def _fractional_step(ticks: np.ndarray) -> float | None:
    """The step of times that were rounded when printed, such as 0.033, 0.067, 0.1."""
    jumps = np.diff(ticks)
    jumps = jumps[jumps > 1e-12 * np.abs(ticks).max()]
    if not len(jumps):
        return None
    typical = np.quantile(jumps, 0.25, method="lower")
    typical = jumps[np.abs(jumps / typical - 1) < 0.25].mean()
    size = float((ticks[-1] - ticks[0]) / np.rint(jumps / typical).sum())
    slots = (ticks - ticks[0]) / size
    return size if np.abs(slots - np.rint(slots)).max() < 0.11 else None


def _irregular(observed: np.ndarray) -> InputError:
    step, ticks = usual_step(observed), to_ticks(observed)
    phases = (ticks - ticks[0]) % step.size
    odd = observed[phases != _commonest(phases)]
    if 0 < len(odd) < len(observed) / 2:
        cause, example = f"most are {step} apart, but {spell(odd[0])} is off that grid", str(step)
    else:
        cause = f"they begin {', '.join(map(spell, observed[:4]))}"
        example = "1h" if is_dates(observed) else "10"
    return Ambiguity(
        f"The times are irregular: {cause}. Give resample, such as resample={example!r}, to average the "
        "readings over equal steps, or consecutive=True to take the times as they come.",
        resample=example,
    )


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """Where any of the sorted `keys` changes."""
    changes = np.zeros(len(keys[0]), bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)
