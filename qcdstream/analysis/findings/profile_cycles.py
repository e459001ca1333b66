"""Cycles in the clusters' lagged covariances, and the lags that merely echo them.

A daily cycle makes every lag look like a link, so the cycle is told once and its echoes are not.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.wording import duration, rivals, step_length
from qcdstream.timestep import DAY

_FAINTEST = 0.04  # in correlation
_STRONG = 0.25
_SHORTEST_PERIOD = 3
_NAMED = {"daily": DAY, "weekly": 7 * DAY, "yearly": 365.25 * DAY}
_BY_LAG = np.s_[:, None]
_MOST_PAIRS = 100
_NEIGHBOUR = 2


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
    """The size and the period of the cycle that an autocorrelation shows, if any."""
    at = {lag: value for lag, value in zip(lags.tolist(), curve.tolist(), strict=True) if value == value}
    heights = {}
    for lag, value in at.items():
        if lag < _SHORTEST_PERIOD or (lag - 1 not in at and lag not in known):
            continue
        trough = min(at.get(earlier, np.inf) for earlier in range(1, lag))
        is_peak = value >= at.get(lag - 1, -1) and value >= at.get(lag + 1, -1 if lag in known else 1)
        if not is_peak or value <= 0 or (height := (value - trough) / 2) < _FAINTEST:
            continue
        # An echo after a fixed delay is one sharp peak. A cycle comes round again, or at least rises gradually.
        if 2 * lag in at:
            again = max(at.get(2 * lag + shift, -1) for shift in (-1, 0, 1))
            comes_round = (again - min(at.get(each, 1) for each in range(lag, 2 * lag))) / 2 >= 0.6 * height
        else:
            comes_round = at.get(lag - _NEIGHBOUR, value) - trough >= height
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


def telling_lags(
    differences: np.ndarray, noise: np.ndarray, lags: np.ndarray, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two masks over the differences between profiles: not explained by a cycle, and a delay (a peak at one lag).

    `noise` is how large one can be by chance. Of many pairs of events, only those that differ most, or most
    sharply, are looked into; where there is a cycle, the others are taken for echoes.
    """
    shape, n_variables = differences.shape, len(periods)
    periods, is_own = (
        np.broadcast_to(each[:, None, :, None], shape[2:]).ravel()
        for each in (periods, np.eye(n_variables, dtype=bool))
    )
    differences, noise = (each.reshape(*shape[:2], -1) for each in (differences, noise))
    pairs = np.arange(len(periods))
    if len(pairs) > 2 * _MOST_PAIRS:
        sizes = (np.abs(differences) / noise, np.abs(np.diff(differences[:, 1:], 2, axis=1)) / noise[:, 2:-1])
        pairs = np.union1d(*(np.argsort(-each.max(axis=(0, 1), initial=0))[:_MOST_PAIRS] for each in sizes))
    is_telling = np.broadcast_to((periods == 0) | (lags == 0)[_BY_LAG], differences.shape).copy()
    is_delay = np.zeros_like(is_telling)
    is_telling[..., pairs], is_delay[..., pairs] = _beyond_echoes(
        differences[..., pairs], noise[..., pairs], lags, periods[pairs], is_own[pairs]
    )
    return is_telling.reshape(shape), is_delay.reshape(shape)


def _beyond_echoes(
    differences: np.ndarray, noise: np.ndarray, lags: np.ndarray, periods: np.ndarray, is_of_one: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masks of `telling_lags`, along (cluster, lag, pair). `is_of_one` marks pairs of events in one variable.

    An echo comes again a period on, and what is left of it varies smoothly with the lag. So where there is a cycle,
    a lag must exceed its echoes, and be short or a delay.
    """
    sizes, signs = np.abs(differences), np.sign(differences)
    is_delay = _stands_out(differences, lags) > np.maximum(noise, sizes / 2)
    is_telling = np.ones(differences.shape, bool)
    for period in np.unique(periods[periods > 0]):
        is_fresh, is_sharp = np.ones_like(is_telling), np.ones_like(is_telling)
        bend, has_echo = differences - _neighbours(differences, lags, 1), np.zeros(len(lags), bool)
        for shift in period * np.array([-2, -1, 1, 2]):
            at, is_listed = _positions(lags, lags + shift)
            if not is_listed.any():
                continue
            has_echo |= is_listed
            rest = np.where(is_listed[_BY_LAG], differences - differences[:, at], 0)
            is_fresh &= ~is_listed[_BY_LAG] | (signs * rest > np.maximum(noise, sizes / 2))
            # A delay also leaves its mirror image in what is left a period away, where the profile does not bend.
            is_own = (signs * rest > 0) & (np.abs(bend) > np.abs(bend[:, at]))
            is_sharp &= ~is_listed[_BY_LAG] | (
                is_own & (_stands_out(rest, lags) > np.maximum(noise, sizes / 4))
            )
        has_sides = _positions(lags, lags - _NEIGHBOUR)[1] & _positions(lags, lags + _NEIGHBOUR)[1]
        is_sharp = np.where(has_echo[_BY_LAG], is_sharp, is_delay & has_sides[_BY_LAG])
        # A cycle whose length wavers fades from one turn to the next, so its first peak and trough exceed their echoes.
        is_turn = (np.abs(lags - period) <= max(1, period / 8)) | (
            np.abs(lags - period / 2) <= max(0.5, period / 16)
        )
        is_sharp &= ~(is_turn[_BY_LAG] & is_of_one)
        is_short = (lags <= max(1, period // 8))[_BY_LAG]
        has_cycle = periods == period
        is_telling &= ~has_cycle | (lags == 0)[_BY_LAG] | (is_short & is_fresh) | is_sharp
        is_delay = np.where(has_cycle, is_sharp, is_delay)
    return is_telling, is_delay & (lags > 0)[_BY_LAG]


def _stands_out(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """How much further from 0 each lies than those at the lags on either side."""
    signs, sides = np.sign(values), []
    for shift in (-_NEIGHBOUR, _NEIGHBOUR):
        at, is_listed = _positions(lags, lags + shift)
        sides.append(is_listed[_BY_LAG] * signs * values[:, at])
    return np.abs(values) - np.maximum(*sides)


def _neighbours(values: np.ndarray, lags: np.ndarray, distance: int) -> np.ndarray:
    """The mean at the lags on either side, of those that are listed."""
    (before, has_before), (after, has_after) = (
        _positions(lags, lags + shift) for shift in (-distance, distance)
    )
    total = has_before[_BY_LAG] * values[:, before] + has_after[_BY_LAG] * values[:, after]
    return total / (1 + (has_before & has_after))[_BY_LAG]


def _positions(lags: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted lag stands, and whether it is there. Lag 0 is unlike the others, and never counts."""
    at = np.minimum(np.searchsorted(lags, wanted), len(lags) - 1)
    return at, (lags[at] == wanted) & (wanted > 0)


def cycle_findings(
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
        others = rivals(numbers, np.flatnonzero(is_clear & ((gaps > 0) == (above >= below))))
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
            tag if len(subjects) == 1 else f"{tag} in {subject}",
            float(max(above, below) / (len(gaps) - 1)) ** 2,
        )
