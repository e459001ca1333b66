"""From encoded blocks to a partition: learn the features, choose C and m, find the components, cluster."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from qcdstream.clustering.fit import POINTS_PER_BLOCK, Fit, fit_partition
from qcdstream.clustering.partition import Partition, Points
from qcdstream.clustering.robust import inliers
from qcdstream.clustering.search import Search, cluster_counts, search
from qcdstream.errors import InputError
from qcdstream.execution.blocks import pick, recut
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.completion import needs_completion, with_completion
from qcdstream.features.method import Method, Training
from qcdstream.features.structure import shows_structure, structure_ratio
from qcdstream.features.usability import faults_in_words
from qcdstream.pca.exact import centred_gram
from qcdstream.pca.fit import fit_components
from qcdstream.pca.matrix import BlockMatrix, Components
from qcdstream.pipeline.artefacts import (
    FOLLOW_THE_PERIOD,
    clear_kinds,
    clusters_drawn_by_gaps,
    follow_the_period,
    natural_count,
    passed_over_kind,
    warning_of_gaps,
)
from qcdstream.pipeline.encode import Collection, Sample, feature_matrix
from qcdstream.pipeline.model import Model, feature_reader, project
from qcdstream.pipeline.workspace import Workspace
from qcdstream.slices import spans

if TYPE_CHECKING:
    from qcdstream.pipeline.cluster.plan import ClusterPlan

_FEWEST_WHOLE = 5


@dataclass(frozen=True)
class Scores:
    components: Handle
    variance_ratios: np.ndarray
    converged: bool
    chunks: list[Handle]  # the points of each chunk of the result, which may be none
    sizes: list[int]
    sample: Handle


@dataclass(frozen=True)
class Fitted:
    method: Method
    sample: Sample
    scores: Scores
    fit: Fit
    model: Handle
    sample_labels: np.ndarray
    search: Search | None
    structure_ratio: float
    has_structure: bool
    drawn_by_gaps: list[int]
    missed_share: float | None  # that of a small clear kind which has no cluster
    follows_the_period: bool

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if not self.has_structure:
            remedy = "a transform" if self.method.options.views else "views='all', a transform"
            warnings.append(
                "The collection shows no structure beyond noise: what sets series apart in one part of the record "
                f"does not show in the rest, so the clusters may be arbitrary. Try {remedy} or longer series."
            )
        if self.missed_share:
            warnings.append(
                f"A small kind of series, about {self.missed_share:.0%} of them, stands clearly apart and has no "
                "cluster of its own: c-means prefers clusters of like size. Use discover, which finds any size."
            )
        if self.follows_the_period:
            warnings.append(FOLLOW_THE_PERIOD)
        if self.drawn_by_gaps:
            warnings.append(warning_of_gaps(self.drawn_by_gaps))
        if not self.scores.converged:
            warnings.append(
                "The components did not converge: several have nearly equal variance. Keep fewer."
            )
        return warnings + self.fit.warnings


def fit_collection(runner: Runner, plan: "ClusterPlan", collection: Collection, space: Workspace) -> Fitted:
    settings, n_usable = plan.settings, sum(collection.sizes)
    with stage("Learning the features"):
        sample = Sample.draw(runner, collection, plan.method)
        sound = _with_every_variable(runner, sample, collection, plan)
        if settings.robust != "none":
            method = runner.compute(_learn(runner, sound, collection, plan.method))
            _, gram = centred_gram(runner, _sample_matrix(runner, sound, method, plan))
            sound = sound.subset(runner, runner.run(inliers, gram, settings.trim))
        unlearned = runner.share(plan.method)
        ratio = runner.task(structure_ratio, sound.whole, unlearned)
        repeats = runner.task(shows_structure, unlearned, collection.readings, ratio)
        method, ratio, repeats = runner.gather(
            [_learn(runner, sound, collection, plan.method), ratio, repeats]
        )

    found, kinds = None, runner.task(clear_kinds, runner.share(method), sample.whole)
    # Only these methods' components depend on the number of clusters, so only they search first.
    if settings.searches and method.searches_first:
        asked = settings.n_components and plan.n_components(n_usable, 0)
        points = runner.task(
            Points.of, runner.task(type(method).search_space, runner.share(method), sound.whole, asked)
        )
        points, kinds = runner.keep([points, kinds])
        found = _search(runner, points, n_usable, plan).limited_to(runner.run(natural_count, kinds))
    n_components = plan.n_components(
        n_usable, found.best[0] if found else cluster_counts(settings, n_usable)[0]
    )
    matrix = feature_matrix(runner, collection.blocks, collection.sizes, method, plan.blocking, space)
    fitted_on = matrix if sound is sample else _sample_matrix(runner, sound, method, plan)
    if method.names:
        shaping = sample if settings.robust == "none" else sound
        fitted_on = BlockMatrix(
            *shaping.parts(runner), replace(matrix.reader, expand=method.shaping_features)
        )
    scores = _score(runner, matrix, fitted_on, n_components, collection, sample, plan)
    if settings.searches and not found:
        found = _search(runner, scores.sample, n_usable, plan)

    n_clusters, fuzziness = found.best if found else settings.only_candidate
    with stage("Clustering"):
        blocks = [chunk for chunk, size in zip(scores.chunks, scores.sizes, strict=True) if size]
        fit = fit_partition(
            runner, blocks, scores.sample, len(sample) == n_usable, n_clusters, fuzziness, settings
        )
        numbers, n_steps = np.arange(n_clusters), plan.series.sizes["time"]
        model = runner.task(
            Model, runner.share(method), scores.components, runner.share(fit.partition), numbers, n_steps
        )
        sample_labels = runner.run(_labels, scores.sample, fit.partition)
        labels = runner.share(sample_labels)
        evidence = sample.whole, labels, collection.readings
        checks = [  # side by side, as each keeps one core busy
            runner.task(clusters_drawn_by_gaps, model, *evidence, plan.blocking.block_bytes),
            runner.task(follow_the_period, runner.share(method), sample.whole, labels),
            runner.task(passed_over_kind, kinds, labels),
        ]
        drawn, is_seasonal, missed = runner.gather(checks)
    return Fitted(
        method, sample, scores, fit, model, sample_labels, found, ratio, repeats, drawn, missed, is_seasonal
    )


def _labels(points: Points, partition: Partition) -> np.ndarray:
    return partition.memberships(points).argmax(axis=1)


def _with_every_variable(
    runner: Runner, sample: Sample, collection: Collection, plan: "ClusterPlan"
) -> Sample:
    """The sampled series that have every variable. The model that fills in missing variables is fitted on them."""
    faults = collection.usability.faults[collection.usable][sample.positions]
    whole = np.flatnonzero(~faults.any(axis=1))
    if len(whole) == len(sample):
        return sample
    if len(whole) < (needed := _whole_series_needed(plan, len(sample))):
        raise InputError(
            f"Only {len(whole)} of {len(sample):,} sampled series have every variable, and {needed} are needed "
            f"to place the others: {faults_in_words(faults, plan.variables)}. Leave the worst out with variables, "
            "or lower min_coverage."
        )
    return sample.subset(runner, whole)


def _whole_series_needed(plan: "ClusterPlan", n_sampled: int) -> int:
    return max(2, min(n_sampled - 1, max(_FEWEST_WHOLE, plan.fewest_series(n_sampled) + 1)))


def rare_variables(plan: "ClusterPlan", faults: np.ndarray) -> np.ndarray:
    """The rarest go, until enough of the sample have all the rest. None goes if a series would be left with nothing."""
    has, kept = faults == 0, np.ones(faults.shape[1], bool)
    needed = min(len(has), _whole_series_needed(plan, len(has)))
    for rarest in np.argsort(has.sum(axis=0), kind="stable"):
        if has[:, kept].all(axis=1).sum() >= needed:
            return ~kept
        kept[rarest] = False
        if 2 * has[:, rarest].sum() >= len(has) or not has[:, kept].any(axis=1).all():
            break
    return np.zeros_like(kept)


def _sample_matrix(runner: Runner, sample: Sample, method: Method, plan: "ClusterPlan") -> BlockMatrix:
    return BlockMatrix(*sample.parts(runner), feature_reader(method, plan.blocking.block_bytes))


def _learn(runner: Runner, sample: Sample, collection: Collection, method: Method) -> Handle:
    learned = method.learn(runner, Training(sample.whole, sample.parts(runner)[0], collection.readings))
    return runner.task(with_completion, learned, sample.whole) if needs_completion(method) else learned


def _search(runner: Runner, points: Handle, n_usable: int, plan: "ClusterPlan") -> Search:
    with stage("Choosing clusters and fuzziness"):
        return search(runner, points, n_usable, plan.settings)


def _outline(components: Components) -> tuple[np.ndarray, float, bool]:
    is_rounding = components.total_variance <= 1e-24 * components.mean @ components.mean
    return components.variances, 0 if is_rounding else components.total_variance, components.converged


def _score(
    runner: Runner,
    matrix: BlockMatrix,
    fitted_on: BlockMatrix,
    n_components: int,
    collection: Collection,
    sample: Sample,
    plan: "ClusterPlan",
) -> Scores:
    with stage("Finding the components"):
        components = fit_components(runner, fitted_on, n_components)
        variances, total, converged = runner.run(_outline, components)
    if not total > 0:
        which = "usable series" if fitted_on.shape[0] >= len(sample) else "whole series but the outliers"
        cause = f"All {which} have the same features, so there is nothing to tell them apart."
        raise InputError(" ".join([cause, *collection.usability.warnings(plan.settings, plan.variables)]))
    usable = collection.usable
    with stage("Scoring"):
        points = runner.map(project, matrix.blocks, runner.share(matrix.reader), components)
        sizes = [int(usable[span].sum()) for span in spans(len(usable), POINTS_PER_BLOCK)]
        chunks = recut(runner, points, matrix.sizes, sizes, Points.join)
        *chunks, sampled = runner.keep([*chunks, pick(runner, chunks, sizes, sample.positions, Points.join)])
    return Scores(components, variances / total, converged, chunks, sizes, sampled)
