"""What a view of `discover` must provide. To add one, subclass `Part` in a new module of `views/`.

A view has one or more parts. Each part is reduced to a few principal axes and weighted on its own.
"""

import importlib
import pkgutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from qcdstream.features.multiview import views
from qcdstream.features.multiview.batch import FIRST_HALF, SECOND_HALF, Batch
from qcdstream.features.timeline import Timeline

# Single precision cannot tell differences smaller than this share of a value.
_ROUNDING = 1e-5
_LEAST_SIGNAL, _UNKNOWN_SIGNAL = 0.02, 0.1


@dataclass(frozen=True)
class Layout:
    """What decides the features of a fit, and stays the same when other series are placed under it."""

    n_variables: int
    n_levels: int
    length: int
    lags: np.ndarray
    moments: np.ndarray  # the times at which series are compared with each other
    facts: tuple[str, ...]


@dataclass(frozen=True)
class Part(ABC):
    layout: Layout
    timeline: Timeline  # of the series at hand

    view: ClassVar[str]  # the name that users give in `views` and `weights`
    name: ClassVar[str]
    since_recipe: ClassVar[int] = 1  # so that earlier recipes keep their numbers
    importance: ClassVar[float] = 1.0  # multiplies its variance among the joined features
    stored_as: ClassVar[type] = np.float32

    @property
    @abstractmethod
    def per_variable(self) -> int:
        """How many features it has for each variable."""

    @abstractmethod
    def measure(self, batch: Batch) -> np.ndarray:
        """What to store of each series: by default (series, 3, variable, feature), on the whole record and each half.

        A feature that a series cannot show is NaN.
        """

    @property
    def width(self) -> int:
        return self.layout.n_variables * self.per_variable

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return 3, self.width

    @property
    def variables(self) -> np.ndarray:
        """(2, feature): the two variables, or twice the one, that each feature is about."""
        return np.tile(np.arange(self.layout.n_variables).repeat(self.per_variable), (2, 1))

    @property
    def applies(self) -> bool:
        """Whether it can say anything of series at these times."""
        return True

    def units(self, stored: np.ndarray) -> np.ndarray:
        """(feature,): whatever `features` needs to know of the collection, from a sample of it."""
        return np.ones(self.width)

    def features(self, stored: np.ndarray, half: int, units: np.ndarray) -> np.ndarray:
        """A new float32 matrix (series, feature), for the whole record or one half."""
        return stored[:, half].astype(np.float32)

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """What to multiply each feature by, given a sample's features and half the difference between their halves.

        By default a variable counts for its share of signal, so that dozens of noisy ones do not drown it.
        """
        return signal_by_variable(rows, noise, self.layout.n_variables).repeat(self.per_variable)

    def contrast(self, stored: np.ndarray, units: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
        """Half the difference between the halves' features. `mean` is the collection's, if it is known yet."""
        return (self.features(stored, FIRST_HALF, units) - self.features(stored, SECOND_HALF, units)) / 2


def decoded(stored: np.ndarray, unit: float) -> np.ndarray:
    """Floats from whole numbers of `unit`, of which the lowest stands for NaN."""
    rows, undefined = stored * np.float32(unit), np.iinfo(stored.dtype).min
    if stored.min(initial=0) == undefined:
        np.putmask(rows, stored == undefined, np.nan)
    return rows


def variances(rows: np.ndarray) -> np.ndarray:
    """Of each column, without its NaN. 0 where it varies only by rounding."""
    is_known = rows == rows
    count = np.maximum(is_known.sum(axis=0), 1).astype(np.float32)
    centred = np.where(is_known, rows, np.float32(0))
    mean = centred.sum(axis=0) / count
    centred -= mean
    centred *= is_known
    variance = np.einsum("ij,ij->j", centred, centred) / count
    return np.where(variance > (_ROUNDING * mean) ** 2, variance, 0).astype(np.float64)


def signal_by_variable(rows: np.ndarray, noise: np.ndarray, n_variables: int) -> np.ndarray:
    """The root of the share of each variable's variance that is no noise."""
    if n_variables == 1:
        return np.ones(1)
    total, chance = (variances(each).reshape(n_variables, -1).sum(axis=1) for each in (rows, noise))
    return np.sqrt(np.maximum(1 - chance / np.where(total > 0, total, np.inf), _LEAST_SIGNAL))


def signal_by_feature(rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The same for each feature. One that the halves are too short to show gets a modest share."""
    total, chance = variances(rows), variances(noise)
    shares = np.maximum(1 - chance / np.where(total > 0, total, np.inf), _LEAST_SIGNAL)
    return np.sqrt(np.where(2 * np.isfinite(noise).sum(axis=0) > len(noise), shares, _UNKNOWN_SIGNAL))


@cache
def all_parts() -> tuple[type[Part], ...]:
    """Those that the modules of `views/` define, in order of their names."""
    modules = [
        importlib.import_module(each.name)
        for each in pkgutil.iter_modules(views.__path__, f"{views.__name__}.")
    ]
    found = {
        item.name: item
        for module in modules
        for item in vars(module).values()
        if isinstance(item, type) and issubclass(item, Part) and hasattr(item, "name")
    }
    return tuple(found[name] for name in sorted(found))
