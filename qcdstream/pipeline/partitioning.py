"""The third stage of `discover`, and all of `refine`: from scores to memberships, and how far to trust them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qcdstream.clustering.graph import group_means, renumbered
from qcdstream.clustering.kinds import STRAY, Kinds
from qcdstream.clustering.known import UNKNOWN, Check, fit_known
from qcdstream.clustering.mixture import Mixture, fit_in_memory, fit_on_blocks
from qcdstream.clustering.partition import Points
from qcdstream.clustering.repeatability import N_REFITS, jaccard, refit_overlaps
from qcdstream.clustering.separation import MergeTree, pair_overlaps
from qcdstream.errors import InputError
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Runner
from qcdstream.features.completion import N_AXES
from qcdstream.pipeline.known import Known
from qcdstream.pipeline.scoring import Scored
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
    with stage("Finding the kinds"):
        features, noise = (
            each[:, _is_varied(scored)].astype(float)
            for each in (scored.sample_features, scored.sample_noise)
        )
        kinds = runner.compute(
            Kinds(
                features - features.mean(axis=0), noise, N_AXES, options.seed, scored.sample_coverage
            ).prepared(runner)
        )
        asked = options.n_clusters if isinstance(options.n_clusters, int) else None
        asked = asked or (len(known.names) if known and len(known.names) > 1 else None)
        shared = runner.share(kinds)
        most = min(MAX_CLUSTERS, _n_distinct(kinds.points))
        if asked and asked > most:
            raise InputError(
                f"{asked} clusters need as many series that differ, and there are only {most}. Lower n_clusters."
            )
        counting = runner.task(Kinds.counts, shared, most, asked)
        is_all_named = bool(known and asked == len(known.names))
        if asked and not is_all_named:
            counts, start = runner.gather([counting, runner.task(Kinds.partition, shared, asked)])
        else:
            counts = runner.compute(counting)
            start = None if is_all_named else runner.run(Kinds.partition, shared, counts.best)
    with stage("Clustering"):
        points = scored.components.project(np.pad(scored.sample_features, ((0, 0), (0, 1))))[0]
        if known:
            model, check = _fit_known(runner, scored, kinds, points, start, known, hashes)
        else:
            model, check = (
                _fit_alone(runner, scored, points, start, kinds.has_wide_gaps_at(start.max() + 1)),
                None,
            )
        count = len(model.centers)
        labels, outlier_scores = _label_all(runner, scored, model)
        overruled = np.empty(0, np.int64)
        if known:
            overruled = known.positions[labels[known.positions] != known.codes]
            labels[known.positions] = known.codes
        sizes = np.bincount(labels[labels != NO_CLUSTER], minlength=count)
        order = np.lexsort((model.centers[:, 0], -sizes))
        places = np.append(np.argsort(order), NO_CLUSTER).astype(labels.dtype)
        model, labels = model.reordered(order), places[labels]
    with stage("Checking the clusters"):
        sampled = labels[scored.sample_rows].astype(np.int64)
        if known:
            errors = scored.sample_noise @ scored.components.loadings[:, :-1].T
            refits = [jaccard(sampled, model.labels(points + sign * errors), count) for sign in (1, -1)]
        else:
            shaping = np.where(start == STRAY, STRAY, sampled)
            refits = runner.gather(
                [runner.task(refit_overlaps, shared, shaping, count, at) for at in range(N_REFITS)]
            )
        arrays = _separation(kinds, sampled, count) | {
            "cluster_size": sizes[order],
            "cluster_stability": np.mean(refits, axis=0),
            "candidate_clusters": counts.tried,
            "candidate_score": counts.scores,
            "candidate_is_good": counts.is_good,
        }
    found = Clusters(model, labels, outlier_scores, arrays, _verdict(arrays, has_structure))
    if not known or not check:
        return found
    names = [known.names[at] if at < len(known.names) else "" for at in order]
    confused = [(int(places[one]), int(places[other])) for one, other in check.confused]
    check = replace(check, guesses=places[check.guesses], confused=confused)
    return replace(found, names=names, known=known, check=check, overruled=overruled)


def _n_distinct(points: np.ndarray) -> int:
    """Of series that differ by more than rounding."""
    along = np.sort(points @ np.random.default_rng(0).standard_normal(points.shape[1]))
    return 1 + int(np.count_nonzero(np.diff(along) > 1e-6 * np.ptp(along)))


def _is_varied(scored: Scored) -> np.ndarray:
    """Which features belong to a part that has a weight."""
    by_part = scored.sample_features.reshape(len(scored.sample_rows), -1, N_AXES)
    return np.ptp(by_part, axis=0).any(axis=1).repeat(N_AXES)


def _fit_alone(
    runner: Runner, scored: Scored, points: np.ndarray, start: np.ndarray, has_gaps: bool
) -> Mixture:
    model = fit_in_memory(points[start != STRAY], start[start != STRAY], has_gaps=has_gaps)
    if len(points) == scored.usable.sum():
        return model
    return fit_on_blocks(
        runner, [chunk for chunk, size in zip(scored.chunks, scored.sizes, strict=True) if size], model
    )[0]


def _fit_known(
    runner: Runner,
    scored: Scored,
    kinds: Kinds,
    points: np.ndarray,
    start: np.ndarray | None,
    known: Known,
    hashes: np.ndarray,
) -> tuple[Mixture, Check]:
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
    to_views = scored.components.loadings[:, :-1][:, _is_varied(scored)]
    model, check = fit_known(
        coordinates,
        codes,
        points[is_other],
        unnamed[is_other],
        unfamiliar[is_other],
        to_views,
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
