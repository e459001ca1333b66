"""Find the series that are least like a random sample, so that kinds too rare to be in it can be added to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qcdstream.clustering.graph import pairwise_squares
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.completion import N_AXES
from qcdstream.features.method import Encoded
from qcdstream.features.multiview.method import MultiView
from qcdstream.features.multiview.reduction import Reduction
from qcdstream.slices import spans

MOST_ADDED = 500
_N_NEIGHBOURS = 16  # a kind with so many members in the sample needs no more
_MOST_LISTED = 4000
_LEARNED_FROM, _REFERENCES_AT_ONCE = 300, 256
_UNUSUAL_SHARES = 0.01, 0.2  # the least and the most of the series that are looked at closely
_RESIDUAL_UNIT = 3.0  # of the residuals' own deviation


@dataclass(frozen=True)
class IsolatedSeries:
    positions: np.ndarray
    points: np.ndarray
    # (series, neighbour): squared distances to the nearest of the sample, the furthest last
    nearest: np.ndarray

    def __getitem__(self, which: np.ndarray) -> Self:
        return type(self)(self.positions[which], self.points[which], self.nearest[which])

    @classmethod
    def merge(cls, *lists: Self) -> Self:
        fields = zip(*((each.positions, each.points, each.nearest) for each in lists), strict=True)
        whole = cls(*map(np.concatenate, fields))
        return whole[np.argsort(-whole.nearest[:, -1], kind="stable")[:_MOST_LISTED]]

    def spread(self, count: int, hashes: np.ndarray) -> np.ndarray:
        """Positions, the most isolated first. Each counts as a neighbour from then on, so no kind takes all places.

        Of the members of one kind it takes those first that come first by hash, and not its most extreme.
        """
        listed = self[np.argsort(hashes)]
        nearest, chosen = listed.nearest.copy(), []
        isolation = nearest.max(axis=1, initial=0)
        for _ in range(min(count, len(nearest))):
            chosen.append(at := int(np.argmax(isolation >= 0.7 * isolation.max())))
            offsets = listed.points - listed.points[at]
            squares = np.vecdot(offsets, offsets)
            closer = np.flatnonzero(squares < isolation)
            nearest[closer, nearest[closer].argmax(axis=1)] = squares[closer]
            isolation[closer], isolation[at] = nearest[closer].max(axis=1), -1
        return listed.positions[chosen]


@dataclass(frozen=True)
class _Scale:
    reduction: Reduction
    median: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, method: MultiView, at: int, sample: Encoded) -> Self:
        part = method.parts[at]
        stored = sample.extra[part.name]
        reduction = Reduction.rough(part, stored[:_LEARNED_FROM], method.rough_weights(part))
        # Series that shaped the axes lie nearer to them than others do.
        values = _raw(
            reduction,
            stored[_LEARNED_FROM : 2 * _LEARNED_FROM] if len(stored) >= 2 * _LEARNED_FROM else stored,
        )
        median = np.median(values, axis=0)
        deviations = np.abs(values - median).mean(axis=0)
        unit = np.append(deviations[:N_AXES] * np.sqrt(N_AXES), deviations[N_AXES] * _RESIDUAL_UNIT)
        return cls(reduction, median, np.maximum(unit, 1e-2 * unit.max()) + 1e-30)

    def points(self, block: Encoded) -> np.ndarray:
        values = (_raw(self.reduction, block.extra[self.reduction.part.name]) - self.median) / self.unit
        return (3 * np.arcsinh(values / 3)).astype(np.float32)


def _raw(reduction: Reduction, stored: np.ndarray) -> np.ndarray:
    centred = reduction.centred(stored)
    np.putmask(centred, np.isnan(centred), 0)
    scores = centred @ reduction.axes.loadings.T
    return np.column_stack(
        [scores, np.sqrt(np.maximum(np.vecdot(centred, centred) - np.vecdot(scores, scores), 0))]
    )


@dataclass(frozen=True)
class Novelty:
    """Every part counts alike here, and so does the distance from its axes, as nothing is known yet of rare kinds."""

    method: MultiView
    scales: Sequence[_Scale]
    references: np.ndarray
    usual: float  # the squared distance within which most of the sample have their neighbours

    @classmethod
    def learn(cls, runner: Runner, method: MultiView, sample: Handle, n_series: int) -> Handle:
        shared = runner.share(method)
        scales = [runner.task(_Scale.of, shared, at, sample) for at in range(len(method.parts))]
        columns = [runner.task(_in_batches, shared, [each], sample) for each in scales]
        return runner.task(cls._of, shared, scales, columns, n_series)

    @classmethod
    def _of(
        cls, method: MultiView, scales: Sequence[_Scale], columns: Sequence[np.ndarray], n_series: int
    ) -> Self:
        references = np.hstack(columns)
        squares = pairwise_squares(references[-2 * _REFERENCES_AT_ONCE :], references)
        isolation = np.partition(squares, _N_NEIGHBOURS, axis=1)[:, _N_NEIGHBOURS]
        unusual = np.clip(2 * _MOST_LISTED / n_series, *_UNUSUAL_SHARES)
        # Where many kinds are small, their members' isolation is no measure of what is usual.
        usual = min(np.quantile(isolation, 1 - unusual), 1.5 * np.median(isolation))
        return cls(method, scales, references, float(usual))

    def shortlist(self, block: Encoded, start: int, sampled: np.ndarray) -> IsolatedSeries:
        """The block's series that have too few of the sample within the usual distance."""
        points = _in_batches(self.method, self.scales, block)
        rows, counts = (
            np.flatnonzero(~np.isin(start + np.arange(len(block)), sampled)),
            np.zeros(len(block), np.int64),
        )
        for span in spans(len(self.references), _REFERENCES_AT_ONCE):  # most are cleared by the first few
            counts[rows] += np.count_nonzero(
                pairwise_squares(points[rows], self.references[span]) <= self.usual, axis=1
            )
            rows = rows[counts[rows] < _N_NEIGHBOURS]
        nearest = np.partition(pairwise_squares(points[rows], self.references), _N_NEIGHBOURS - 1, axis=1)
        return IsolatedSeries.merge(IsolatedSeries(start + rows, points[rows], nearest[:, :_N_NEIGHBOURS]))


def _in_batches(method: MultiView, scales: Sequence[_Scale], block: Encoded) -> np.ndarray:
    return np.vstack(
        [np.hstack([scale.points(batch) for scale in scales]) for batch in method.batches(block)]
    )
