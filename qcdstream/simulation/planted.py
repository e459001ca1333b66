"""Three kinds of sensor that differ in what one view compares, and as little as can be in anything else.

Each process returns readings as multiples of a sensor's usual level, along (series, time, variable). Where the
difference lies in one variable or one pair of them, the kinds take turns, so that no kind is the odd one out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from qcdstream.simulation.processes import BURN_IN, draw_shocks, varma

N_VARIABLES = 3
_WEEK = 7 * 24
_SPREAD = 0.45  # of the log concentrations


@dataclass(frozen=True)
class Noise:
    """Independent draws along (series, time, variable), each with mean 0 and variance 1."""

    n_series: int
    length: int
    innovations: str
    rng: np.random.Generator

    def white(self) -> np.ndarray:
        return _standardised(self._shocks())

    def ordinary(self) -> np.ndarray:
        """Remembers the last hour or two."""
        return _standardised(varma(self._shocks(), ar=0.6 * np.eye(N_VARIABLES)))

    def smooth(self, hours: float) -> np.ndarray:
        return _standardised(gaussian_filter1d(self._shocks(), hours, axis=1, mode="wrap"))

    def _shocks(self) -> np.ndarray:
        return draw_shocks(self.rng, (self.n_series, self.length, N_VARIABLES), self.innovations)


def _standardised(values: np.ndarray) -> np.ndarray:
    values = values[:, BURN_IN:]
    return (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)


def _readings(logs: np.ndarray) -> np.ndarray:
    return np.exp(_SPREAD * logs)


def _additive_readings(deviations: np.ndarray) -> np.ndarray:
    """Unlike those of `_readings`, their changes are as large when they are low as when they are high."""
    return np.maximum(1 + 0.25 * deviations, 0)


def _tie_pair(values: np.ndarray, truth: np.ndarray, correlation: float) -> np.ndarray:
    """Correlate variable k with the next one in the series of kind k. No variable changes on its own."""
    series, other = np.arange(len(truth)), (truth + 1) % N_VARIABLES
    values[series, :, other] *= np.sqrt(1 - correlation**2)
    values[series, :, other] += correlation * values[series, :, truth]
    return values


def _dynamics(truth: np.ndarray, noise: Noise) -> np.ndarray:
    # The tie is in a slow part, which hourly changes hardly show.
    return _additive_readings(0.6 * _tie_pair(noise.smooth(10), truth, 0.95) + 0.8 * noise.white())


def _changes(truth: np.ndarray, noise: Noise) -> np.ndarray:
    # The tie is in a jitter that makes most of each change and little of each reading.
    return _additive_readings(noise.smooth(12) + 0.08 * _tie_pair(noise.white(), truth, 0.9))


def _roughness(truth: np.ndarray, noise: Noise) -> np.ndarray:
    # Jitter on plateaus of about 12 hours. The ranks of its changes are the same whatever its size.
    spell = np.cumsum(noise.rng.random((len(truth), noise.length, N_VARIABLES)) < 1 / 12, axis=1)
    plateaus = np.take_along_axis(noise.white(), np.minimum(spell, noise.length - 1), axis=1)
    return _additive_readings(plateaus + np.array([0.008, 0.05, 0.14])[truth, None, None] * noise.white())


def _shape(truth: np.ndarray, noise: Noise) -> np.ndarray:
    # Spikes are the mirror image of being off, so both are as rough. Both keep the order of the readings.
    # `level` sees the zeros too, and less clearly among sensors whose levels differ.
    values = noise.smooth(4)
    extreme = values >= np.quantile(values, 0.93, axis=1, keepdims=True)
    sign = np.where(truth[:, None, None] == np.arange(N_VARIABLES), -1, 1)
    return 1 + sign * np.where(extreme, 1, 0.9 * np.tanh(values / 4))


def _level(truth: np.ndarray, noise: Noise) -> np.ndarray:
    return _readings(noise.ordinary()) * np.array([1 / 3, 1, 3])[truth, None, None]


def _calendar(truth: np.ndarray, noise: Noise) -> np.ndarray:
    from_peak = np.arange(noise.length) - np.array([8, 16, 0])[truth, None]
    profile = np.exp(2 * np.cos(from_peak * (2 * np.pi / 24)) - 2)
    return _readings(noise.ordinary() + 0.6 * profile[..., None])


def _comovement(truth: np.ndarray, noise: Noise) -> np.ndarray:
    weather = Noise(3, noise.length, noise.innovations, noise.rng).ordinary()
    if noise.length >= 4 * _WEEK:  # else its chance means by hour and weekday would mark a district too
        for hour in range(_WEEK):
            weather[:, hour::_WEEK] -= weather[:, hour::_WEEK].mean(axis=1, keepdims=True)
    return _readings(0.45 * weather[truth] + 0.9 * noise.ordinary())


@dataclass(frozen=True)
class Difference:
    process: Callable[[np.ndarray, Noise], np.ndarray]
    kinds: tuple[str, ...]  # in words, by `truth`
    # The deviation of the log level within a kind. It is a second difference, so most networks have none.
    level_spread: float = 0.0


_PAIRS = ("NO2 and O3", "O3 and PM10", "NO2 and PM10")
DIFFERENCES = {
    "dynamics": Difference(_dynamics, tuple(f"{pair} are high together" for pair in _PAIRS)),
    "changes": Difference(_changes, tuple(f"{pair} rise and fall together" for pair in _PAIRS)),
    "roughness": Difference(_roughness, ("changes slowly", "jitters a little", "jitters a lot")),
    "shape": Difference(
        _shape, tuple(f"{name} is off 7% of the time" for name in ("NO2", "O3", "PM10")), level_spread=0.5
    ),
    "level": Difference(
        _level,
        ("a third of the usual level", "the usual level", "three times the usual level"),
        level_spread=0.15,
    ),
    "calendar": Difference(_calendar, ("peaks at 08:00", "peaks at 16:00", "peaks at 00:00")),
    "comovement": Difference(_comovement, tuple(f"moves with district {name}" for name in "ABC")),
}
