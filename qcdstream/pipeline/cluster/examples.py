"""Measure some members of each cluster, so that a stored result can say and show what its clusters look like."""

import operator
from typing import TYPE_CHECKING

import numpy as np

from qcdstream.analysis.traits import (
    TRAITS,
    calendar_cells,
    comovement,
    measure,
)
from qcdstream.execution.blocks import pick
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.method import Method
from qcdstream.features.preparation import prepare
from qcdstream.pipeline.cluster.fitting import Fitted
from qcdstream.pipeline.encode import Collection
from qcdstream.slices import lengths, spans

if TYPE_CHECKING:
    from qcdstream.pipeline.cluster.plan import ClusterPlan

_MOST_EXAMPLES, _FEWEST_EXAMPLES = 64, 8  # of a cluster
_MOST_IN_ALL = 1000
_MOST_REREAD = 64
_VALUES_PER_TASK = 2**20


def examples(
    runner: Runner, plan: "ClusterPlan", source_blocks: list[Handle], collection: Collection, fitted: Fitted
) -> dict[str, np.ndarray]:
    """The result's `example_` variables."""
    method, n_clusters = fitted.method, len(fitted.fit.sizes)
    usable, used = np.flatnonzero(collection.usable), collection.usability.variables_used
    sampled = usable[fitted.sample.positions]
    labels, readings = fitted.sample_labels, collection.readings
    at_hand = np.flatnonzero(used[sampled].all(axis=1))[: runner.run(len, readings)]
    rows, reread, reread_labels = _choose(sampled, labels, at_hand, usable[fitted.fit.medoids])

    groups = [(readings, rows, sampled[at_hand[rows]])]
    if len(reread):
        values = pick(runner, source_blocks, lengths(plan.blocking.spans), reread, _stack)
        groups.append((runner.keep_one(values), np.arange(len(reread)), reread))
    shared, cells = runner.share(method), runner.share(calendar_cells(method.timeline))
    per_task = max(1, _VALUES_PER_TASK // (method.length * method.n_variables))
    parts = [
        runner.task(
            _measured, runner.task(operator.getitem, values, own[span]), used[positions[span]], shared, cells
        )
        for values, own, positions in groups
        for span in spans(len(own), per_task)
    ]
    clusters = np.concatenate([labels[at_hand[rows]], reread_labels])
    return runner.run(_by_cluster, parts, clusters, n_clusters)


def _choose(
    sampled: np.ndarray, labels: np.ndarray, at_hand: np.ndarray, medoids: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of the readings at hand; then the series to read again for clusters with too few, and their clusters."""
    most = int(np.clip(_MOST_IN_ALL // len(medoids), 1, _MOST_EXAMPLES))
    rows = [np.flatnonzero(labels[at_hand] == cluster)[:most] for cluster in range(len(medoids))]
    fewest = min(most, _FEWEST_EXAMPLES)
    allowed = max(1, _MOST_REREAD // max(1, sum(len(own) < fewest for own in rows)))
    others, reread = np.setdiff1d(np.arange(len(sampled)), at_hand), []
    for cluster, own in enumerate(rows):
        more = sampled[others[labels[others] == cluster]][: np.clip(fewest - len(own), 0, allowed)]
        reread.append(more if len(more) or len(own) else medoids[[cluster]])
    clusters = np.repeat(np.arange(len(medoids)), [len(each) for each in reread])
    return np.concatenate(rows), np.concatenate(reread), clusters


def _stack(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)


def _measured(
    values: np.ndarray, used: np.ndarray, method: Method, cells: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    prepared = prepare(values, method.options.transform, method.options.period)
    return measure(prepared.only(np.ones(len(used), bool), used), cells)


def _by_cluster(
    parts: list[dict[str, np.ndarray]], clusters: np.ndarray, n_clusters: int
) -> dict[str, np.ndarray]:
    measured = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    together = [TRAITS.index("with_own"), TRAITS.index("with_nearest")]
    measured["trait"][..., together] = comovement(measured.pop("irregular"), clusters)
    places = np.tril(clusters[:, None] == clusters, -1).sum(axis=1)
    arrays = {}
    for name, values in measured.items():
        padded = np.full((n_clusters, places.max() + 1, *values.shape[1:]), np.nan)
        padded[clusters, places] = values
        arrays[f"example_{name}"] = padded
    return arrays
