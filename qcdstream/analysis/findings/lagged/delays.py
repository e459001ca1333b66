"""Tell a real delay between two events from a lag that merely repeats a cycle, or that chance made large.

Where a variable has a cycle, the profile rises and falls with the lag, and looks the same one period on. A lag's
*echoes* are the lags that lie whole periods from it. A *delay* is a narrow peak at one lag that its echoes lack.
"""

import numpy as np

from qcdstream.analysis.findings.lagged.periods import NEIGHBOUR
from qcdstream.analysis.nanstats import DEVIATIONS_PER_MAD

_BY_LAG = np.s_[:, None]  # lines a vector up with the axis of lags
_MOST_PAIRS = 100
_FEWEST_LAGS = 12  # from which a median says how far chance moves the profile
# A cycle's peak can be this many times as high at one turn as at the next, since weekends differ from weekdays.
_TALLER_THAN_ECHO = 2.5


def scatter_over_lags(differences: np.ndarray, lags: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The standard error of a difference between two profiles, as its scatter from lag to lag shows it.

    Members that share their ups and downs, as under one weather, also share their chance correlations. Those do not
    average out, and the spread among the members does not show them. But few lags hold a delay, so the median
    departure of a lag from its neighbours, or from its echo if that is less, measures chance alone.

    `differences` are (cluster, lag, variable, level, variable2, level2), and `periods` are as `periods_by_pair`
    gives them. The answer has one lag.
    """
    flat = differences.reshape(*differences.shape[:2], -1)
    inner = np.flatnonzero(_has_both_sides(lags))
    if len(inner) < _FEWEST_LAGS:
        return np.zeros_like(differences[:, :1])
    bends = flat - _neighbours(flat, lags, NEIGHBOUR)
    scatter = np.median(np.abs(bends[:, inner]), axis=1) / np.sqrt(1 + 1 / 2)
    periods = _by_pair(periods, differences.shape)
    for period in np.unique(periods[periods > 0]):
        at, is_listed = _positions(lags, lags + period)
        if len(early := np.flatnonzero(is_listed & (lags > 0))) >= _FEWEST_LAGS:
            from_echo = np.median(np.abs(flat[:, early] - flat[:, at[early]]), axis=1) / np.sqrt(2)
            scatter = np.where(periods == period, np.minimum(scatter, from_echo), scatter)
    return DEVIATIONS_PER_MAD * scatter.reshape(differences[:, :1].shape)


def classify_lags(
    differences: np.ndarray, noise: np.ndarray, lags: np.ndarray, periods: np.ndarray, *, uneven_turns: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Two masks over the `differences` between profiles: those that no cycle explains, and the delays.

    `noise` is how large a difference can be by chance. Of many pairs of events, only those that differ most, or most
    sharply, are looked into; where there is a cycle, it is taken to explain the others. `uneven_turns` allows for a
    cycle that differs from one turn to the next, at the price of missing some weak delays.
    """
    shape = differences.shape
    periods, is_of_one = (_by_pair(each, shape) for each in (periods, np.eye(len(periods), dtype=bool)))
    differences, noise = (each.reshape(*shape[:2], -1) for each in (differences, noise))
    pairs = np.arange(len(periods))
    if len(pairs) > 2 * _MOST_PAIRS:
        sizes = (np.abs(differences) / noise, np.abs(np.diff(differences[:, 1:], 2, axis=1)) / noise[:, 2:-1])
        pairs = np.union1d(*(np.argsort(-each.max(axis=(0, 1), initial=0))[:_MOST_PAIRS] for each in sizes))
    is_unexplained = np.broadcast_to((periods == 0) | (lags == 0)[_BY_LAG], differences.shape).copy()
    is_delay = np.zeros_like(is_unexplained)
    is_unexplained[..., pairs], is_delay[..., pairs] = _beyond_cycles(
        differences[..., pairs], noise[..., pairs], lags, periods[pairs], is_of_one[pairs], uneven_turns
    )
    return is_unexplained.reshape(shape), is_delay.reshape(shape)


def _by_pair(table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A table over (variable, variable2), repeated for each pair of events of a profile."""
    return np.broadcast_to(table[:, None, :, None], shape[2:]).ravel()


def _beyond_cycles(
    differences: np.ndarray,
    noise: np.ndarray,
    lags: np.ndarray,
    periods: np.ndarray,
    is_of_one: np.ndarray,
    uneven_turns: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The masks of `classify_lags`, along (cluster, lag, pair). `is_of_one` marks pairs of events in one variable.

    Where there is a cycle, a lag counts only if it is a delay, or if it is short and well above its echoes.
    """
    sizes, signs = np.abs(differences), np.sign(differences)
    is_delay = _prominence(differences, lags) > np.maximum(noise, sizes / 2)
    is_unexplained = np.ones(differences.shape, bool)
    bend = np.abs(differences - _neighbours(differences, lags, 1))
    height = _height_above_sides(differences, signs, lags, lags)
    for period in np.unique(periods[periods > 0]):
        exceeds_echoes, is_sharp = np.ones_like(is_unexplained), np.ones_like(is_unexplained)
        has_echo, is_short = np.zeros(len(lags), bool), (lags <= max(1, period // 8))[_BY_LAG]
        for shift in period * np.array([-2, -1, 1, 2]):
            at, is_listed = _positions(lags, lags + shift)
            if not is_listed.any():
                continue
            has_echo |= is_listed
            rest = np.where(is_listed[_BY_LAG], differences - differences[:, at], 0)
            exceeds_echoes &= ~is_listed[_BY_LAG] | (signs * rest > np.maximum(noise, sizes / 2))
            # A peak in `rest` may come from a dip at the echo, so the profile must bend and peak here, and not there.
            peaks_here = bend > bend[:, at]
            if uneven_turns:
                echo_height = np.maximum(_height_above_sides(differences, signs, lags, lags + shift), 0)
                peaks_here &= height > np.maximum(echo_height + noise, _TALLER_THAN_ECHO * echo_height)
            is_sharp &= ~is_listed[_BY_LAG] | (
                peaks_here & (signs * rest > 0) & (_prominence(rest, lags) > np.maximum(noise, sizes / 4))
            )
        is_sharp = np.where(has_echo[_BY_LAG], is_sharp, is_delay & _has_both_sides(lags)[_BY_LAG])
        # A cycle whose length wavers fades, so its first peak and trough exceed their echoes. Uneven, any peak may.
        turns = np.maximum(np.rint(lags / period), 1) * period if uneven_turns else period
        is_turn = (np.abs(lags - turns) <= max(1, period / 8)) | (
            np.abs(lags - period / 2) <= max(0.5, period / 16)
        )
        is_sharp &= ~(is_turn[_BY_LAG] & is_of_one)
        has_cycle = periods == period
        is_unexplained &= ~has_cycle | (lags == 0)[_BY_LAG] | (is_short & exceeds_echoes) | is_sharp
        is_delay = np.where(has_cycle, is_sharp, is_delay)
    return is_unexplained, is_delay & (lags > 0)[_BY_LAG]


def _prominence(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """How much further from 0 each value lies than those on either side. A side that is not listed counts as 0."""
    signs, sides = np.sign(values), []
    for shift in (-NEIGHBOUR, NEIGHBOUR):
        at, is_listed = _positions(lags, lags + shift)
        sides.append(is_listed[_BY_LAG] * signs * values[:, at])
    return np.abs(values) - np.maximum(*sides)


def _height_above_sides(
    values: np.ndarray, signs: np.ndarray, lags: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """For each lag, how far the value at its entry of `centres` lies beyond the mean of that one's sides.

    Only the sides that the lag itself has count, so that the last lag and its echo are measured alike.
    """
    total, count = np.zeros(values.shape), np.zeros(len(lags))
    for shift in (-NEIGHBOUR, NEIGHBOUR):
        at, is_listed = _positions(lags, centres + shift)
        is_listed &= _positions(lags, lags + shift)[1]
        total += is_listed[_BY_LAG] * values[:, at]
        count += is_listed
    return signs * (values[:, _positions(lags, centres)[0]] - total / np.maximum(count, 1)[_BY_LAG])


def _neighbours(values: np.ndarray, lags: np.ndarray, distance: int) -> np.ndarray:
    """The mean at the lags on either side, of those that are listed."""
    (before, has_before), (after, has_after) = (
        _positions(lags, lags + shift) for shift in (-distance, distance)
    )
    total = has_before[_BY_LAG] * values[:, before] + has_after[_BY_LAG] * values[:, after]
    return total / (1 + (has_before & has_after))[_BY_LAG]


def _has_both_sides(lags: np.ndarray) -> np.ndarray:
    return _positions(lags, lags - NEIGHBOUR)[1] & _positions(lags, lags + NEIGHBOUR)[1]


def _positions(lags: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted lag stands, and whether it is there. Lag 0 is unlike the others, and never counts."""
    at = np.minimum(np.searchsorted(lags, wanted), len(lags) - 1)
    return at, (lags[at] == wanted) & (wanted > 0)
