"""Fit a partition: many seeded starts on a sample, then tree reductions over all the points."""

from dataclasses import dataclass, replace

import numpy as np

from qcdstream.clustering import kernels
from qcdstream.clustering.medoids import find_medoids, nearest_distinct
from qcdstream.clustering.partition import Partition, Points, Rule
from qcdstream.clustering.robust import rule_for, with_cutoff
from qcdstream.execution.blocks import add
from qcdstream.execution.runner import Handle, Runner
from qcdstream.settings.fit import PartitionOptions

POINTS_PER_BLOCK = 2**17  # a step on fewer costs less than scheduling it
_FLAT_SHARPNESS = 0.25
_MERGED_SEPARATION = 0.01


_MOST_STARTS = 200
_FEWEST_STARTS = 16
_START_BUDGET = 2_000_000  # points × clusters × dimensions × starts
# Starts only need to show which optimum they lead to. The best few are then finished.
_ROUGH_TOLERANCE = 1e-3
_ROUGH_ITERATIONS = 100
_N_FINISHED = 3


@dataclass(frozen=True)
class Fit:
    """Clusters are in order of size, largest first."""

    partition: Partition
    medoids: np.ndarray  # positions among the points
    sizes: np.ndarray
    warnings: list[str]


def fit_partition(
    runner: Runner,
    blocks: list[Handle],
    sample: Handle,
    is_whole: bool,
    n_clusters: int,
    fuzziness: float,
    options: PartitionOptions,
) -> Fit:
    """`is_whole` says that the sample holds every point."""
    partition = runner.run(best_start, sample, n_clusters, fuzziness, options)
    radius = runner.run(getattr, sample, "radius")
    if not is_whole:
        partition = _finish(runner, blocks, partition, options, options.tol * radius)
    sizes, mass, largest = runner.compute(runner.reduce(add, runner.map(_tally, blocks, partition)))
    order = np.lexsort((-mass, -sizes))
    partition = replace(partition, centers=partition.centers[order])
    medoids = find_medoids(runner, blocks, partition.centers, mass[order], partition.rule.allowance)
    warnings = _diagnose(partition, largest / sizes.sum(), radius)
    return Fit(partition, medoids.positions, sizes[order], warnings)


def step_sums(runner: Runner, blocks: list[Handle], centers: np.ndarray, rule: Rule) -> tuple:
    """One pass over all points: Σuᵐx, Σuᵐ and the objective."""
    return runner.compute(runner.reduce(add, runner.map(_block_sums, blocks, centers, runner.share(rule))))


def _block_sums(points: Points, centers: np.ndarray, rule: Rule) -> tuple:
    return kernels.weighted_sums(points.coordinates, points.missed, centers, tuple(rule))


def _finish(
    runner: Runner, blocks: list[Handle], start: Partition, options: PartitionOptions, threshold: float
) -> Partition:
    if len(blocks) == 1 and options.algorithm == "cmeans":  # one task can do every iteration
        return runner.run(
            descend, blocks[0], runner.share(replace(start, iterations=0)), options.max_iter, threshold
        )
    centers, done, converged = start.centers, 0, False
    while done < options.max_iter and not converged:
        sums, totals, objective = step_sums(runner, blocks, centers, start.rule)
        before, centers, done = centers, centers.copy(), done + 1
        converged = kernels.move_centers(centers, sums, totals) <= threshold
        if options.algorithm == "cmedoids":
            centers = find_medoids(runner, blocks, centers, totals, start.rule.allowance).points.coordinates
            converged = bool((centers == before).all())
    return replace(start, centers=centers, objective=objective, iterations=done, converged=converged)


def _tally(points: Points, partition: Partition) -> tuple[np.ndarray, np.ndarray, float]:
    shares = partition.memberships(points)
    sizes = np.bincount(shares.argmax(axis=1), minlength=shares.shape[1])
    return sizes, shares.sum(axis=0), shares.max(axis=1).sum()


def _diagnose(partition: Partition, mean_largest: float, radius: float) -> list[str]:
    n_clusters, fuzziness = len(partition.centers), partition.rule.fuzziness
    separations = kernels.squared_distances(partition.centers, partition.centers)[
        np.triu_indices(n_clusters, 1)
    ]
    remedy = f"Use a fuzziness below {fuzziness:g}, fewer components or fewer clusters."
    warnings = []
    if (mean_largest * n_clusters - 1) / (n_clusters - 1) < _FLAT_SHARPNESS:
        warnings.append(
            f"Memberships have collapsed towards 1/{n_clusters}: the largest averages {mean_largest:.2f}. {remedy}"
        )
    elif separations.min() <= (_MERGED_SEPARATION * radius) ** 2:
        warnings.append(
            f"Two clusters have collapsed onto one centre, and share their members equally. {remedy}"
        )
    if not partition.converged:
        warnings.append(
            f"The fit did not converge in {partition.iterations} iterations. Raise max_iter, or use fewer clusters."
        )
    return warnings


def best_start(sample: Points, n_clusters: int, fuzziness: float, options: PartitionOptions) -> Partition:
    """The fit with the lowest objective."""
    affordable = _START_BUDGET // (sample.coordinates.size * n_clusters)
    n_starts = options.n_init or int(np.clip(affordable, _FEWEST_STARTS, _MOST_STARTS))
    sample = in_canonical_order(sample)
    rule, radius = rule_for(sample, fuzziness, options), sample.radius
    fits = rough_fits(sample, starts(sample, n_clusters, n_starts, options.seed), rule, options)
    finished = [
        settle(sample, fit, options, options.max_iter, options.tol * radius) for fit in fits[:_N_FINISHED]
    ]
    best = min(finished, key=lambda fit: fit.objective)
    distances = best.distances(sample)
    return replace(best, typical_distance=float(np.median(distances) or distances.max() or 1))


def in_canonical_order(points: Points) -> Points:
    """Sorted, so that the order of the input cannot change which starts are drawn."""
    return points[np.lexsort(points.coordinates.T[::-1])]


def starts(sample: Points, n_clusters: int, n_starts: int, seed: int) -> np.ndarray:
    """Alternately far apart, which finds small clusters, and uniform, which avoids outliers."""
    draws = np.random.default_rng(seed).random((n_starts, n_clusters))
    return kernels.spread_out(sample.coordinates, draws, np.arange(n_starts) % 2 == 0)


def rough_fits(sample: Points, centers: np.ndarray, rule: Rule, options: PartitionOptions) -> list[Partition]:
    """Where each set of centres leads, best first."""
    max_iter = min(options.max_iter, _ROUGH_ITERATIONS)
    threshold = max(options.tol, _ROUGH_TOLERANCE) * sample.radius
    if _is_one_loop(options):
        fits = _descend_each(sample, centers, rule, max_iter, threshold)
    else:
        fits = [settle(sample, Partition(start, rule), options, max_iter, threshold) for start in centers]
    return sorted(fits, key=lambda fit: fit.objective)


def settle(
    points: Points, start: Partition, options: PartitionOptions, max_iter: int, threshold: float
) -> Partition:
    """Iterate until no centre moves by more than `threshold`, or `max_iter` iterations have been spent in all."""
    centers, rule, done = start.centers.copy(), start.rule, start.iterations
    if done >= max_iter:
        return replace(start, converged=False)
    if _is_one_loop(options):
        return descend(points, start, max_iter, threshold)
    converged = False
    while done < max_iter and not converged:
        if options.robust == "trimmed":
            rule = with_cutoff(rule, points, centers, options.trim)
        sums, totals, objective = kernels.weighted_sums(
            points.coordinates, points.missed, centers, tuple(rule)
        )
        before, done = centers.copy(), done + 1
        converged = kernels.move_centers(centers, sums, totals) <= threshold
        if options.algorithm == "cmedoids":
            centers = points.coordinates[nearest_distinct(points, centers, totals, rule.allowance)]
            converged = bool((centers == before).all())
    return Partition(centers, rule, objective, done, converged)


def _is_one_loop(options: PartitionOptions) -> bool:
    """Whether a fit is c-means under a fixed rule, which a kernel runs from start to end."""
    return options.algorithm == "cmeans" and options.robust != "trimmed"


def descend(points: Points, start: Partition, max_iter: int, threshold: float) -> Partition:
    """C-means under a fixed rule."""
    [fit] = _descend_each(points, start.centers[None], start.rule, max_iter - start.iterations, threshold)
    return replace(fit, iterations=start.iterations + fit.iterations, typical_distance=start.typical_distance)


def _descend_each(
    points: Points, starts: np.ndarray, rule: Rule, max_iter: int, threshold: float
) -> list[Partition]:
    centers = starts.copy()
    outcomes = kernels.descend(points.coordinates, points.missed, centers, tuple(rule), max_iter, threshold)
    return [
        Partition(own, rule, float(objective), int(iterations), bool(converged))
        for own, objective, iterations, converged in zip(centers, *outcomes, strict=True)
    ]
