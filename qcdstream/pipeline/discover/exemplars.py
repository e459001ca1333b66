"""Keep measures and a stretch of the readings of some series, so that any clusters can be shown without the source.

They are measured for a few variables only: those that separate the clusters most, and one of each set of near copies.
"""

import operator
from typing import Any

import numpy as np

from qcdstream.analysis.examples import EXAMPLES_OF_EACH, IRREGULAR_GAP, IRREGULAR_RESOLUTION, OUTLYING_FROM
from qcdstream.analysis.traits import calendar_cells, measure
from qcdstream.execution.blocks import pick
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.indicators import indicator_rows
from qcdstream.features.method import Method
from qcdstream.features.preparation import prepare
from qcdstream.pipeline.discover.partitioning import Clusters
from qcdstream.pipeline.encode import Collection, first_by_hash
from qcdstream.pipeline.plan import Blocking
from qcdstream.slices import lengths, spans

_MOST_DESCRIBED = 6  # variables
_MOST_SPARE, _SPARE_VALUES = 1000, 2**23  # further series, for the clusters of `refine` and for `to_label`
_MOST_OUTLIERS = 6
_EXCERPT_STEPS, _N_MOMENTS = 336, 1024
_VALUES_PER_TASK = 2**20


def described_variables(shares: np.ndarray, copies: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Their positions, ascending."""
    chosen: list[int] = []
    for variable in np.argsort(-np.round(copies @ shares, 6), kind="stable").tolist():
        if weights[variable] and not (copies[variable, chosen] > 0.5).any():
            chosen.append(variable)
    return np.sort(chosen[:_MOST_DESCRIBED])


def choose_exemplars(clusters: Clusters, collection: Collection, n_values: int) -> np.ndarray:
    """Rows of the input, in order of their hashes. So they are mostly among those whose readings were kept."""
    hashes, count = collection.hashes, len(clusters.model.centers)
    members = (np.flatnonzero(clusters.labels == cluster) for cluster in range(count))
    rows = [own[first_by_hash(hashes[own], EXAMPLES_OF_EACH)] for own in members]
    rows.append(collection.probed[: min(_MOST_SPARE, _SPARE_VALUES // n_values)])
    outlying = np.flatnonzero(clusters.outlier_scores >= OUTLYING_FROM)
    rows.append(outlying[np.argsort(-clusters.outlier_scores[outlying], kind="stable")[:_MOST_OUTLIERS]])
    if clusters.known and clusters.check:
        rows.append(clusters.known.positions[clusters.check.looks_misnamed][:_MOST_OUTLIERS])
    chosen = np.unique(np.concatenate(rows))
    return chosen[np.argsort(hashes[chosen], kind="stable")]


def readings_of(
    runner: Runner, rows: np.ndarray, collection: Collection, blocking: Blocking, source_blocks: list[Handle]
) -> list[tuple[np.ndarray, Handle]]:
    """Positions in `rows`, and the readings of those. Only what was not kept from the one pass is read again."""
    order = np.argsort(collection.probed)
    is_kept = np.isin(rows, collection.probed)
    kept, others, groups = np.flatnonzero(is_kept), np.flatnonzero(~is_kept), []
    if len(kept):
        places = order[np.searchsorted(collection.probed, rows[kept], sorter=order)]
        groups.append((kept, runner.task(operator.getitem, collection.readings, places)))
    owners = rows[others] // blocking.block_size
    for owner in np.unique(owners):
        own = others[owners == owner]
        groups.append((own, pick(runner, source_blocks, lengths(blocking.spans), rows[own], np.vstack)))
    return groups


def measure_exemplars(
    runner: Runner,
    groups: list[tuple[np.ndarray, Handle]],
    used: np.ndarray,
    variables: np.ndarray,
    medoids: np.ndarray,
    method: Method,
) -> Handle:
    """The result's `exemplar_` variables and `medoid_series`. `used` and `medoids` count among the exemplars."""
    shared, cells = runner.share(method), runner.share(calendar_cells(method.timeline))
    per_task = max(1, _VALUES_PER_TASK // (method.length * len(variables)))
    tasks = [
        runner.task(
            _measured, values, span, variables, used[own[span]], np.isin(own[span], medoids), shared, cells
        )
        for own, values in groups
        for span in spans(len(own), per_task)
    ]
    return runner.task(_in_order, tasks, np.concatenate([own for own, _ in groups]), medoids)


def _in_order(parts: list[dict[str, np.ndarray]], places: np.ndarray, medoids: np.ndarray) -> dict[str, Any]:
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    whole, held = joined.pop("whole"), places[np.isin(places, medoids)].tolist()
    arrays = {f"exemplar_{name}": values[np.argsort(places)] for name, values in joined.items()}
    return arrays | {"medoid_series": whole[[held.index(medoid) for medoid in medoids]]}


def _measured(
    values: np.ndarray,
    span: slice,
    variables: np.ndarray,
    used: np.ndarray,
    is_medoid: np.ndarray,
    method: Method,
    cells: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    readings, options = values[span][..., variables], method.options
    prepared = prepare(readings, options.transform, options.period).only(
        np.ones(len(used), bool), used[:, variables]
    )
    measured = measure(prepared, cells, _N_MOMENTS)
    irregular = measured.pop("irregular")
    spread = np.sqrt(
        np.nansum(irregular**2, axis=2, keepdims=True)
        / np.maximum((irregular == irregular).sum(2, keepdims=True), 1)
    )
    scaled = np.clip(irregular * (IRREGULAR_RESOLUTION / np.maximum(spread, 1e-30)), -127, 127)
    starts = _excerpt_starts(readings)
    steps = starts[:, None] + np.arange(min(_EXCERPT_STEPS, readings.shape[1]))
    return measured | {
        "irregular": np.fmax(np.rint(scaled), IRREGULAR_GAP).astype(np.int8),
        "bits": indicator_rows(prepared, options.levels).view(np.uint8),
        "excerpt": np.take_along_axis(readings, steps[..., None], axis=1).transpose(0, 2, 1),
        "start": starts,
        "whole": values[span][is_medoid],
    }


def _excerpt_starts(readings: np.ndarray) -> np.ndarray:
    """Of the stretches with nearly the most readings that change, the one nearest the middle of the record."""
    length = min(_EXCERPT_STEPS, readings.shape[1])
    changes = np.pad((np.abs(np.diff(readings, axis=1)) > 0).sum(axis=2), ((0, 0), (2, 0))).cumsum(axis=1)
    counts = changes[:, length:] - changes[:, :-length]
    from_middle = np.abs(np.arange(counts.shape[1]) - counts.shape[1] // 2)
    return np.where(counts >= 0.9 * counts.max(axis=1, keepdims=True), from_middle, np.inf).argmin(axis=1)
