"""Which lags are worth telling, and which merely echo a cycle."""

import numpy as np

from qcdstream.analysis.findings.lagged.cycles import NEIGHBOUR

_BY_LAG = np.s_[:, None]
_MOST_PAIRS = 100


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
        has_sides = _positions(lags, lags - NEIGHBOUR)[1] & _positions(lags, lags + NEIGHBOUR)[1]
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
    for shift in (-NEIGHBOUR, NEIGHBOUR):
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
