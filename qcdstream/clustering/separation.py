"""Which groups of a sample have a real gap between them, whatever their sizes.

The sample is cut into many small groups, and neighbours with no gap between them are merged, the nearest first.
A gap is judged along the line between two groups' means, as in Magland and Barnett's ISO-SPLIT (2015).
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from qcdstream.clustering.graph import WardTree, group_means, pairwise_squares, renumbered
from qcdstream.clustering.robust import MAD_TO_DEVIATION

APART_UP_TO, CLEAR_UP_TO = 0.35, 0.15  # of the overlap
_PERHAPS_APART = 0.8
_GROUPS_PER_ROOT = 3.5  # of the number of points
_N_NEAREST = 6
_SHRINKAGE = 0.5
_PRIOR_MEMBERS = 20
_FEW = 3  # members. The peak of so small a group is mostly chance.
_PEAK_WIDTH = 2.5  # deviations: a normal density's peak is its count over this width


def overlap(one: np.ndarray, other: np.ndarray, usual: float) -> float:
    """The density at the emptiest place between two groups on a line, over that at the thinner one's peak.

    The place may be of any width, and its count is raised by what chance could have taken from it. So slices of one
    spread give about 1, and a gap gives less the wider it is and the more series there are to show it. `usual` is
    the deviation that the other groups have along that line.
    """
    first, second = np.sort(one), np.sort(other)
    low = (first[len(first) // 2] + first[(len(first) - 1) // 2]) / 2
    high = (second[len(second) // 2] + second[(len(second) - 1) // 2]) / 2
    if high <= low:
        return np.inf
    peak = np.inf
    for group, middle in ((first, low), (second, high)):
        size, offsets = len(group), np.sort(np.abs(group - middle))
        own = MAD_TO_DEVIATION * (offsets[size // 2] + offsets[(size - 1) // 2]) / 2
        # A few points that were grouped for being alike say little of their own spread.
        spread = np.sqrt((size * own**2 + _PRIOR_MEMBERS * usual**2) / (size + _PRIOR_MEMBERS))
        peak = min(peak, size**3 / (size + _FEW) ** 2 / (_PEAK_WIDTH * max(spread, 1e-12)))
    both = np.concatenate((first, second))
    between = np.sort(np.concatenate((np.array([low, high]), both[(both > low) & (both < high)])))
    chance, least, count = np.log(len(between)), np.inf, 0
    while count < len(between) - 1:
        width = (between[count + 1 :] - between[: -count - 1]).max()
        least = min(least, (count + np.sqrt(2 * count * chance) + chance) / (peak * width))
        count = 2 * count + 1
    return float(least)


def whitened(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """So that a direction in which every group is long, such as the sensors' calibration, counts for less."""
    offsets = points - group_means(points, labels, labels.max() + 1)[labels]
    covariance, width = offsets.T @ offsets, points.shape[1]
    if not np.trace(covariance) > 1e-12 * np.vecdot(points, points).sum():
        return points
    shrinkage = max(_SHRINKAGE, width / (width + len(points)))
    covariance = (1 - shrinkage) * covariance / np.trace(covariance) + shrinkage / width * np.eye(width)
    return points @ np.linalg.inv(np.linalg.cholesky(covariance)).T


def relative_squares(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(group, group): the squared distance between two means, over the variance of the wider group."""
    means = group_means(points, labels, labels.max() + 1)
    offsets = points - means[labels]
    variances = np.bincount(labels, np.vecdot(offsets, offsets)) / np.bincount(labels)
    return pairwise_squares(means, means) / (np.maximum.outer(variances, variances) + 1e-100)


class _Groups:
    """Groups that can be merged, with the overlap of each with its nearest."""

    def __init__(self, points: np.ndarray, labels: np.ndarray, n_nearest: int) -> None:
        count, self.n_nearest = labels.max() + 1, n_nearest
        self.points, self.means = points, group_means(points, labels, count)
        self.members = {group: np.flatnonzero(labels == group) for group in range(count)}
        self.squares = pairwise_squares(self.means, points)
        offsets = points - self.means[labels]
        self.scatter, self.n_free = offsets.T @ offsets, max(1, len(points) - count)
        self.overlaps: dict[tuple[int, int], float] = {}
        for group in range(count):
            self._compare(group)

    def _compare(self, group: int) -> None:
        others = np.array([each for each in self.members if each != group], np.int64)
        lines = self.means[others] - self.means[group]
        nearest = np.argsort(np.vecdot(lines, lines), kind="stable")[: self.n_nearest]
        usual = 2 * np.sqrt(np.abs(np.vecdot(lines[nearest] @ self.scatter, lines[nearest])) / self.n_free)
        for other, deviation in zip(others[nearest].tolist(), usual.tolist(), strict=True):
            if (pair := (min(group, other), max(group, other))) not in self.overlaps:
                self.overlaps[pair] = overlap(-self._towards(*pair), self._towards(*pair[::-1]), deviation)

    def _towards(self, own: int, other: int) -> np.ndarray:
        """How much nearer each member is to its own mean than to the other's.

        It is left out of its own, or else in many dimensions any two small groups would seem apart.
        """
        if (size := len(members := self.members[own])) == 1:
            return np.zeros(1)
        return self.squares[other].take(members) - self.squares[own].take(members) * (size / (size - 1)) ** 2

    def next_pair(self) -> tuple[int, int]:
        """Of the groups that overlap, the nearest. A mixed group overlaps all others, and must not gather them."""
        pairs = [pair for pair, value in self.overlaps.items() if value > APART_UP_TO]
        lines = np.subtract(*self.means[np.array(pairs).T])
        overlaps = np.minimum([self.overlaps[pair] for pair in pairs], 1)
        return pairs[int((np.vecdot(lines, lines) / overlaps**2).argmin())]

    def merge_cost(self, pair: tuple[int, int]) -> float:
        """Ward's, but with the logarithm of the distance, so that a few far series cost less than a real kind."""
        (one, other), line = (
            (len(self.members[each]) for each in pair),
            self.means[pair[0]] - self.means[pair[1]],
        )
        spread = np.trace(self.scatter) / self.n_free + 1e-12 * (line @ line) + 1e-100
        return float(one * other / (one + other) * np.log1p(line @ line / spread))

    def merge(self, kept: int, gone: int) -> None:
        (one, other), line = (
            (len(self.members[each]) for each in (kept, gone)),
            self.means[gone] - self.means[kept],
        )
        if self.overlaps[kept, gone] > 1.5 * APART_UP_TO:  # they were slices of one group
            self.scatter += one * other / (one + other) * np.outer(line, line)
            self.n_free += 1
        self.members[kept] = np.concatenate([self.members[kept], self.members.pop(gone)])
        share = other / (one + other)
        self.means[kept] += share * line
        self.squares[kept] += share * (self.squares[gone] - self.squares[kept]) - share * (1 - share) * (
            line @ line
        )
        bereft: set[int] = set()
        for pair in [pair for pair in self.overlaps if kept in pair or gone in pair]:
            del self.overlaps[pair]
            bereft.update(pair)
        self._compare(kept)
        for group in sorted(bereft - {gone} - set(itertools.chain(*self.overlaps))):
            self._compare(group)


def pair_overlaps(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(group, group), for groups that all have members. 0 for those that are no neighbours."""
    overlaps = np.zeros((labels.max() + 1,) * 2)
    for pair, value in _Groups(whitened(points, labels), labels, _N_NEAREST).overlaps.items():
        overlaps[pair] = overlaps[pair[::-1]] = value
    return overlaps


@dataclass(frozen=True)
class MergeTree:
    labels: np.ndarray  # of the groups that it starts from
    pairs: np.ndarray  # (merge, 2): the group that goes on, and the one that joins it
    overlaps: np.ndarray  # (merge,): the largest between any two groups, before the merge

    @classmethod
    def of(cls, points: np.ndarray, labels: np.ndarray, n_nearest: int = _N_NEAREST) -> Self:
        """Groups that overlap merge first. Once all are apart, the small and near ones do."""
        groups, pairs, overlaps = _Groups(whitened(points, labels), labels, n_nearest), [], []
        while len(groups.members) > 1:
            overlaps.append(max(groups.overlaps.values()))
            pairs.append(
                groups.next_pair()
                if overlaps[-1] > APART_UP_TO
                else min(groups.overlaps, key=groups.merge_cost)
            )
            groups.merge(*pairs[-1])
        return cls(labels, np.array(pairs, np.int64).reshape(-1, 2), np.array(overlaps))

    @classmethod
    def grown(cls, points: np.ndarray, ward: WardTree) -> Self:
        """From small groups by Ward's method. Each round learns from the last one's groups how to whiten the points."""
        count = max(2, min(len(points) // 4, int(_GROUPS_PER_ROOT * np.sqrt(len(points)))))
        rough = cls.of(points, _reassigned(points, ward.cut(count)), _N_NEAREST // 2)
        space = whitened(points, rough.cut(max(2, rough.count_below(_PERHAPS_APART))))
        tree = cls.of(points, _reassigned(space, WardTree.of(space).cut(count)), _N_NEAREST - 1)
        for _ in range(2):
            labels = tree.cut(max(2, tree.count_below(1)))
            tree = cls.of(points, _reassigned(whitened(points, labels), labels))
        return tree._without_false_gaps(points) if len(points) <= points.shape[1] else tree

    def _without_false_gaps(self, points: np.ndarray) -> Self:
        """Among fewer points than dimensions, whitening by two slices of one group can itself open a gap between them.

        So where the gap is not clear, and two groups differ by less than their members do, it must still show when
        the points are whitened as if the two were one.
        """
        labels = self.cut(self.count_below(APART_UP_TO))
        overlaps = pair_overlaps(points, labels) if labels.any() else np.zeros((1, 1))
        is_doubtful = (overlaps > CLEAR_UP_TO) & (relative_squares(points, labels) < 1)
        for one, other in np.argwhere(np.triu(is_doubtful)).tolist():
            joined = renumbered(np.where(labels == other, one, labels))
            if _Groups(whitened(points, joined), labels, _N_NEAREST).overlaps.get((one, other), 0) > 1:
                return self.of(points, joined)._without_false_gaps(points) if joined.any() else self
        return self

    def count_below(self, most_overlap: float) -> int:
        """How many groups there are when no two overlap by more than this for the first time."""
        is_apart = np.append(self.overlaps <= most_overlap, True)
        return len(is_apart) - int(is_apart.argmax())

    def overlap_at(self, count: int) -> float:
        """The largest between any two groups, when there are so many."""
        return float(self.overlaps[1 - count]) if 1 < count <= len(self.overlaps) + 1 else np.inf

    def cut(self, count: int) -> np.ndarray:
        groups = np.arange(len(self.pairs) + 1)
        for kept, gone in self.pairs[: max(0, len(groups) - count)]:
            groups[groups == gone] = kept
        return renumbered(groups)[self.labels]


def _reassigned(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    for _ in range(3):
        labels = renumbered(
            pairwise_squares(points, group_means(points, labels, labels.max() + 1)).argmin(axis=1)
        )
    return labels
