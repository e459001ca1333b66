"""The features of each view. A feature that a series cannot show is NaN."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.features import lagged
from qcdstream.features.adaptive import lag_window
from qcdstream.features.bitcounts import LEAST_EVIDENCE, common_bits
from qcdstream.features.indicators import pack, unpack
from qcdstream.features.method import Encoded
from qcdstream.features.standardising import QUANTILES
from qcdstream.features.timeline import N_CELLS, Timeline
from qcdstream.jit import entry

_SMALL_CHANGE = 1 / 30  # in deviations. Below these two sizes the scale turns from logarithmic to linear.
_SMALL_DISTANCE = 0.01
_SMALL_LEVEL = 0.1  # of the collection's median deviation
_ANCHOR_FEATURES, _FEWEST_ANCHORS, _MOST_ANCHORS = 512, 32, 256
_MOST_ANCHOR_STEPS = 4096
_FEWEST_COMMON_STEPS = 8


@dataclass(frozen=True)
class BaseView(ABC):
    n_variables: int
    n_levels: int
    lags: np.ndarray
    timeline: Timeline
    reference: Mapping[str, np.ndarray]  # what it has taken from the collection

    keeps: ClassVar[tuple[str, ...]] = ()  # the result variables that hold its reference
    # Components are scaled to this power of their deviation, so that the first does not drown the rest.
    flattening: ClassVar[float] = 0.5

    @property
    @abstractmethod
    def width(self) -> int:
        """How many features it has: at most, until it has its reference."""

    @abstractmethod
    def measure(self, block: Encoded) -> np.ndarray:
        """A float32 array whose first axis is the series."""

    @property
    def applies(self) -> bool:
        """Whether it can say anything of series at these times."""
        return True

    def referring_to(self, sample: Encoded) -> Self:
        return self

    def scales(self, sample: Encoded) -> np.ndarray:
        """What to multiply each feature by. Those with 0 are dropped."""
        return np.ones(self.width)

    def features(self, block: Encoded, scales: np.ndarray) -> np.ndarray:
        columns = np.flatnonzero(scales)
        features = self.measure(block).reshape(len(block), self.width).take(columns, axis=1)
        return features * scales[columns].astype(np.float32)


class DynamicsView(BaseView):
    """The lagged correlations of the indicator rows, each weighted by its share of signal."""

    @property
    def width(self) -> int:
        return len(self.lags) * (self.n_variables * self.n_levels) ** 2

    def rows(self, block: Encoded) -> np.ndarray:
        return block.rows

    def measure(self, block: Encoded) -> np.ndarray:
        rows = self.rows(block)
        return lagged.covariances(rows, self.n_variables, self.lags) * lagged.per_deviation(
            rows, self.n_variables
        )

    def features(self, block: Encoded, scales: np.ndarray) -> np.ndarray:
        by_lag = scales.reshape(len(self.lags), -1)
        needed = by_lag.any(axis=1)
        return BaseView.features(replace(self, lags=self.lags[needed]), block, by_lag[needed].ravel())

    def scales(self, sample: Encoded) -> np.ndarray:
        rows = self.rows(sample)
        evidence = lagged.LagEvidence.of(
            rows, self.n_variables, self.lags, lagged.per_deviation(rows, self.n_variables)
        )
        return lag_window(*evidence.variances, self.lags, len(rows)).ravel()


class ChangesView(DynamicsView):
    """The same, of the first differences."""

    def rows(self, block: Encoded) -> np.ndarray:
        return np.ascontiguousarray(block.extra["change_rows"])


class Roughness(BaseView):
    """How far a series moves over each lag, and the sizes of its single steps, in its own deviations."""

    @property
    def width(self) -> int:
        return self.n_variables * (len(self.lags) - 1 + len(QUANTILES))

    def measure(self, block: Encoded) -> np.ndarray:
        distances = np.log(_SMALL_DISTANCE + block.extra["distances"])
        return np.concatenate(
            [distances, np.arcsinh(block.extra["change_quantiles"] / _SMALL_CHANGE)], axis=2
        )

    def scales(self, sample: Encoded) -> np.ndarray:
        """The two kinds of feature get equal variance."""
        variance = lagged.Moments.of(self.measure(sample), np.ones(len(sample))).variance
        for part in np.split(variance, [len(self.lags) - 1], axis=1):
            part[:] = max(part.sum(), 1e-6 * part.size)
        return 1 / np.sqrt(variance.ravel())


class ValueShape(BaseView):
    """The quantiles of the standardised series."""

    @property
    def width(self) -> int:
        return self.n_variables * len(QUANTILES)

    def measure(self, block: Encoded) -> np.ndarray:
        return np.arcsinh(block.extra["quantiles"])


class LevelView(ValueShape):
    """The quantiles in the data's own units, on a scale that is logarithmic for all but small values."""

    keeps = ("level_unit",)

    def referring_to(self, sample: Encoded) -> Self:
        deviations = sample.extra["moments"][..., 1].T
        usual = [np.median(each[each > 0]) if (each > 0).any() else 1 for each in deviations]
        return replace(self, reference={"level_unit": _SMALL_LEVEL * np.array(usual)})

    def measure(self, block: Encoded) -> np.ndarray:
        mean, deviation = np.split(block.extra["moments"], 2, axis=2)
        quantiles = mean + deviation * block.extra["quantiles"]
        return np.arcsinh(quantiles / self.reference["level_unit"][:, None]).astype(np.float32)


class CalendarView(BaseView):
    """The mean of the standardised series by hour, by weekday and by month."""

    @property
    def width(self) -> int:
        return self.n_variables * N_CELLS

    @property
    def applies(self) -> bool:
        return self.timeline.has_dates

    def measure(self, block: Encoded) -> np.ndarray:
        return block.extra["calendar"]

    def scales(self, sample: Encoded) -> np.ndarray:
        """Each cycle gets equal weight, however many cells it has."""
        is_seen, scales = np.bincount(self.timeline.cells.ravel(), minlength=N_CELLS) > 0, np.zeros(N_CELLS)
        for cells in self.timeline.cycles:
            scales[cells] = is_seen[cells] / np.sqrt(is_seen[cells].sum())
        return np.tile(scales, self.n_variables)


class Comovement(BaseView):
    """The correlation of each variable with the same variable of some anchor series, at the same moments."""

    keeps = ("anchor_band", "anchor_time")
    flattening = 0.25  # correlations with anchors have the square of the series' own variances

    @property
    def width(self) -> int:
        most = int(np.clip(_ANCHOR_FEATURES // self.n_variables, _FEWEST_ANCHORS, _MOST_ANCHORS))
        return self.n_variables * (len(self.reference["anchor_band"]) if self.reference else most)

    def referring_to(self, sample: Encoded) -> Self:
        # At random, as every n-th step might always be the same hour.
        steps = np.sort(np.random.default_rng(0).permutation(len(self.timeline.times))[:_MOST_ANCHOR_STEPS])
        bands = self._bands(sample.rows[: self.width // self.n_variables], steps)
        return replace(self, reference={"anchor_band": bands, "anchor_time": self.timeline.times[steps]})

    @property
    def applies(self) -> bool:
        return len(self.common_steps[1]) >= _FEWEST_COMMON_STEPS

    @cached_property
    def common_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the anchors' moments these series have, and at which steps. None if theirs is another period."""
        moments = self.reference["anchor_time"]
        steps, times = self.timeline.find(moments), self.timeline.times
        is_common = steps >= 0
        if is_common.any() and np.mean((times >= moments[0]) & (times <= moments[-1])) < 0.5:
            is_common[:] = False
        return is_common, steps[is_common]

    def measure(self, block: Encoded) -> np.ndarray:
        correlations = self.correlations(block)
        if correlations.shape[2] > 2:
            # An anchor's correlation with itself says nothing, so every series' largest gives way to its second.
            second = np.partition(np.nan_to_num(correlations, nan=-1), -2, axis=2)[..., -2:-1]
            np.minimum(correlations, second, out=correlations)
        return correlations

    def among_themselves(self, block: Encoded) -> np.ndarray:
        """Features with the block's own first series for anchors, each of which says nothing of itself."""
        correlations = replace(self, reference={}).referring_to(block).correlations(block)
        own = np.arange(correlations.shape[2])
        correlations[own, :, own] = np.nan
        return correlations.reshape(len(block), -1)

    def correlations(self, block: Encoded) -> np.ndarray:
        """(series, variable, anchor), over the steps at which both are observed."""
        shape = (len(block), self.n_variables, self.width // self.n_variables)
        correlations, steps = np.full(shape, np.nan, np.float32), self.common_steps[1]
        if not self.applies:
            return correlations
        bands = self._bands(block.rows, steps)
        for variable, (anchors, anchors_seen) in enumerate(self._anchors):
            values, seen = _standardised(bands[:, variable]), pack(bands[:, variable] >= 0)
            pairs = common_bits(seen, anchors_seen).astype(np.float32)
            by_chance = np.outer(
                *(np.bitwise_count(each).sum(axis=1) for each in (seen, anchors_seen))
            ) / len(steps)
            least = np.maximum(_FEWEST_COMMON_STEPS, LEAST_EVIDENCE * by_chance)
            np.divide(values @ anchors.T, pairs, out=correlations[:, variable], where=pairs >= least)
        return correlations

    @cached_property
    def _anchors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        bands = self.reference["anchor_band"].compress(self.common_steps[0], axis=2)
        return [(_standardised(own), pack(own >= 0)) for own in bands.transpose(1, 0, 2)]

    def _bands(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(series, variable, step): how many of the variable's quantiles the value is at or below; -1 in a gap."""
        flags = unpack(rows, len(self.timeline.times)).view(np.int8)
        indicators = flags[:, : -self.n_variables].reshape(len(rows), self.n_variables, self.n_levels, -1)
        return (indicators.sum(axis=2, dtype=np.int8) + flags[:, -self.n_variables :] - 1).take(steps, axis=2)


def _plain_standardised(bands: np.ndarray) -> np.ndarray:
    seen, values = bands >= 0, np.maximum(bands, 0).astype(np.float64)
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    values -= seen * (values.sum(axis=1, keepdims=True) / count)
    deviation = np.sqrt(np.vecdot(values, values)[:, None] / count)
    return np.where(deviation > 0, values / deviation, 0).astype(np.float32)


@entry("int8[2]", plain=_plain_standardised)
def _standardised(bands: np.ndarray) -> np.ndarray:
    """Rows of mean 0 and variance 1, with 0 in their gaps."""
    values = np.zeros(bands.shape, np.float32)
    for series in range(len(bands)):
        row, out = bands[series], values[series]
        count, total, squares = np.int32(0), np.int32(0), np.int32(0)
        for step in range(len(row)):
            band = np.int32(row[step] * (row[step] > 0))
            count, total = np.int32(count + (row[step] >= 0)), np.int32(total + band)
            squares = np.int32(squares + band * band)
        spread = float(count) * squares - float(total) * total  # exact
        if spread > 0:
            mean, scale = np.float32(total / count), np.float32(count / np.sqrt(spread))
            for step in range(len(row)):
                out[step] = (np.float32(row[step]) - mean) * scale * np.float32(row[step] >= 0)
    return values


VIEWS: dict[str, type[BaseView]] = {
    "dynamics": DynamicsView,
    "changes": ChangesView,
    "roughness": Roughness,
    "shape": ValueShape,
    "level": LevelView,
    "calendar": CalendarView,
    "comovement": Comovement,
}
