"""Reduce one part's features to a few principal axes, and measure how well they repeat."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qcdstream.features.completion import N_AXES, PrincipalAxes, Projection, expected_scores
from qcdstream.features.multiview.batch import FIRST_HALF, SECOND_HALF, WHOLE
from qcdstream.features.multiview.view import Part

_N_IMPUTATIONS = 2
_IMPUTED_FROM = 0.05  # the share of the features that is missing
_SLIGHT_LOSS = 0.15  # of an axis, up to which a score is simply scaled up
_AXES_CHECKED = 3
MOST_CHECKED, _FEWEST_CHECKED = 400, 8


@dataclass(frozen=True)
class Reduction:
    part: Part
    units: np.ndarray
    scales: np.ndarray
    axes: PrincipalAxes

    @classmethod
    def rough(cls, part: Part, stored: np.ndarray, feature_weights: np.ndarray) -> Self:
        """With every feature at full weight, since one that is noise in the sample may tell a rare kind."""
        units = part.units(stored)
        rows = part.features(stored, WHOLE, units)
        scales = (part.scales(rows, np.zeros_like(rows[:1])) * feature_weights).astype(np.float32)
        return cls(part, units, scales, PrincipalAxes.quickly(rows * scales))

    @classmethod
    def learn(cls, part: Part, stored: np.ndarray, feature_weights: np.ndarray) -> Self:
        units = part.units(stored)
        scales = _scales(part, _checked(stored), units) * feature_weights.astype(np.float32)
        rows = part.features(stored, WHOLE, units)
        rows *= scales
        axes, is_missing = PrincipalAxes.quickly(rows), np.isnan(rows)
        # With gaps at the mean, the axes would tell which features a series has.
        for _ in range(_N_IMPUTATIONS if is_missing.mean() >= _IMPUTED_FROM else 0):
            scores = expected_scores([axes], [axes.project(rows)], np.diag(axes.variances[:N_AXES]))[:, 0]
            axes = PrincipalAxes.quickly(
                np.where(is_missing, axes.mean + scores.astype("f4") @ axes.loadings, rows)
            )
        return cls(part, units, scales, axes)

    def centred(self, stored: np.ndarray) -> np.ndarray:
        rows = self.part.features(stored, WHOLE, self.units)
        rows *= self.scales
        rows -= self.axes.mean
        return rows

    def project(self, stored: np.ndarray) -> Projection:
        """Scores, and what is missing of the axes where that is more than a slight loss."""
        centred, loadings = self.centred(stored), self.axes.loadings
        hidden, kept = np.zeros((len(stored), N_AXES, N_AXES)), np.ones((len(stored), N_AXES), np.float32)
        if (is_missing := np.isnan(centred)).any():
            centred[is_missing] = 0
            kept -= is_missing.astype(np.float32) @ (loadings**2).T
            is_heavy = kept.min(axis=1) < 1 - _SLIGHT_LOSS
            if is_heavy.any():
                hidden[is_heavy], kept[is_heavy] = _inner_products(is_missing[is_heavy], loadings), 1
        scores = (centred @ loadings.T).astype(np.float64)
        squares = np.vecdot(centred, centred) - np.vecdot(scores, scores)
        return Projection(scores / kept, hidden, np.sqrt(np.maximum(squares, 0)))

    def noise(self, stored: np.ndarray) -> np.ndarray:
        """(series, axis): half the difference between the scores of the two halves.

        It has about the variance of the error in the scores of the whole record.
        """
        contrast = self.part.contrast(
            stored, self.units, self.axes.mean / np.where(self.scales, self.scales, 1)
        )
        return (_zero_gaps(contrast) @ (self.axes.loadings * self.scales).T).astype(np.float64)

    def repeatability(self, stored: np.ndarray, feature_weights: np.ndarray) -> tuple[float, int]:
        """The correlation between the scores of the two halves, and the number of series behind it.

        Scales and axes are learned on every other series and tried on the rest, or else noise would seem to repeat.
        It is Pearson's, which a small kind can raise, of scores whose tails are damped so that one series cannot.
        """
        checked = _checked(stored)
        if len(checked) < _FEWEST_CHECKED:
            return np.nan, len(checked)
        agreements = []
        for learned, tried in ((checked[0::2], checked[1::2]), (checked[1::2], checked[0::2])):
            scales = _scales(self.part, learned, self.units) * feature_weights.astype(np.float32)
            axes = PrincipalAxes.quickly(self.part.features(learned, WHOLE, self.units) * scales)
            first, second = (
                _zero_gaps(self.part.features(tried, half, self.units) * scales - axes.mean)
                @ axes.loadings[:_AXES_CHECKED].T
                for half in (FIRST_HALF, SECOND_HALF)
            )
            weights = (first + second).var(axis=0)
            agreements.append(np.vecdot(_damped(first).T, _damped(second).T) @ weights / (weights.sum() or 1))
        return float(np.mean(agreements)), len(checked)

    def observed_share(self, stored: np.ndarray, has_variable: np.ndarray) -> float:
        """How much of the axes the average series shows, of the variables that it has."""
        first, second = self.part.variables
        rows, has_variable = self.centred(_checked(stored)), _checked(has_variable)
        weights = self.axes.variances[:N_AXES] @ self.axes.loadings**2
        possible = (has_variable[:, first] & has_variable[:, second]).mean(axis=0) @ weights
        return min(1.0, float((rows == rows).mean(axis=0) @ weights / possible)) if possible > 0 else 1.0


def _scales(part: Part, stored: np.ndarray, units: np.ndarray) -> np.ndarray:
    return part.scales(part.features(stored, WHOLE, units), part.contrast(stored, units)).astype(np.float32)


def _checked(sample: np.ndarray) -> np.ndarray:
    """The start of the sample, which is random, and its end, where the rare kinds were added."""
    if len(sample) <= MOST_CHECKED:
        return sample
    n_random = 3 * MOST_CHECKED // 4
    return np.concatenate([sample[:n_random], sample[n_random - MOST_CHECKED :]])


def _inner_products(is_missing: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(series, axis, axis): those of the axes over each series' missing features."""
    a, b = np.triu_indices(N_AXES)
    products = np.empty((len(is_missing), N_AXES, N_AXES))
    products[:, a, b] = products[:, b, a] = is_missing.astype(np.float32) @ (loadings[a] * loadings[b]).T
    return products


def _zero_gaps(rows: np.ndarray) -> np.ndarray:
    np.putmask(rows, np.isnan(rows), 0)
    return rows


def _damped(scores: np.ndarray) -> np.ndarray:
    """Centred columns of length 1."""
    offsets = scores - np.median(scores, axis=0)
    scale = 2 * np.abs(offsets).mean(axis=0)
    damped = np.arcsinh(offsets / np.where(scale > 0, scale, 1), dtype=np.float64)
    damped -= damped.mean(axis=0)
    lengths = np.linalg.norm(damped, axis=0)
    return damped / np.where(lengths > 1e-9, lengths, np.inf)
