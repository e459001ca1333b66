"""Find the period of each variable's cycle in the profiles, and tell in which clusters it is stronger or weaker."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qcdstream.analysis.display import YEAR, cluster_list, duration, step_length
from qcdstream.analysis.findings.finding import Finding, Tag
from qcdstream.timestep import DAY

_FAINTEST = 0.04  # in correlation
_STRONG = 0.25
_SHORTEST_PERIOD = 3
_NAMED = {"daily": DAY, "weekly": 7 * DAY, "yearly": YEAR}
NEIGHBOUR = 2  # a peak is compared with the lags this far to either side, as the next ones are part of it


@dataclass(frozen=True)
class Cycle:
    """One variable's cycle in each cluster that has it."""

    variable: int
    period: int  # in steps
    peak: int | None  # positions among the lags; the peak may lie beyond the longest
    trough: np.ndarray  # for each cluster
    sizes: np.ndarray  # for each cluster: half the fall in autocorrelation from the peak to the trough


def find_cycles(correlations: np.ndarray, lags: np.ndarray, time_step: str | None) -> list[Cycle]:
    """The cycles that any cluster's autocorrelation shows, with their size in every cluster.

    `correlations` is a profile, as (cluster, lag, variable, level, variable2, level2).
    """
    own = np.einsum("chvlvl->vchl", correlations)
    step = step_length(time_step)
    known = [round(length / step) for length in _NAMED.values() if length > 2.5 * step] if step else []
    curves = own.mean(axis=-1)
    seen = [
        (*found, variable)
        for variable, by_cluster in enumerate(curves)
        for curve in by_cluster
        if (found := _period(curve, lags, known))
    ]
    # A faint cycle's peak may be a step off, so it takes the period of a stronger one that is near.
    chosen: dict[tuple[int, int], None] = {}
    for _, period, variable in sorted(seen, reverse=True):
        chosen[variable, next((other for _, other in chosen if abs(period / other - 1) <= 0.15), period)] = (
            None
        )
    return [_measured(variable, period, curves[variable], lags) for variable, period in chosen]


def _period(curve: np.ndarray, lags: np.ndarray, known: list[int]) -> tuple[float, int] | None:
    """The size and the period of the cycle that an autocorrelation shows, if any. `known` are the calendar's."""
    at = {lag: value for lag, value in zip(lags.tolist(), curve.tolist(), strict=True) if value == value}
    heights = {}
    for lag, value in at.items():
        if lag < _SHORTEST_PERIOD or (lag - 1 not in at and lag not in known):
            continue
        trough = min(at.get(earlier, np.inf) for earlier in range(1, lag))
        is_peak = value >= at.get(lag - 1, -1) and value >= at.get(lag + 1, -1 if lag in known else 1)
        if not is_peak or value <= 0 or (height := (value - trough) / 2) < _FAINTEST:
            continue
        # A fixed delay is one sharp peak. A cycle comes round again, or at least rises gradually.
        if 2 * lag in at:
            again = max(at.get(2 * lag + shift, -1) for shift in (-1, 0, 1))
            comes_round = (again - min(at.get(each, 1) for each in range(lag, 2 * lag))) / 2 >= 0.6 * height
        else:
            comes_round = at.get(lag - NEIGHBOUR, value) - trough >= height
        if comes_round:
            heights[lag] = height
    if heights:
        period = next(lag for lag, height in heights.items() if height >= 0.6 * max(heights.values()))
        # Two peaks a day are still a daily cycle.
        whole = [
            each for each in known if each in heights and abs(each / period - round(each / period)) < 0.15
        ]
        near = [each for each in known if abs(period / each - 1) < 0.06]
        return heights[period], [*whole, *near, period][0]
    # Lags that reach only half of a day, say, show it as a correlation that sinks below 0 there.
    for period in known:
        if period > lags.max() and at.get(period // 2, 0) < -2 * _FAINTEST:
            return -at[period // 2], period
    return None


def _measured(variable: int, period: int, curves: np.ndarray, lags: np.ndarray) -> Cycle:
    """The size of the cycle in each cluster. `curves` are the autocorrelations, as (cluster, lag)."""
    clusters = np.arange(len(curves))
    if period not in lags:
        trough = np.full(len(curves), np.abs(lags - period // 2).argmin())
        return Cycle(variable, period, None, trough, np.maximum(-curves[clusters, trough], 0))
    peak = int(np.searchsorted(lags, period))
    trough = 1 + np.nan_to_num(curves[:, 1 : peak + 1], nan=1).argmin(axis=1)
    return Cycle(variable, period, peak, trough, (curves[:, peak] - curves[clusters, trough]) / 2)


def periods_by_pair(cycles: list[Cycle], n_variables: int) -> np.ndarray:
    """(variable, variable2): the period of a cycle that either has, or 0."""
    own = np.zeros(n_variables, int)
    for cycle in sorted(cycles, key=lambda cycle: np.nan_to_num(cycle.sizes).max()):
        own[cycle.variable] = cycle.period
    return np.where(own[:, None] > 0, own[:, None], own)


def period_findings(
    result: xr.Dataset, cycles: list[Cycle], spreads: np.ndarray, cluster: int, subjects: list[str]
) -> Iterator[Finding]:
    """A finding for each cycle that is stronger or weaker in this cluster than in others.

    `spreads` are the members' standard deviations about the profile, as correlations.
    """
    time_step, numbers = result.attrs.get("time_step"), result["cluster"].values
    members = np.maximum(result["profile_size"].values, 1)
    for cycle in cycles:
        own = np.nan_to_num(
            np.einsum("chll->chl", spreads[:, :, cycle.variable, :, cycle.variable]).mean(axis=-1)
        )
        spread = own[np.arange(len(own)), cycle.trough]
        spread = spread if cycle.peak is None else (spread + own[:, cycle.peak]) / 2
        deviation = np.sqrt(np.maximum((spread[cluster] ** 2 + spread**2) / 2, 1 / result.attrs["n_steps"]))
        gaps = np.nan_to_num(cycle.sizes[cluster] - cycle.sizes)
        chance = 3.3 * deviation * np.sqrt(1 / members[cluster] + 1 / members)
        is_clear = np.abs(gaps) > np.maximum(np.maximum(chance, deviation), _FAINTEST)
        above, below = (
            np.sqrt(np.maximum(is_clear * (sign * gaps - deviation), 0)).sum() for sign in (1, -1)
        )
        if not max(above, below):
            continue
        step = step_length(time_step) or 0
        names = [name for name, length in _NAMED.items() if abs(cycle.period * step / length - 1) < 0.06]
        noun = f"{names[0]} cycle" if names else f"cycle of {duration(cycle.period, time_step)}"
        others = cluster_list(numbers, np.flatnonzero(is_clear & ((gaps > 0) == (above >= below))))
        size, subject = cycle.sizes[cluster], subjects[cycle.variable]
        if above >= below:
            tag = f"{'strong' if size >= _STRONG else 'clearer'} {noun}"
            story = (
                f"a strong {noun} in {subject}, stronger than"
                if size >= _STRONG
                else f"a clearer {noun} in {subject} than"
            )
        elif size < _FAINTEST / 2:
            tag, story = f"no {noun}", f"next to no {noun} in {subject}, unlike"
        else:
            tag, story = f"weaker {noun}", f"a weaker {noun} in {subject} than"
        yield Finding(
            f"cycle of {cycle.period}",
            "dynamics",
            (cycle.variable,),
            f"Has {story} {others}.",
            Tag(tag if len(subjects) == 1 else f"{tag} in {subject}"),
            float(max(above, below) / (len(gaps) - 1)) ** 2,
        )
