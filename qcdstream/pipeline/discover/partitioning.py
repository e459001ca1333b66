"""The third stage of `discover`, and all of `refine`: from scores to memberships, and how far to trust them."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from qcdstream.clustering.graph import group_means, renumbered
from qcdstream.clustering.kinds import STRAY, CountSearch, Kinds
from qcdstream.clustering.known import UNKNOWN, Check, fit_known
from qcdstream.clustering.mixture import Mixture, fit_in_memory, fit_on_blocks
from qcdstream.clustering.partition import Points
from qcdstream.clustering.repeatability import N_REFITS, jaccard, refit_overlaps
from qcdstream.clustering.separation import MergeTree, pair_overlaps
from qcdstream.errors import InputError
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Runner
from qcdstream.features.completion import N_AXES
from qcdstream.pipeline.discover.known import Known
from qcdstream.pipeline.discover.scoring import Scored
from qcdstream.schema import DISSOLVED_BELOW, NO_CLUSTER, OVERLAPPING_FROM
from qcdstream.settings.discover import KindOptions
from qcdstream.settings.fit import MAX_CLUSTERS

_MOST_KNOWN_FITTED = 100_000
_BIAS_OF_A_CUT = 3


@dataclass(frozen=True)
class Clusters:
    """In order of size, the largest first."""

    model: Mixture
    labels: np.ndarray  # of every series
    outlier_scores: np.ndarray
    arrays: dict[str, np.ndarray]  # result variables and coordinates that need nothing else
    verdict: str
    names: list[str] | None = None  # of the clusters; empty for one that nobody has named
    known: Known | None = None
    check: Check | None = None  # with a row for each known series, and clusters in place of names
    overruled: np.ndarray = field(
        default_factory=lambda: np.empty(0, np.int64)
    )  # known series that it puts elsewhere


def find_clusters(
    runner: Runner,
    scored: Scored,
    options: KindOptions,
    known: Known | None,
    hashes: np.ndarray,
    has_structure: bool,
) -> Clusters:
    """`hashes` are those of all the ids."""
    asked = options.n_clusters if isinstance(options.n_clusters, int) else None
    if known:
        search = _Search.of(runner, scored, options.seed, asked, len(known.names))
        return _by_names(runner, scored, search, known, hashes, has_structure)
    return _by_behaviour(runner, scored, _Search.of(runner, scored, options.seed, asked), has_structure)


@dataclass(frozen=True)
class _Search:
    """What the sample shows."""

    kinds: Kinds
    counts: CountSearch
    start: np.ndarray | None  # a first partition, unless names decide every cluster
    points: np.ndarray  # the sample's scores

    @classmethod
    def of(cls, runner: Runner, scored: Scored, seed: int, asked: int | None, n_names: int = 0) -> Self:
        with stage("Finding the kinds"):
            features, noise = (
                each[:, _is_varied(scored)].astype(float)
                for each in (scored.sample_features, scored.sample_noise)
            )
            kinds = Kinds(features - features.mean(axis=0), noise, N_AXES, seed, scored.sample_coverage)
            asked, most = (
                asked or (n_names if n_names > 1 else None),
                min(MAX_CLUSTERS, _n_distinct(kinds.points)),
            )
            if asked and asked > most:
                raise InputError(
                    f"{asked} clusters need as many series that differ, and there are only {most}. Lower n_clusters."
                )
            kinds = runner.compute(kinds.prepared(runner))
            shared = runner.share(kinds)
            counting, start = runner.task(Kinds.counts, shared, most, asked), None
            if asked and asked != n_names:
                counts, start = runner.gather([counting, runner.task(Kinds.partition, shared, asked)])
            else:
                counts = runner.compute(counting)
                start = None if asked else runner.run(Kinds.partition, shared, counts.best)
        points = scored.components.project(np.pad(scored.sample_features, ((0, 0), (0, 1))))[0]
        return cls(kinds, counts, start, points)

    def arrays(self, labels: np.ndarray, rows: np.ndarray, refits: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The result's variables on the clusters, from all the `labels`, and the `rows` of the sample among them."""
        count = len(refits[0])
        return _separation(self.kinds, labels[rows].astype(np.int64), count) | {
            "cluster_size": np.bincount(labels[labels != NO_CLUSTER], minlength=count),
            "cluster_stability": np.mean(refits, axis=0),
            "candidate_clusters": self.counts.tried,
            "candidate_score": self.counts.scores,
            "candidate_is_good": self.counts.is_good,
        }


def _by_behaviour(runner: Runner, scored: Scored, search: _Search, has_structure: bool) -> Clusters:
    assert search.start is not None
    is_shaping = search.start != STRAY
    with stage("Clustering"):
        has_gaps = search.kinds.has_wide_gaps_at(search.start.max() + 1)
        model = fit_in_memory(search.points[is_shaping], search.start[is_shaping], has_gaps=has_gaps)
        if len(search.points) < scored.usable.sum():
            filled = [chunk for chunk, size in zip(scored.chunks, scored.sizes, strict=True) if size]
            model = fit_on_blocks(runner, filled, model)[0]
        labels, outlier_scores = _label_all(runner, scored, model)
        model, labels, _ = _largest_first(model, labels)
    with stage("Checking the clusters"):
        shaping = np.where(is_shaping, labels[scored.sample_rows].astype(np.int64), STRAY)
        shared, count = runner.share(search.kinds), len(model.centers)
        refits = runner.gather(
            [runner.task(refit_overlaps, shared, shaping, count, at) for at in range(N_REFITS)]
        )
        arrays = search.arrays(labels, scored.sample_rows, refits)
    return Clusters(model, labels, outlier_scores, arrays, _verdict(arrays, has_structure))


def _by_names(
    runner: Runner, scored: Scored, search: _Search, known: Known, hashes: np.ndarray, has_structure: bool
) -> Clusters:
    with stage("Clustering"):
        model, check = _fit_known(runner, scored, search, known, hashes)
        labels, outlier_scores = _label_all(runner, scored, model)
        overruled = known.positions[labels[known.positions] != known.codes]
        labels[known.positions] = known.codes
        model, labels, places = _largest_first(model, labels)
    with stage("Checking the clusters"):
        sampled, count = labels[scored.sample_rows].astype(np.int64), len(model.centers)
        errors = scored.sample_noise @ scored.components.loadings[:, :-1].T
        refits = [jaccard(sampled, model.labels(search.points + sign * errors), count) for sign in (1, -1)]
        arrays = search.arrays(labels, scored.sample_rows, refits)
    names = [known.names[at] if at < len(known.names) else "" for at in np.argsort(places[:-1])]
    confused = [(int(places[one]), int(places[other])) for one, other in check.confused]
    check = replace(check, guesses=places[check.guesses], confused=confused)
    verdict = _verdict(arrays, has_structure)
    return Clusters(model, labels, outlier_scores, arrays, verdict, names, known, check, overruled)


def _largest_first(model: Mixture, labels: np.ndarray) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """With each cluster's new number, and last `NO_CLUSTER`, which stays as it is."""
    sizes = np.bincount(labels[labels != NO_CLUSTER], minlength=len(model.centers))
    order = np.lexsort((model.centers[:, 0], -sizes))
    places = np.append(np.argsort(order), NO_CLUSTER).astype(labels.dtype)
    return model.reordered(order), places[labels], places


def _n_distinct(points: np.ndarray) -> int:
    """How many of the points differ by more than rounding, judged along one random direction."""
    along = np.sort(points @ np.random.default_rng(0).standard_normal(points.shape[1]))
    return 1 + int(np.count_nonzero(np.diff(along) > 1e-6 * np.ptp(along)))


def _is_varied(scored: Scored) -> np.ndarray:
    """Which features belong to a part that has a weight."""
    by_part = scored.sample_features.reshape(len(scored.sample_rows), -1, N_AXES)
    return np.ptp(by_part, axis=0).any(axis=1).repeat(N_AXES)


def _fit_known(
    runner: Runner, scored: Scored, search: _Search, known: Known, hashes: np.ndarray
) -> tuple[Mixture, Check]:
    kinds, points, start = search.kinds, search.points, search.start
    taken = known.first_of_each(hashes, _MOST_KNOWN_FITTED)
    coordinates, codes = scored.coordinates(runner, known.positions[taken]), known.codes[taken]
    is_other = ~np.isin(scored.sample_rows, known.positions)
    unnamed, unfamiliar = np.full((2, len(points)), UNKNOWN)
    if start is not None:
        is_unclaimed = np.isin(start, _unclaimed(points, start, coordinates, codes))
        unnamed[is_unclaimed] = renumbered(start[is_unclaimed])
        # An unclaimed cluster may hold only known series. They then stand for it too.
        is_other |= is_unclaimed & ~np.isin(unnamed, unnamed[is_other])
    elif kinds.is_natural:
        groups = kinds.clear_kinds
        nearest = Mixture.of_labels(points[groups != STRAY], groups[groups != STRAY]).labels(coordinates)
        is_unnamed = (groups != STRAY) & ~np.isin(groups, nearest) & kinds.is_far_apart
        unfamiliar[is_unnamed & is_other] = renumbered(groups[is_unnamed & is_other])
    to_parts = scored.components.loadings[:, :-1][:, _is_varied(scored)]
    model, check = fit_known(
        coordinates,
        codes,
        points[is_other],
        unnamed[is_other],
        unfamiliar[is_other],
        to_parts,
        N_AXES,
        _names_are_kinds(kinds, known),
    )
    guesses, looks_misnamed = np.full(len(known.codes), UNKNOWN), np.zeros(len(known.codes), bool)
    guesses[taken], looks_misnamed[taken] = check.guesses, check.looks_misnamed
    return model, replace(check, guesses=guesses, looks_misnamed=looks_misnamed)


def _names_are_kinds(kinds: Kinds, known: Known) -> bool:
    return kinds.has_gaps_at(len(known.names)) and (
        kinds.is_far_apart or kinds.clear_kinds.max() < len(known.names)
    )


def _unclaimed(points: np.ndarray, start: np.ndarray, known: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The clusters that are left when each name has taken the one that holds most of its series."""
    from scipy.optimize import linear_sum_assignment

    model = Mixture.of_labels(points[start != STRAY], start[start != STRAY])
    claims = group_means(model.memberships(Points.of(known)), codes, codes.max() + 1)
    return np.delete(np.arange(len(model.centers)), linear_sum_assignment(claims, maximize=True)[1])


def _labels_and_outliers(points: Points, model: Mixture) -> tuple[np.ndarray, np.ndarray]:
    return model.labels(points.coordinates).astype(np.int16), (
        model.distances(points) / model.typical_distance
    ).astype("f4")


def _label_all(runner: Runner, scored: Scored, model: Mixture) -> tuple[np.ndarray, np.ndarray]:
    parts = runner.gather(runner.map(_labels_and_outliers, scored.chunks, runner.share(model)))
    labels, scores = (
        np.full(len(scored.status), NO_CLUSTER, np.int16),
        np.zeros(len(scored.status), np.float32),
    )
    labels[scored.usable], scores[scored.usable] = map(np.concatenate, zip(*parts, strict=True))
    return labels, scores


def _separation(kinds: Kinds, labels: np.ndarray, count: int) -> dict[str, Any]:
    """How much each cluster overlaps another, and in which order they would merge."""
    points, (filled, labels) = kinds.points, np.unique(labels, return_inverse=True)
    # A cut through one group was put where the series happened to be fewest, so its gap looks wider than it is.
    homes = np.array(
        [np.bincount(kinds.groups[labels == cluster]).argmax() for cluster in range(len(filled))]
    )
    bias = np.where(homes[:, None] == homes, _BIAS_OF_A_CUT, 1)
    overlap, tree = np.full(count, np.nan), MergeTree.of(points, labels)
    overlap[filled] = np.minimum((bias * pair_overlaps(points, labels)).max(axis=1), 1)
    counts = np.arange(count, 0, -1)
    merged = np.zeros((count, count), np.int32)  # a cluster with no sampled member goes with the largest
    merged[:, filled] = [replace(tree, labels=np.arange(len(filled))).cut(each) for each in counts.tolist()]
    return {
        "cluster_overlap": overlap,
        "merged_clusters": counts,
        "merged_group": merged,
        "merged_overlap": np.array(
            [min(tree.overlap_at(each), 1) if each > 1 else np.nan for each in counts.tolist()]
        ),
    }


def _verdict(arrays: dict[str, np.ndarray], has_structure: bool) -> str:
    stability, sizes = np.nan_to_num(arrays["cluster_stability"]), arrays["cluster_size"]
    if not has_structure:
        return "unrepeatable"
    is_blurred = (arrays["cluster_overlap"] >= OVERLAPPING_FROM) | (stability < DISSOLVED_BELOW)
    if not is_blurred.any():
        return "distinct"
    # Slices of a real continuum may fall anywhere, so only clusters that hardly come back at all are arbitrary.
    return "unrepeatable" if np.average(stability, weights=sizes) < DISSOLVED_BELOW / 2 else "continuum"
