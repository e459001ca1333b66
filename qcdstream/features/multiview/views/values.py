"""The distribution of a series' values, whatever their order."""

import numpy as np

from qcdstream.features.multiview.batch import WHOLE, Batch
from qcdstream.features.multiview.view import Part, variances
from qcdstream.features.standardising import QUANTILES

_SMALL_LEVEL = 0.1  # of the collection's median deviation
_FLAT = 1e-3  # of the whole record's deviation


class Distribution(Part):
    """The quantiles of the standardised series."""

    view = name = "shape"

    @property
    def per_variable(self) -> int:
        return len(QUANTILES)

    def measure(self, batch: Batch) -> np.ndarray:
        mean, deviation = np.split(batch.half_moments, 2, axis=3)
        standard = (batch.quantiles - mean) / np.where(deviation > _FLAT, deviation, np.nan)
        return np.arcsinh(standard.astype(np.float32))


class Level(Part):
    """The quantiles in the data's own units, on a scale that is logarithmic for all but small values."""

    view = name = "level"
    stored_as = np.float64

    @property
    def per_variable(self) -> int:
        return len(QUANTILES)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return 3, self.layout.n_variables, len(QUANTILES) + 1

    def measure(self, batch: Batch) -> np.ndarray:
        """The deviation comes last."""
        mean, deviation = np.split(batch.moments[:, None], 2, axis=3)
        return np.concatenate([mean + deviation * batch.quantiles, deviation.repeat(3, axis=1)], axis=3)

    def units(self, stored: np.ndarray) -> np.ndarray:
        usual = [np.median(each[each > 0]) if (each > 0).any() else 1 for each in stored[:, WHOLE, :, -1].T]
        return _SMALL_LEVEL * np.repeat(usual, len(QUANTILES))

    def features(self, stored: np.ndarray, half: int, units: np.ndarray) -> np.ndarray:
        return np.arcsinh(stored[:, half, :, :-1].reshape(len(stored), -1) / units).astype(np.float32)

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """On this scale rain varies a thousand times as much as pressure, so variables get equal variance."""
        variance = variances(rows).reshape(self.layout.n_variables, -1).sum(axis=1).repeat(len(QUANTILES))
        return super().scales(rows, noise) / np.sqrt(np.where(variance > 0, variance, np.inf))
