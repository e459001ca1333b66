"""The user's own numbers about each series, such as its position or floor area."""

import numpy as np

from qcdstream.features.multiview.batch import Batch
from qcdstream.features.multiview.view import Part, variances

_LATITUDES, _LONGITUDES = ("lat", "latitude"), ("lon", "long", "lng", "longitude")


class Facts(Part):
    """They are not measured from the readings, and are the same on both halves."""

    view = name = "facts"
    importance = 2.0  # the user asked for them, and most other views have a near relative
    stored_as = np.float64

    @property
    def per_variable(self) -> int:
        return 0

    @property
    def _position(self) -> list[int]:
        """The columns of the latitude and the longitude, if both are there."""
        names = [name.lower() for name in self.layout.facts]
        found = [
            next((at for at, name in enumerate(names) if name in kind), -1)
            for kind in (_LATITUDES, _LONGITUDES)
        ]
        return found if min(found) >= 0 else []

    @property
    def width(self) -> int:
        return len(self.layout.facts) + bool(self._position)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (len(self.layout.facts),)

    @property
    def variables(self) -> np.ndarray:
        return np.full((2, self.width), -1)

    def measure(self, batch: Batch) -> np.ndarray:
        """`MultiView.with_facts` fills them in, so that a stored block does not depend on them."""
        return np.full((len(batch), *self.stored_shape), np.nan)

    def _numbers(self, stored: np.ndarray) -> np.ndarray:
        """A position becomes a point on the globe, in the last three columns, so that distances hold everywhere."""
        if not self._position:
            return stored
        latitude, longitude = np.radians(stored[:, self._position].T)
        point = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
        return np.column_stack([np.delete(stored, self._position, axis=1), *point])

    def units(self, stored: np.ndarray) -> np.ndarray:
        """Their means, which must come off before single precision."""
        numbers = self._numbers(stored)
        return np.nansum(numbers, axis=0) / np.maximum(np.isfinite(numbers).sum(axis=0), 1)

    def features(self, stored: np.ndarray, half: int, units: np.ndarray) -> np.ndarray:
        return (self._numbers(stored) - units).astype(np.float32)

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each fact gets equal variance, and a position counts as two."""
        variance = variances(rows)
        if self._position:
            variance[-3:] = variance[-3:].sum() / 2
        return 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
