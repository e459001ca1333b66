"""The quantile cross-spectrum, by its Fourier coefficients: lagged correlations of "at or below a quantile".

Each variable is compared with itself at every lag. Links between variables grow with their square, so the more
variables there are, the fewer lags and levels the links get.
"""

from typing import ClassVar

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.features import lagged
from qcdstream.features.multiview.batch import FIRST_HALF, WHOLE, Batch
from qcdstream.features.multiview.view import Part, decoded, variances
from qcdstream.jit import entry

_LINKS_PER_VARIABLE = 300
_RESOLUTION = 2**13  # correlations are stored as multiples of its inverse
_UNDEFINED = np.iinfo(np.int16).min
_LEAST_SIGNAL = 1e-3


class Dynamics(Part):
    view = name = "dynamics"
    stored_as = np.int16
    most_link_lags: ClassVar[int] = 6

    def rows(self, batch: Batch) -> np.ndarray:
        return batch.rows

    @property
    def per_variable(self) -> int:
        return (len(self.layout.lags) - 1) * self.layout.n_levels**2

    @property
    def width(self) -> int:
        return super().width + len(self._links[0])

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return 2, self.width

    @cached_property
    def _link_plan(self) -> tuple[np.ndarray, np.ndarray]:
        """The lags and the levels at which variables are compared with each other."""
        layout = self.layout
        affordable = _LINKS_PER_VARIABLE // max(1, (layout.n_variables - 1) * layout.n_levels**2)
        levels = np.arange(layout.n_levels) if affordable else np.array([layout.n_levels // 2])
        n_lags = affordable * self.most_link_lags // Dynamics.most_link_lags
        return layout.lags[: np.clip(n_lags, 1, self.most_link_lags)], levels

    @cached_property
    def _links(self) -> tuple[np.ndarray, ...]:
        """The positions (lag, a, b) of the links among all the pairs of rows."""
        lags, levels = self._link_plan
        owners = np.arange(self.layout.n_variables).repeat(len(levels))
        return np.nonzero(lagged.distinct(lags, len(owners)) & (owners[:, None] != owners))

    @property
    def variables(self) -> np.ndarray:
        return np.hstack([super().variables, np.array(self._links[1:]) // len(self._link_plan[1])])

    def measure(self, batch: Batch) -> np.ndarray:
        """(series, 2, feature): the correlations, and half the difference between their halves."""
        rows, n_variables, n_levels = self.rows(batch), self.layout.n_variables, self.layout.n_levels
        indicators, masks = (
            rows[:, :-n_variables].reshape(len(rows), n_variables, n_levels, -1),
            rows[:, -n_variables:],
        )
        alone = np.concatenate([indicators, masks[:, :, None]], axis=2).reshape(
            -1, n_levels + 1, rows.shape[2]
        )
        own = _stored_correlations(alone, 1, self.layout.lags[1:], np.arange(self.per_variable))
        own = own.reshape(len(rows), n_variables, 2, -1).swapaxes(1, 2).reshape(len(rows), 2, -1)
        if n_variables == 1:
            return own
        lags, levels = self._link_plan
        linked = np.concatenate(
            [indicators[:, :, levels].reshape(len(rows), -1, rows.shape[2]), masks], axis=1
        )
        positions = np.ravel_multi_index(self._links, (len(lags), *[n_variables * len(levels)] * 2))
        return np.concatenate([own, _stored_correlations(linked, n_variables, lags, positions)], axis=2)

    def features(self, stored: np.ndarray, half: int, units: np.ndarray) -> np.ndarray:
        rows = decoded(stored[:, 0], 1 / _RESOLUTION)
        if half != WHOLE:
            rows += decoded(stored[:, 1], 1 / _RESOLUTION) * (1 if half == FIRST_HALF else -1)
        return rows

    def contrast(self, stored: np.ndarray, units: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
        return decoded(stored[:, 1], 1 / _RESOLUTION)

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """A lag window learned from the data: each feature counts for its own share of signal, and for its lag's."""
        total, chance = variances(rows), variances(noise)
        lags = np.arange(1, len(self.layout.lags)).repeat(self.layout.n_levels**2)
        lags = np.concatenate([np.tile(lags, self.layout.n_variables), self._links[0]])
        # Without a margin, half of the lags that are pure noise would get a weight.
        margin = 1 + 1 / np.sqrt(len(rows))
        by_lag = _signal_share(np.bincount(lags, total), margin * np.bincount(lags, chance))
        return np.sqrt(_signal_share(total, chance)) * by_lag[lags]


class Changes(Dynamics):
    """The same, of the first differences."""

    view = name = "changes"
    most_link_lags = 3

    def rows(self, batch: Batch) -> np.ndarray:
        return batch.change_rows


def _stored_correlations(
    rows: np.ndarray, n_variables: int, lags: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """(series, 2, feature), for these positions among all (lag, a, b)."""
    covariances, noise = (each.reshape(len(rows), -1) for each in lagged.with_noise(rows, n_variables, lags))
    factors = lagged.per_deviation(rows, n_variables).reshape(len(rows), -1)
    return _rounded(covariances, noise, factors, positions)


def _plain_rounded(
    covariances: np.ndarray, noise: np.ndarray, factors: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    both = np.stack([covariances, noise], axis=1).take(positions, axis=2)
    scaled = both * factors.take(positions % factors.shape[1], axis=1)[:, None] * np.float32(_RESOLUTION)
    # fmax turns NaN into the bound.
    return np.fmax(np.rint(np.clip(scaled, _UNDEFINED + 1, -_UNDEFINED - 1)), _UNDEFINED).astype(np.int16)


@entry("float32[2], float32[2], float32[2], int64[1]", plain=_plain_rounded)
def _rounded(
    covariances: np.ndarray, noise: np.ndarray, factors: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    stored, pairs = np.empty((len(noise), 2, len(positions)), np.int16), positions % factors.shape[1]
    bound = np.float32(-_UNDEFINED - 1)
    for series in range(len(noise)):
        for which, values in enumerate((covariances[series], noise[series])):
            for at in range(len(positions)):
                value = values[positions[at]] * factors[series, pairs[at]] * np.float32(_RESOLUTION)
                level = np.rint(min(max(value, -bound), bound))
                stored[series, which, at] = np.int32(level if value == value else np.float32(_UNDEFINED))
    return stored


def _signal_share(total: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.maximum(1 - chance / np.where(total > 0, total, np.inf), _LEAST_SIGNAL) * (total > 0)
