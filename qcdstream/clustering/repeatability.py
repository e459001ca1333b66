"""How far to trust a mixture, from the two halves of each record. No further pass over the readings is needed.

A series' `noise` is half the difference between the scores of its two halves. That is one draw of the error in its
scores, and the sample's draws together give the error's covariance.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from qcdstream.clustering.kinds import Kinds
from qcdstream.clustering.mixture import Mixture
from qcdstream.slices import spans

N_REFITS = 4
_REFIT_SHARE, _MOST_REFITTED, _REFITTED_OF_EACH = 0.8, 300, 12
_N_DRAWS = 20
# A new record is as far from the truth as this one, and one draw says little of the tails.
_INFLATION = 2.0
# Of the variance, this share lies along the series' own draw. The rest is of the sample's shape.
_OWN_SHARE = 0.25
_VALUES_AT_ONCE = 2**19


def refit_overlaps(kinds: Kinds, labels: np.ndarray, count: int, index: int) -> np.ndarray:
    """For each cluster, its Jaccard index with the most similar cluster of a fit to some series, on one half.

    Series whose label is `STRAY` take no part.
    """
    random = np.random.default_rng([kinds.seed, index // 2])
    share = min(_REFIT_SHARE, _MOST_REFITTED / len(labels))
    members = (random.permutation(np.flatnonzero(labels == cluster)) for cluster in range(count))
    chosen = np.sort(
        np.concatenate([own[: max(_REFITTED_OF_EACH, round(share * len(own)))] for own in members])
    )
    noise = kinds.noise[chosen]
    points = kinds.points[chosen] + (-1) ** index * noise
    after = Kinds(points, noise, kinds.part_width, kinds.seed).best_cut(
        min(count, len(points)), np.zeros(len(points), bool)
    )
    return jaccard(labels[chosen], after, count)


def jaccard(before: np.ndarray, after: np.ndarray, count: int) -> np.ndarray:
    common = np.bincount(before * count + after, minlength=count**2).reshape(count, count)
    either = common.sum(axis=1, keepdims=True) + common.sum(axis=0) - common
    return np.where(common.any(axis=1), (common / np.maximum(either, 1)).max(axis=1), np.nan)


@dataclass(frozen=True)
class NoiseModel:
    draws: np.ndarray  # (draw, dimension): typical errors, in opposite pairs
    typical_size: float

    @classmethod
    def of(cls, noise: np.ndarray, seed: int) -> Self:
        """From the sample's noise (series, dimension)."""
        draws = np.random.default_rng(seed).standard_normal((_N_DRAWS // 2, len(noise))) @ noise
        draws /= np.sqrt(len(noise))
        return cls(np.vstack([draws, -draws]), float(np.sqrt(np.vecdot(noise, noise).mean())))

    def trust(self, model: Mixture, coordinates: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        """`confidence`, and the ends of the intervals, from memberships under errors like each series' own."""
        size = max(1, _VALUES_AT_ONCE // (_N_DRAWS * len(model.centers)))
        parts = [
            self._trust(model, coordinates[at], noise[at]) for at in spans(len(noise), size) or [slice(0)]
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _trust(self, model: Mixture, coordinates: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
        logits = model.logits(coordinates)
        steps = np.array([NormalDist().inv_cdf((at + 0.5) / _N_DRAWS) for at in range(_N_DRAWS)])[
            :, None, None
        ]
        # Halves that agree can do so by luck, so no series is taken to be less noisy than the sample.
        sizes = np.maximum(np.linalg.norm(noise, axis=1) / max(self.typical_size, 1e-100), 1)
        along_own, usual = (
            steps * (noise @ model.slopes),
            sizes[:, None] * (self.draws @ model.slopes)[:, None],
        )
        drawn = logits + _INFLATION * (np.sqrt(_OWN_SHARE) * along_own + np.sqrt(1 - _OWN_SHARE) * usual)
        shares, own = np.sort(model.memberships_at(drawn), axis=0), model.memberships_at(logits)
        return {
            "confidence": (drawn.argmax(axis=2) == logits.argmax(axis=1)).mean(axis=0),
            "membership_low": np.minimum(shares[1], own),
            "membership_high": np.maximum(shares[-2], own),
        }
