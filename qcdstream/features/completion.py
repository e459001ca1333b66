"""Place a series that lacks some features where the features that it has say that it lies.

Filling them with the mean would pull all such series towards one spot. Instead the scores on a few principal axes are
taken as jointly Gaussian, as the whole series show them, and each missing feature gets its expected value. That is a
ridge regression from the features at hand, solved for whatever pattern a series happens to have.
"""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from qcdstream.features.method import Encoded, Method
from qcdstream.jit import entry
from qcdstream.pca.fit import components_of
from qcdstream.pca.matrix import Components
from qcdstream.pca.randomized import by_subspace_iteration

N_AXES = 10
STATE = ("completion_mean", "completion_loading", "completion_variance")
_FEWEST_LEARNED = 150
_TOLERANCE = 0.01
_LEAST_NOISE = 1e-3  # of the largest variance
_ROUNDING = 1e-9  # of the largest variance
_FLAT = 1e-5  # of the largest feature: what varies less is single-precision rounding


def affordable(sample: Encoded, width: int) -> Encoded:
    """As much of the sample as fits in memory with `width` features a series."""
    return sample.affordable(width, _FEWEST_LEARNED)


@dataclass(frozen=True)
class Projection:
    """Some series on a set of axes, and how much of the axes their missing features hide."""

    scores: np.ndarray  # (series, axis), with missing features at the mean
    hidden: np.ndarray  # (series, axis, axis): the inner products of the axes over the missing features
    residual: np.ndarray  # (series,): the distance from the space of the axes


@dataclass(frozen=True)
class PrincipalAxes:
    """Always `N_AXES` of them. Those that the features do not fill are 0."""

    mean: np.ndarray
    loadings: np.ndarray  # (axis, feature)
    variances: np.ndarray  # along each axis, and last the most along any other direction

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """`rows` may have NaN."""
        return cls._by(lambda centred: components_of(centred, N_AXES + 1, _TOLERANCE), rows)

    @classmethod
    def quickly(cls, rows: np.ndarray) -> Self:
        """The same in a fixed number of passes, which leaves axes of nearly equal variance mixed."""
        return cls._by(lambda centred: by_subspace_iteration(centred, N_AXES + 1), rows)

    @classmethod
    def _by(cls, find: Callable[[np.ndarray], Components], rows: np.ndarray) -> Self:
        undefined = np.isnan(rows)
        n_undefined = undefined.sum(axis=0) if undefined.any() else 0
        total = (np.where(undefined, 0, rows) if np.any(n_undefined) else rows).sum(axis=0, dtype=np.float64)
        mean = (total / np.maximum(len(rows) - n_undefined, 1)).astype(np.float32)
        centred = (rows - mean).astype(np.float32, copy=False)
        if np.any(n_undefined):
            np.putmask(centred, undefined, 0)
        largest = max(centred.max(initial=0), -centred.min(initial=0))
        loadings, variances = np.zeros((N_AXES + 1, rows.shape[1]), np.float32), np.zeros(N_AXES + 1)
        if len(rows) > 1 and largest > _FLAT * np.abs(mean).max(initial=0):
            found = find(centred)
            count = np.count_nonzero(found.variances > _ROUNDING * found.variances[0])
            loadings[:count], variances[:count] = found.loadings[:count], found.variances[:count]
        return cls(mean, loadings[:N_AXES], variances)

    @property
    def noise(self) -> float:
        """Features' errors are far from independent, so their variance is taken along the worst direction."""
        return float(max(self.variances[-1], _LEAST_NOISE * self.variances[0])) or 1.0

    def project(self, rows: np.ndarray) -> Projection:
        centred = (rows - self.mean).astype(np.float32, order="C", copy=False)
        hidden = _take_out_gaps(centred, self.loadings)
        scores = (centred @ self.loadings.T).astype(np.float64)
        squares = np.vecdot(centred, centred) - np.vecdot(scores, scores)
        return Projection(scores, hidden, np.sqrt(np.maximum(squares, 0)))


def _plain_take_out_gaps(centred: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    gaps, hidden = np.isnan(centred), np.zeros((len(centred), len(loadings), len(loadings)))
    centred[gaps] = 0
    for series in np.flatnonzero(gaps.any(axis=1)):
        along = loadings[:, gaps[series]].astype(np.float64)
        hidden[series] = along @ along.T
    return hidden


@entry("out float32[2], float32[2]", plain=_plain_take_out_gaps)
def _take_out_gaps(centred: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Set each NaN to 0, and return the axes' inner products over those features."""
    n_axes = len(loadings)
    hidden, along = np.zeros((len(centred), n_axes, n_axes)), np.empty(n_axes)
    for series in range(len(centred)):
        row = centred[series]
        if not np.isnan(row.sum()):
            continue
        for feature in range(len(row)):
            if np.isnan(row[feature]):
                row[feature] = 0
                for a in range(n_axes):
                    along[a] = loadings[a, feature]
                for a in range(n_axes):
                    for b in range(n_axes):
                        hidden[series, a, b] += along[a] * along[b]
    return hidden


def score_covariance(scores: np.ndarray) -> np.ndarray:
    """Of the scores on several sets of axes. The fewer the series, the less its cross terms are believed."""
    covariance = scores.T @ scores / max(1, len(scores) - 1)
    doubt = scores.shape[1] / (scores.shape[1] + 2 * len(scores))
    return (1 - doubt) * covariance + doubt * np.diag(np.diag(covariance))


def expected_scores(
    axes: Sequence[PrincipalAxes], projections: Sequence[Projection], covariance: np.ndarray
) -> np.ndarray:
    """(series, set, axis): the mean of the true scores, given the features at hand in all the sets."""
    n_series, size = len(projections[0].scores), len(covariance)
    information, evidence = np.zeros((n_series, size, size)), np.empty((n_series, size, 1))
    for index, (each, seen) in enumerate(zip(axes, projections, strict=True)):
        own = slice(index * N_AXES, (index + 1) * N_AXES)
        information[:, own, own] = (np.diag(each.variances[:N_AXES] > 0) - seen.hidden) / each.noise
        evidence[:, own, 0] = seen.scores / each.noise
    solved = np.linalg.solve(np.eye(size) + information @ covariance, evidence)[..., 0]
    return (solved @ covariance).reshape(n_series, len(axes), N_AXES)


def completed_scores(
    axes: Sequence[PrincipalAxes], projections: Sequence[Projection], covariance: np.ndarray
) -> np.ndarray:
    """(series, set, axis): the scores once each missing feature has its expected value."""
    scores = np.stack([seen.scores for seen in projections], axis=1)
    hidden = np.stack([seen.hidden for seen in projections], axis=1)
    if (lacking := hidden.any(axis=(1, 2, 3))).any():
        those = [
            Projection(seen.scores[lacking], seen.hidden[lacking], seen.residual[lacking])
            for seen in projections
        ]
        scores[lacking] += (hidden[lacking] @ expected_scores(axes, those, covariance)[..., None])[..., 0]
    return scores


def _doubt(axes: PrincipalAxes, seen: Projection) -> np.ndarray:
    """(series, axis, axis): a square root of the covariance of the true scores, given the features at hand."""
    deviations = np.sqrt(axes.variances[:N_AXES])
    information = (np.diag(deviations > 0) - seen.hidden) / axes.noise
    precision = np.eye(N_AXES) + deviations[:, None] * information * deviations
    return deviations[:, None] * np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)


def needs_completion(method: Method) -> bool:
    return method.options.missing_variables == "use_rest" and not method.completes_itself


def with_completion(method: Method, sample: Encoded) -> Method:
    """The learned method, with the axes of a sample of series that have every variable."""
    axes = PrincipalAxes.of(method.features(affordable(sample, method.n_features)))
    return method.with_state(method.state | dict(zip(STATE, astuple(axes), strict=True)))


def completed_features(method: Method, block: Encoded) -> np.ndarray:
    rows, has = method.features(block), block.has_variables(method.n_variables)
    if (lacking := ~has.all(axis=1)).any():
        first, second = method.variable_pairs
        missing = ~(has[lacking][:, first] & has[lacking][:, second])
        axes = PrincipalAxes(*(method.state[name] for name in STATE))
        seen = axes.project(np.where(missing, np.nan, rows[lacking]))
        scores = expected_scores([axes], [seen], np.diag(axes.variances[:N_AXES]))[:, 0]
        if method.deviates is not None:
            scores += _doubt(axes, seen) @ method.deviates
        rows[lacking] = np.where(missing, axes.mean + scores @ axes.loadings, rows[lacking])
    return rows
