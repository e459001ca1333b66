"""Readings that last until the next, as historians log them: their mean over time, and how to recognise them."""

import numpy as np

from qcdstream.errors import Ambiguity, InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.series.angles import with_mean_directions
from qcdstream.sources.series.grid import run_starts
from qcdstream.timestep import to_ticks

_FEWEST_JUDGED = 30


def fill_held(
    plane: np.ndarray,
    series: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    longest: float,
    turns: np.ndarray | None = None,
) -> None:
    """Write to `plane` (series, step) the mean of each step over the time that readings cover.

    The readings are sorted by series and time, and a NaN among them ends the one before. `times`, `longest` and the
    `edges`, which are the start and the end of each step, are in ticks. `turns` is for each series.
    """
    starts, ends = edges
    following = np.append(np.where(series[1:] == series[:-1], times[1:], np.inf), np.inf)
    until = np.minimum(following, times + longest)
    firsts, lasts = ends.searchsorted(times, "right"), starts.searchsorted(until) - 1
    used = np.flatnonzero(np.isfinite(values) & (firsts <= lasts) & (until > times))
    if not len(used):
        return
    series, times, until, values, firsts, lasts = (
        a[used] for a in (series, times, until, values, firsts, lasts)
    )

    # The steps between a reading's first and last are its alone.
    counts = np.maximum(lasts - firsts - 1, 0)
    inner = np.arange(counts.sum()) + np.repeat(firsts + 1 - (np.cumsum(counts) - counts), counts)
    plane[np.repeat(series, counts), inner] = np.repeat(values, counts)

    # It shares those two with its neighbours. Taken in turns, the pieces stay in order of time.
    pieces = np.flatnonzero(np.column_stack([np.ones(len(used), bool), lasts > firsts]))
    reading, slots = pieces // 2, np.column_stack([firsts, lasts]).ravel()[pieces]
    weights = np.minimum(until[reading], ends[slots]) - np.maximum(times[reading], starts[slots])
    series, values = series[reading], values[reading]
    runs = run_starts(series, slots)
    means = np.add.reduceat(weights * values, runs) / np.add.reduceat(weights, runs)
    means = means.clip(np.minimum.reduceat(values, runs), np.maximum.reduceat(values, runs))
    if turns is not None:
        means = with_mean_directions(means, values, runs, turns[series[runs]], weights)
    plane[series[runs], slots[runs]] = means


def advise_hold(names: list[str], options: InputOptions, failure: InputError | None) -> InputError | None:
    """Suggest `hold` for the variables `names`, which look logged on change.

    If their irregular times caused the `failure` to find a grid, return a better error for it. Otherwise warn, and
    return the `failure` as it is.
    """
    if not (names := [name for name in names if name not in options.sum_variables]):
        return failure
    fact = f"{', '.join(map(repr, names[:4]))} seem{'s' * (len(names) == 1)} to be logged only when the value changes"
    remedy = "hold=True, or a longest duration such as hold='6h', so that each value lasts until the next"
    if failure is not None and not options.resample:
        step = getattr(failure, "trial", {}).get("resample", "1h")
        return Ambiguity(
            f"The times are irregular: {fact}. Give {remedy}, and resample, such as resample={step!r}, for the mean "
            "over time.",
            hold=True,
            resample=step,
        )
    harm = (
        "a mean of its reports is no mean over time"
        if options.resample
        else "the steps between reports are gaps"
    )
    warn(f"{fact}, so {harm}. Give {remedy}. If it does not, give hold=False.")
    return failure


def reports_on_change(series: np.ndarray, stamps: np.ndarray, values: np.ndarray) -> bool:
    """Whether at least a third of the series look logged only when their value changed. Readings are sorted."""
    present = np.isfinite(values)
    series, ticks, values = series[present], to_ticks(stamps[present]), values[present].astype(np.float64)
    cuts = run_starts(series)[1:]
    judged = [
        pair
        for pair in zip(np.split(ticks, cuts), np.split(values, cuts), strict=True)
        if len(pair[0]) > _FEWEST_JUDGED
    ]
    return bool(judged) and 3 * sum(_is_on_change(*pair) for pair in judged) >= len(judged)


def _quantiles(values: np.ndarray, *shares: float) -> list[float]:
    """For a few hundred values, a sort is many times quicker than `np.quantile`."""
    ordered = np.sort(values)
    return [ordered[int(share * len(ordered))] for share in shares]


def _is_on_change(ticks: np.ndarray, values: np.ndarray) -> bool:
    jumps, changes = np.diff(ticks).astype(float), np.abs(np.diff(values))
    short, usual, long, longest = _quantiles(jumps, 0.1, 0.5, 0.9, 0.95)
    if long < 2 * short or np.mean(np.abs(jumps - usual) < 0.1 * usual) > 0.7 or not changes.any():
        return False  # it reports by the clock
    # A deadband or a switch leaves no small changes, which a sensor that is polled always has.
    least, typical = _quantiles(changes, 0.03, 0.5)
    if least > 0.4 * typical:
        return True
    # Or how long a value lasts depends on the value, far beyond chance.
    weights = np.minimum(jumps, longest)
    weights, centred = weights / weights.mean() - 1, values[:-1] - values[:-1].mean()
    shift = abs(np.mean(weights * centred))
    return bool(shift > max(0.3, 5 * weights.std() / np.sqrt(len(weights))) * centred.std())
