"""Find the kinds in a sample: how many there are, and a first partition for the mixture to refine.

Groups with a clear gap around them are kinds, whatever their sizes. Where there are no such gaps, as in most real
collections, three ways of cutting the sample compete: spectral clustering of its neighbour graph, Ward's method after
smoothing over that graph, and Ward's method as it is. Each is best on some collections.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.clustering import graph
from qcdstream.clustering.graph import Graph, Neighbours, WardTree, group_means, renumbered
from qcdstream.clustering.mixture import fit_in_memory
from qcdstream.clustering.separation import APART_UP_TO, CLEAR_UP_TO, MergeTree, relative_squares
from qcdstream.execution.runner import Handle, Runner

STRAY = -1
_FEWEST_MEMBERS = 5  # of a kind, in a sample of 40 or more
_MOST_STRAY = 0.15  # of the sample
_MANY_KINDS, _APART_AMONG_MANY = 24, 0.45  # the second is an overlap
_SHALLOW_UP_TO = 0.9  # of the overlap
_SMOOTHING_STEPS = 8
_WORTH_OF_MODULARITY = 4  # in log-likelihood per series
_COUNTS_TRIED = (*range(2, 9), 10, 12, 14, 17, 20, 25, 32)
_NEARLY_AS_GOOD = 0.97
# The range of the logarithm of a squared distance to neighbours, from the 10th to the 90th centile.
_EVEN_DENSITY = 0.75
_UNLIKE_COVERAGE, _WITHIN_NOISE = 0.7, 1.2
_DOMINANT_SHARE, _FEWEST_JUDGED, _MOST_JUDGED = 0.6, 200, 600
_SMOOTH_DIRECTIONS, _VARIED_FROM = 4, 0.2
_STRAIGHTENED, _LUMPY_UP_TO = 2, 0.95  # directions left out, and the ratio in `_is_lumpy`
_MOST_OFF_LINE = 0.4  # of the distance between two kinds


@dataclass(frozen=True)
class CountSearch:
    """The numbers of clusters that were compared."""

    tried: np.ndarray
    scores: np.ndarray  # the modularity, from 0 to 1
    is_good: np.ndarray
    best: int


@dataclass(frozen=True)
class Kinds:
    points: np.ndarray  # the parts' scores side by side, `part_width` each
    noise: np.ndarray  # half the difference between the scores of the two halves of each record
    part_width: int
    seed: int
    coverage: np.ndarray | None = None  # (series, …): shares of readings, by period and by variable

    @cached_property
    def tree(self) -> MergeTree:
        tree = MergeTree.grown(self.points, self._ward)
        if self.coverage is None:
            return tree
        labels = tree.cut(tree.count_below(APART_UP_TO))
        joined = _joined_across_coverage(self.points, labels, self.coverage)
        return tree if joined.max() == labels.max() else MergeTree.of(self.points, joined)

    @cached_property
    def _graph(self) -> Graph:
        return Graph.of(self.points, self.part_width)

    @cached_property
    def _ward(self) -> WardTree:
        return WardTree.of(self.points)

    def prepared(self, runner: Runner) -> Handle:
        """The same, with its costly structures built side by side."""
        shared = runner.share(self)
        built = [runner.task(Kinds._built, shared, names) for names in (("_ward", "tree"), ("_graph",))]
        return runner.task(Kinds._holding, shared, built)

    def _built(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _holding(self, built: Sequence[dict[str, Any]]) -> Self:
        filled = replace(self)
        for each in built:
            vars(filled).update(each)
        return filled

    def has_gaps_at(self, count: int) -> bool:
        """Whether so many clusters would all be clear kinds, or unions of them."""
        return bool(self.is_natural and count <= self.clear_kinds.max() + 1)

    def has_wide_gaps_at(self, count: int) -> bool:
        """Whether each of so many clusters is one clear kind, and a series half-way between two is of neither."""
        is_one_each = self.is_natural and len(np.unique(self.groups[~self._strays(count)])) == count
        return is_one_each and (self.is_far_apart or count < _MANY_KINDS // 2)

    @property
    def is_far_apart(self) -> bool:
        """Whether even the nearest of the clear kinds have a wide gap between them."""
        return self.tree.overlap_at(self.clear_kinds.max() + 1) <= CLEAR_UP_TO

    @cached_property
    def groups(self) -> np.ndarray:
        """Labels of the groups that are apart, the largest first."""
        count = self.tree.count_below(APART_UP_TO)
        # Where there are dozens of kinds, the nearest pairs are nearer than any would be among a few.
        labels = self.tree.cut(self.tree.count_below(_APART_AMONG_MANY) if count >= _MANY_KINDS else count)
        return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]

    @property
    def _is_large(self) -> np.ndarray:
        return np.bincount(self.groups) >= np.clip(len(self.points) // 8, 2, _FEWEST_MEMBERS)

    @cached_property
    def _is_between(self) -> np.ndarray:
        sizes = np.bincount(self.groups)
        means = group_means(self.points, self.groups, len(sizes)).reshape(len(sizes), -1, self.part_width)
        return np.array(
            [_lies_between(mean, means[sizes >= 5 * size]) for mean, size in zip(means, sizes, strict=True)]
        )

    @cached_property
    def clear_kinds(self) -> np.ndarray:
        """The same, with `STRAY` for groups that are too small to be a kind or that lie between two large ones."""
        is_kind = self._is_large & ~self._is_between
        return np.where(is_kind, np.cumsum(is_kind) - 1, STRAY)[self.groups]

    @cached_property
    def is_natural(self) -> bool:
        """Whether the clear kinds tell the whole story, so that cutting further would only slice them."""
        if self.clear_kinds.max() < 1 or np.mean(self.clear_kinds == STRAY) > _MOST_STRAY:
            return False
        largest = np.flatnonzero(self.clear_kinds == 0)
        squares = Neighbours.of(self.points[largest[:_MOST_JUDGED]]).squares
        low, high = np.quantile(squares[:, :_FEWEST_MEMBERS][:, -1], [0.1, 0.9])
        is_even = high <= np.exp(_EVEN_DENSITY) * low
        # A group that holds most of the series, and varies in many ways, is worth cutting further.
        if self._has_dominant_kind(_FEWEST_JUDGED * is_even):
            varied = _varied_share(self.points[largest], self.noise[largest])
            if varied > _VARIED_FROM * (1.5 if is_even else 1):
                return False
        return bool(is_even) or self.is_far_apart

    @property
    def _hides_kinds(self) -> bool:
        """Whether one clear kind holds most of the series, and falls into groups with no gap between them."""
        return self._has_dominant_kind(_FEWEST_JUDGED) and _is_lumpy(
            self.points[self.clear_kinds == 0][:_MOST_JUDGED]
        )

    def _has_dominant_kind(self, fewest_members: int) -> bool:
        return bool((self.clear_kinds == 0).sum() > max(_DOMINANT_SHARE * len(self.points), fewest_members))

    def counts(self, most: int, chosen: int | None = None) -> CountSearch:
        n_clear, limit = min(most, self.clear_kinds.max() + 1), min(most, max(2, len(self.points) // 4))
        tried = np.unique(
            [*(count for count in _COUNTS_TRIED if count <= limit), max(2, n_clear), chosen or 2]
        )
        affinity = self._graph.affinity(8)
        scores = np.array(
            [np.mean(graph.modularity(affinity, self._quick_partition(count))) for count in tried]
        )
        is_apart = np.array(
            [count <= n_clear and self.tree.overlap_at(count) <= APART_UP_TO for count in tried]
        )
        is_eligible = (tried <= limit) & (tried > n_clear * self.is_natural)
        if self.is_natural and not (is_eligible.any() and self._hides_kinds):
            best, is_good = n_clear, is_apart
        else:
            eligible = np.where(is_eligible, scores, -np.inf)
            best = tried[eligible.argmax()]
            is_good = (scores >= _NEARLY_AS_GOOD * eligible.max()) | (is_apart & self.is_natural)
        return CountSearch(tried, scores, is_good | (tried == best), int(best))

    def _quick_partition(self, count: int) -> np.ndarray:
        if self.has_gaps_at(count):
            return self.tree.cut(count)
        return fit_in_memory(self.points, self._ward.cut(count), most_steps=3).labels(self.points)

    def partition(self, count: int) -> np.ndarray:
        """Labels, with `STRAY` for series that must not shape a cluster. Series that coincide can leave fewer."""
        is_stray = self._strays(count)
        kept = np.flatnonzero(~is_stray)
        points, groups, labels = (
            self.points[kept],
            renumbered(self.groups[kept]),
            np.full(len(is_stray), STRAY),
        )
        if self.is_natural and groups.max() < count:
            # Further clusters go first to groups that have a shallow gap between them.
            n_finer = min(self.groups.max() + count - groups.max(), self.tree.count_below(_SHALLOW_UP_TO))
            finer = renumbered(self.tree.cut(max(n_finer, self.groups.max() + 1))[kept])
            groups = finer if finer.max() < count else groups
            # Far apart on axes of their own, the groups can be cut but not joined.
            apart = np.eye(groups.max() + 1)[groups] * np.sqrt(len(points) * points.var(axis=0).sum())
            labels[kept] = (
                groups if groups.max() + 1 == count else WardTree.of(np.hstack([points, apart])).cut(count)
            )
            return labels
        if self.is_natural and count >= _MANY_KINDS:  # where each way of cutting afresh gets some kind wrong
            labels[kept] = renumbered(self.tree.cut(count)[kept])
            if labels.max() + 1 == count:
                return labels
        return self.best_cut(count, is_stray)

    def best_cut(self, count: int, is_stray: np.ndarray) -> np.ndarray:
        """The likeliest of the three ways of cutting, with a bonus for cutting the graph well."""
        kept, labels = np.flatnonzero(~is_stray), np.full(len(is_stray), STRAY)
        points, affinity = self.points[kept], self._graph.affinity(count)
        starts = [
            graph.kmeans(graph.embedding(affinity, count)[kept], count, self.seed),
            WardTree.of(graph.smoothed(self.points, affinity, _SMOOTHING_STEPS)[kept]).cut(count),
            (WardTree.of(points) if is_stray.any() else self._ward).cut(count),
        ]
        labels[kept] = max(
            (self._judged(points, start, affinity[kept][:, kept]) for start in starts),
            key=lambda each: each[0],
        )[1]
        return labels

    @staticmethod
    def _judged(points: np.ndarray, start: np.ndarray, affinity: Any) -> tuple[tuple[int, float], np.ndarray]:
        model = fit_in_memory(points, start)
        labels = renumbered(model.labels(points))
        worth = model.log_likelihood(points) + _WORTH_OF_MODULARITY * np.mean(
            graph.modularity(affinity, labels)
        )
        return (labels.max(), round(worth, 9)), labels

    def _strays(self, count: int) -> np.ndarray:
        """Members of groups that are no kinds, and of the smallest kinds where there are too many for `count`."""
        kinds = self.clear_kinds
        sizes = np.bincount(kinds[kinds != STRAY])
        is_stray = kinds == STRAY if count <= len(sizes) else ~self._is_large[self.groups]
        if self.is_natural and len(sizes) > count and 2 * sizes[count] <= sizes[count - 1]:
            is_stray = is_stray | (kinds >= count)
        return (
            is_stray
            if is_stray.mean() <= _MOST_STRAY and (~is_stray).sum() > count
            else np.zeros(len(kinds), bool)
        )


def _joined_across_coverage(points: np.ndarray, labels: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Join groups that differ in what was recorded, and otherwise by less than their members do.

    Short records are noisier, and that alone can open a gap between them and the full records of the same kind.
    """
    while (count := labels.max() + 1) > 1:
        ratios, recorded = relative_squares(points, labels), group_means(coverage, labels, count)
        ratios[graph.pairwise_squares(recorded, recorded) < _UNLIKE_COVERAGE**2] = np.inf
        if ratios.min() > _WITHIN_NOISE:
            break
        one, other = np.unravel_index(ratios.argmin(), ratios.shape)
        labels = renumbered(np.where(labels == other, one, labels))
    return labels


def _lies_between(point: np.ndarray, others: np.ndarray) -> bool:
    """Whether, in the parts that most separate two of the others, it is near the middle of the line between them."""
    first, second = np.triu_indices(len(others), 1)
    lines, offsets = others[second] - others[first], point - others[first]
    squares = np.vecdot(lines, lines) + 1e-100  # (pair, part)
    way = np.vecdot(offsets, lines) / squares
    is_on_line = (np.abs(way - 0.5) < 0.25) & (
        np.vecdot(offsets, offsets) / squares - way**2 < _MOST_OFF_LINE**2
    )
    return bool(((is_on_line * squares).sum(axis=1) > squares.sum(axis=1) / 2).any())


def _varied_share(points: np.ndarray, noise: np.ndarray) -> float:
    """The share of a group's variance that is neither noise nor in its few main directions."""
    variances, directions = np.linalg.eigh(np.cov(points.T))
    # Among few series, the directions were chosen partly for their noise.
    chance = ((noise @ directions) ** 2).mean(axis=0) * (1 + np.sqrt(points.shape[1] / len(points)))
    return float(np.maximum(variances - chance, 0)[:-_SMOOTH_DIRECTIONS].sum() / max(variances.sum(), 1e-100))


def _is_lumpy(points: np.ndarray) -> bool:
    """Whether points have nearer neighbours than they would if each principal score were shuffled by itself.

    The main directions are left out, since one kind may bend along those. Only a point's direction from the centre
    counts, since one kind may have quiet members and noisy ones.
    """
    centred = points - points.mean(axis=0)
    scores = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-_STRAIGHTENED]

    def on_sphere(rows: np.ndarray) -> np.ndarray:
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-100)

    shuffled = on_sphere(np.random.default_rng(0).permuted(on_sphere(scores), axis=0))
    own, by_chance = (
        np.median(Neighbours.of(each).squares[:, _FEWEST_MEMBERS - 1])
        for each in (on_sphere(scores), shuffled)
    )
    return bool(own < _LUMPY_UP_TO * by_chance)
