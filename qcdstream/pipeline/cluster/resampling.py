"""How far a partition can be trusted: place every series again on random halves of its record, and fit again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from qcdstream.clustering.fit import best_start
from qcdstream.clustering.partition import Points
from qcdstream.clustering.robust import MAD_TO_DEVIATION, inliers
from qcdstream.errors import InputError
from qcdstream.execution.blocks import joined
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.completion import N_AXES, needs_completion, with_completion
from qcdstream.features.method import Encoded, Method, Training
from qcdstream.features.stretches import N_STRETCHES, encode_stretches, only_stretches
from qcdstream.features.structure import shows_structure, structure_ratio
from qcdstream.pca.fit import components_of
from qcdstream.pipeline.encode import first_by_hash, rows_in_order, rows_within
from qcdstream.pipeline.model import Model, feature_reader, project
from qcdstream.pipeline.plan import Blocking
from qcdstream.schema import DISSOLVED_BELOW, NO_CLUSTER, OVERLAPPING_FROM
from qcdstream.settings.fit import PartitionOptions
from qcdstream.slices import lengths

_N_DRAWS = 20
_INTERVAL = (0.05, 0.95)
_N_REFITS = 10
_REFIT_SHARE = 0.8
_REFIT_STARTS = 16
_REFIT_BYTES, _FEWEST_REFITTED, _MOST_REFITTED = 2**26, 32, 500
_PER_SERIES = ("confidence", "membership_low", "membership_high")


def check_can_resample(method: Method) -> None:
    if not method.takes_gaps:
        raise InputError(
            f"Stability blanks stretches of the record, and the {method.options.method!r} method cannot take gaps. "
            "Use views, or method 'adaptive', 'paper' or 'correlation'."
        )


@dataclass(frozen=True)
class Resampling:
    model: Model
    options: PartitionOptions

    @property
    def draws(self) -> np.ndarray:
        """(draw, stretch). Each half is followed by the other, so that every stretch counts as often."""
        random = np.random.default_rng(self.options.seed)
        halves = [random.permutation(N_STRETCHES) % 2 == 0 for _ in range(_N_DRAWS // 2)]
        return np.array([kept for half in halves for kept in (half, ~half)])

    @property
    def deviates(self) -> np.ndarray:
        """(draw, axis): how a missing variable might have been. Each axis gets the normal quantiles, shuffled."""
        quantiles = np.tile(ndtri((np.arange(_N_DRAWS) + 0.5) / _N_DRAWS), (N_AXES, 1))
        return np.random.default_rng(self.options.seed).permuted(quantiles, axis=1).T

    def run(
        self, runner: Runner, blocking: Blocking, blocks: list[Handle], hashes: np.ndarray
    ) -> tuple[list[Handle], dict[str, Any], str]:
        """What `Model.place` gives for each block, the result variables of stability, and the verdict."""
        array, n_clusters = blocking.array, len(self.model.numbers)
        count = np.clip(_REFIT_BYTES // (array.nbytes // len(array)), _FEWEST_REFITTED, _MOST_REFITTED)
        sampled = first_by_hash(hashes, max(count, 4 * n_clusters))
        rows, shared = rows_within(blocking.spans, sampled), runner.share(self)
        with stage("Resampling the record"):
            parts = runner.keep(
                [
                    runner.task(_place_draws, shared, block, own, blocking.block_bytes)
                    for block, own in zip(blocks, rows, strict=True)
                ]
            )
        like = {"confidence": np.empty(0), **dict.fromkeys(_PER_SERIES[1:], np.empty((0, n_clusters)))}
        arrays = joined(runner, parts, lengths(blocking.spans), like)
        with stage("Fitting again"):
            readings = [
                runner.task(dict.get, part, "readings")
                for part, own in zip(parts, rows, strict=True)
                if len(own)
            ]
            values = runner.task(rows_in_order, readings, np.sort(sampled).searchsorted(sampled))
            sample = runner.keep_one(runner.task(_placed_sample, shared, values, blocking.block_bytes))
            refits = [runner.task(_refit_overlaps, shared, sample, index) for index in range(_N_REFITS)]
            stability, overlap, verdict = runner.run(_judge, shared, sample, refits)
        return parts, arrays | {"cluster_stability": stability, "cluster_overlap": overlap}, verdict


def _place_draws(
    job: Resampling, values: np.ndarray, sampled: np.ndarray, block_bytes: int
) -> dict[str, Any]:
    placed = job.model.place(values, block_bytes)
    values = np.where(placed["variable_used"][:, None], values, np.nan)
    lenient, draws = job.model.lenient(), []
    for kept, deviates in zip(job.draws, job.deviates, strict=True):
        lenient.method.deviates = deviates
        draws.append(lenient.place(only_stretches(values, kept), block_bytes))
    holds = np.mean([draw["label"] == placed["label"] for draw in draws], axis=0)
    # Half a record strays from the whole about as far as the whole does from the truth. A half that cannot be placed
    # could lie anywhere.
    shares = np.array([draw["membership"] for draw in draws])
    low, high = (
        np.quantile(np.nan_to_num(shares, nan=worst), level, axis=0)
        for worst, level in zip((0, 1), _INTERVAL, strict=True)
    )
    return placed | {
        "confidence": np.where(placed["label"] == NO_CLUSTER, np.nan, holds),
        "membership_low": np.minimum(low, placed["membership"]),
        "membership_high": np.maximum(high, placed["membership"]),
        "readings": values[sampled],
    }


@dataclass(frozen=True)
class _PlacedSample:
    values: np.ndarray
    encoded: Encoded
    clusters: np.ndarray  # positions, not numbers
    scores: np.ndarray

    def __sizeof__(self) -> int:
        return self.values.nbytes + self.encoded.__sizeof__()


def _placed_sample(job: Resampling, values: np.ndarray, block_bytes: int) -> _PlacedSample:
    model = job.model
    values = values[~np.isnan(values).all(axis=(1, 2))]
    if len(values) <= len(model.numbers):
        raise InputError(
            f"Stability fits {len(model.numbers)} clusters again, and has only {len(values)} usable series to fit. "
            "Give the collection that the result was fitted to."
        )
    method = model.method.lenient()
    encoded, _ = method.encode(model.padded(values))
    points = project(encoded, feature_reader(method, block_bytes), model.components)
    clusters = model.partition.memberships(points).argmax(axis=1)
    if method.names:  # pulling in would heap the ends of a continuum into two groups
        points = project(encoded, feature_reader(method.undamped(), block_bytes), model.components)
    return _PlacedSample(model.padded(values), encoded, clusters, points.coordinates)


def _refit_overlaps(job: Resampling, sample: _PlacedSample, index: int) -> np.ndarray:
    """For each cluster, its Jaccard index with the likest cluster of a fit to some series and some stretches."""
    n_clusters, n_components = job.model.partition.centers.shape
    random = np.random.default_rng([job.options.seed, index])
    count = max(n_clusters + 1, round(_REFIT_SHARE * len(sample.values)))
    chosen = np.sort(random.permutation(len(sample.values))[:count])
    kept = job.draws[index]
    encoded, is_usable = encode_stretches(job.model.method.with_state({}), sample.values[chosen], kept)
    before, chosen = sample.clusters[chosen[is_usable]], chosen[is_usable]
    is_whole = encoded.is_whole(job.model.method.n_variables)
    if is_whole.sum() <= n_clusters:
        return np.full(n_clusters, np.nan)
    readings = only_stretches(sample.values[chosen[is_whole]], kept)
    points = _refitted_points(job, encoded, is_whole, readings, n_components)
    options = job.options.model_copy(update={"n_init": _REFIT_STARTS})
    after = (
        best_start(points, n_clusters, job.model.partition.attributes["fuzziness"], options)
        .memberships(points)
        .argmax(axis=1)
    )
    common = np.bincount(before * n_clusters + after, minlength=n_clusters**2).reshape(n_clusters, -1)
    either = common.sum(axis=1, keepdims=True) + common.sum(axis=0) - common
    return np.where(common.any(axis=1), (common / np.maximum(either, 1)).max(axis=1), np.nan)


def _refitted_points(
    job: Resampling, encoded: Encoded, is_whole: np.ndarray, readings: np.ndarray, n_components: int
) -> Points:
    def learned(sound: Encoded) -> Method:
        method = job.model.method.with_state({}).learn(Runner(), Training(sound, [sound], readings))
        return with_completion(method, sound) if needs_completion(method) else method

    sound = encoded[is_whole]
    method = learned(sound)
    if job.options.robust != "none":
        rows = method.features(sound).astype(np.float64)
        sound = sound[inliers(rows @ rows.T, job.options.trim)]
        method = learned(sound)
    rows = method.shaping_features(sound)
    return project(encoded, feature_reader(method, _REFIT_BYTES), components_of(rows, n_components, 1e-3))


def _judge(
    job: Resampling, sample: _PlacedSample, refits: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, str]:
    method, n_clusters = job.model.method.with_state({}), len(job.model.numbers)
    n_refits = np.isfinite(refits).sum(axis=0)
    if not n_refits.any():
        raise InputError(
            "Half of the record is too short to fit again, so stability cannot be told. Give longer series."
        )
    stability = np.where(n_refits, np.nansum(refits, axis=0) / np.maximum(n_refits, 1), np.nan)
    overlap = _overlaps([sample.scores[sample.clusters == cluster] for cluster in range(n_clusters)])
    sizes = np.bincount(sample.clusters, minlength=n_clusters) * (n_refits > 0)
    is_whole = sample.encoded.is_whole(method.n_variables)
    # A refit shares half of its noise with the fit, so among persistent series even arbitrary clusters come back.
    has_structure = shows_structure(
        method, sample.values[is_whole], structure_ratio(sample.encoded[is_whole], method)
    )
    if not has_structure or np.average(np.nan_to_num(stability), weights=sizes) < DISSOLVED_BELOW:
        return stability, overlap, "unrepeatable"
    is_blurred = (overlap >= OVERLAPPING_FROM) | (stability < DISSOLVED_BELOW)
    return stability, overlap, "continuum" if is_blurred.any() else "distinct"


def _overlaps(members: list[np.ndarray]) -> np.ndarray:
    """For each cluster, how dense the series are half-way to the cluster that it most runs into, at most 1."""
    overlap = np.full(len(members), np.nan)
    filled = [index for index, scores in enumerate(members) if len(scores)]
    for place, one in enumerate(filled):
        for other in filled[:place]:
            line = np.median(members[one], axis=0) - np.median(members[other], axis=0)
            along = [members[index] @ line for index in (one, other)]
            spread = MAD_TO_DEVIATION * np.mean([np.median(np.abs(each - np.median(each))) for each in along])
            apart = abs(np.median(along[0]) - np.median(along[1])) / max(spread, 1e-100)
            # As between two normal distributions. Slices of one even or bell-shaped spread give 0.8 or more.
            density = min(1.0, 2 * np.exp(-(min(apart, 100) ** 2) / 8))
            overlap[[one, other]] = np.fmax(overlap[[one, other]], density)
    return overlap
