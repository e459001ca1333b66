"""Which series rise and fall together: the curve itself, and its changes, at moments that all series share."""

from typing import ClassVar

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.features.multiview.batch import FIRST_HALF, WHOLE, Batch, stretch_count
from qcdstream.features.multiview.view import Part, decoded
from qcdstream.jit import entry

_ALL_MOMENTS, _FEWEST_MOMENTS = 2048, 128  # of all the variables, and of each
_FEWEST_COMMON_STEPS = 8
_FURTHEST = 3  # deviations
_RESOLUTION = 127 // _FURTHEST
_GAP = np.iinfo(np.int8).min
_GOLDEN = (np.sqrt(5) - 1) / 2


def shared_moments(times: np.ndarray, n_variables: int) -> np.ndarray:
    """One time in each of some equal spans, at a place that varies, or it might always be the same hour."""
    count = min(len(times), max(_ALL_MOMENTS // n_variables, _FEWEST_MOMENTS))
    starts = np.arange(count + 1) * len(times) // count
    return times[starts[:-1] + (np.arange(count) * _GOLDEN % 1 * np.diff(starts)).astype(np.int64)]


class Curve(Part):
    """The standardised values."""

    view, name = "comovement", "curve"
    importance = 1.25  # the other views have more near relatives
    stored_as = np.int8
    is_differenced: ClassVar[bool] = False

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

    def measure(self, batch: Batch) -> np.ndarray:
        return _at_steps(batch.standard, np.where(self.applies, self._steps, -1), self.is_differenced)

    @cached_property
    def _in_first_half(self) -> np.ndarray:
        stretches = np.arange(self.per_variable) * stretch_count(self.layout.length) // self.per_variable
        return np.tile(stretches % 2 == 0, self.layout.n_variables)

    def features(self, stored: np.ndarray, half: int, units: np.ndarray) -> np.ndarray:
        rows = decoded(stored, 1 / _RESOLUTION)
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
    is_differenced = True


def _plain_at_steps(standard: np.ndarray, steps: np.ndarray, is_differenced: bool) -> np.ndarray:
    values = np.where(steps >= is_differenced, standard.take(steps, axis=2), np.nan)
    if is_differenced:
        values -= standard.take(steps - 1, axis=2)
        sizes = np.abs(values)
        usual = np.fmax(sizes, 0).sum(axis=2, dtype=np.float64) / np.maximum((sizes == sizes).sum(axis=2), 1)
        values = np.copysign(np.sqrt(sizes / np.maximum(usual, 1e-30).astype(np.float32)[..., None]), values)
    # fmax turns NaN into the bound.
    return np.fmax(np.rint(np.clip(values, -_FURTHEST, _FURTHEST) * _RESOLUTION), _GAP).astype(np.int8)


@entry("float32[3], int64[1], bool", plain=_plain_at_steps)
def _at_steps(standard: np.ndarray, steps: np.ndarray, is_differenced: bool) -> np.ndarray:
    """(series, variable, moment), as stored. A change counts by its root, so that a few jumps do not decide all."""
    stored = np.empty((len(standard), standard.shape[1], len(steps)), np.int8)
    values, bound = np.empty(len(steps), np.float32), np.float32(_FURTHEST)
    for series in range(len(standard)):
        for variable in range(standard.shape[1]):
            row, out = standard[series, variable], stored[series, variable]
            for at, step in enumerate(steps):
                before = row[step - 1] if is_differenced else np.float32(0)
                values[at] = row[step] - before if step >= is_differenced else np.float32(np.nan)
            if is_differenced:
                total, count = np.float64(0), 0
                for at in range(len(values)):
                    total += abs(values[at]) if values[at] == values[at] else np.float32(0)
                    count += values[at] == values[at]
                usual = np.float32(max(total / max(count, 1), 1e-30))
                for at in range(len(values)):
                    values[at] = np.copysign(np.sqrt(abs(values[at]) / usual), values[at])
            for at in range(len(values)):
                level = np.rint(min(max(values[at], -bound), bound) * np.float32(_RESOLUTION))
                out[at] = np.int32(level if values[at] == values[at] else np.float32(_GAP))
    return stored
