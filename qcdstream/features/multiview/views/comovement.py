"""Which series rise and fall together: the curve itself, and its changes, at moments that all series share."""

from functools import cached_property

import numpy as np

from qcdstream.features.multiview.batch import FIRST_HALF, WHOLE, Batch, stretch_count
from qcdstream.features.multiview.view import Part

_ALL_MOMENTS, _FEWEST_MOMENTS, _MOST_MOMENTS = 4096, 128, 2048
_FEWEST_COMMON_STEPS = 8
_FURTHEST = 3  # deviations
_RESOLUTION = 127 // _FURTHEST
_GAP = np.iinfo(np.int8).min
_GOLDEN = (np.sqrt(5) - 1) / 2


def shared_moments(times: np.ndarray, n_variables: int) -> np.ndarray:
    """One time in each of some equal spans, at a place that varies, or it might always be the same hour."""
    count = min(len(times), int(np.clip(_ALL_MOMENTS // n_variables, _FEWEST_MOMENTS, _MOST_MOMENTS)))
    starts = np.arange(count + 1) * len(times) // count
    return times[starts[:-1] + (np.arange(count) * _GOLDEN % 1 * np.diff(starts)).astype(np.int64)]


class Curve(Part):
    """The standardised values."""

    view, name = "comovement", "curve"
    importance = 1.25  # the other views have more near relatives
    stored_as = np.int8

    @property
    def per_variable(self) -> int:
        return len(self.layout.moments)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (self.width,)

    @cached_property
    def _steps(self) -> np.ndarray:
        """The step at each moment, or -1. All are -1 where these series are mostly of another period."""
        moments, times = self.layout.moments, self.timeline.times
        steps = self.timeline.find(moments)
        if (steps >= 0).any() and np.mean((times >= moments[0]) & (times <= moments[-1])) < 0.5:
            steps[:] = -1
        return steps

    @property
    def applies(self) -> bool:
        return bool(np.count_nonzero(self._steps >= 0) >= _FEWEST_COMMON_STEPS)

    def values(self, batch: Batch) -> np.ndarray:
        return batch.standard.take(self._steps, axis=2)

    def measure(self, batch: Batch) -> np.ndarray:
        values = self.values(batch)
        values[..., (self._steps < 0) | (not self.applies)] = np.nan
        np.clip(values, -_FURTHEST, _FURTHEST, out=values)
        values *= _RESOLUTION
        return np.fmax(np.rint(values, out=values), _GAP, out=values)  # fmax turns NaN into the bound

    @cached_property
    def _in_first_half(self) -> np.ndarray:
        stretches = np.arange(self.per_variable) * stretch_count(self.layout.length) // self.per_variable
        return np.tile(stretches % 2 == 0, self.layout.n_variables)

    def features(self, stored: np.ndarray, half: int, units: np.ndarray) -> np.ndarray:
        rows = stored * np.float32(1 / _RESOLUTION)
        if stored.min(initial=0) == _GAP:
            rows[stored == _GAP] = np.nan
        if half != WHOLE:
            rows[:, self._in_first_half != (half == FIRST_HALF)] = np.nan
        return rows

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.ones(self.width)

    def contrast(self, stored: np.ndarray, units: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
        """Each moment is in one half only, where it stands for twice as many."""
        rows = self.features(stored, WHOLE, units)
        rows -= 0 if mean is None else mean
        rows *= np.where(self._in_first_half, np.float32(1), np.float32(-1))
        return rows


class Shocks(Curve):
    """The changes from the step before. They show shared weather or news where the curve shows mostly the season."""

    name = "shocks"
    importance = 0.7

    def values(self, batch: Batch) -> np.ndarray:
        changes = batch.standard.take(self._steps, axis=2)
        changes -= batch.standard.take(self._steps - 1, axis=2)
        changes[..., self._steps == 0] = np.nan
        sizes = np.abs(changes)
        usual = np.fmax(sizes, 0).sum(axis=2, keepdims=True) / np.maximum(
            (sizes == sizes).sum(axis=2, keepdims=True), 1
        )
        # The root keeps a few jumps from deciding all.
        sizes /= np.maximum(usual, 1e-30).astype(np.float32)
        return np.copysign(np.sqrt(sizes, out=sizes), changes, out=sizes)
