"""The first two stages of `discover`: learn the features on a sample that holds the rare kinds too, and score all."""

import operator
from dataclasses import dataclass, replace

import numpy as np

from qcdstream.clustering.partition import Points
from qcdstream.errors import InputError
from qcdstream.execution.blocks import pick, recut
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner
from qcdstream.features.method import Encoded, Training
from qcdstream.features.multiview.method import MultiView
from qcdstream.features.multiview.novelty import MOST_ADDED, IsolatedSeries, Novelty
from qcdstream.pca.fit import fit_components
from qcdstream.pca.matrix import BlockMatrix, Components, RowReader
from qcdstream.pipeline.encode import Collection, Sample
from qcdstream.pipeline.plan import Blocking, keeping
from qcdstream.pipeline.workspace import Workspace
from qcdstream.slices import spans
from qcdstream.store.blocks import BlockStore

SERIES_PER_CHUNK = 2**15
_FEWEST_ADDED = 100


@dataclass(frozen=True)
class Scored:
    """All that the fuzzy fit needs. A result holds it, so `refine` can begin from here."""

    status: np.ndarray  # of every series
    chunks: list[Handle]  # the `Points` of the usable ones among each `SERIES_PER_CHUNK`
    noise: list[Handle] | None  # the same for half the difference between the scores of their halves
    sample_rows: np.ndarray  # among all the series
    sample_features: np.ndarray
    sample_noise: np.ndarray
    sample_coverage: np.ndarray
    components: Components

    @property
    def usable(self) -> np.ndarray:
        return self.status == 0

    @property
    def sizes(self) -> list[int]:
        return chunk_sizes(self.usable)

    def coordinates(self, runner: Runner, rows: np.ndarray) -> np.ndarray:
        """The scores of these usable series."""
        positions = np.searchsorted(np.flatnonzero(self.usable), rows)
        return runner.compute(
            pick(runner, self.chunks, self.sizes, positions, Points.join)
        ).coordinates.astype(float)


def most_components(n_series: int) -> int:
    """Dozens of kinds need all that the views have. Among millions of series, the scores are most of the result."""
    return 100 if n_series <= 10**6 else 64


def chunk_sizes(usable: np.ndarray) -> list[int]:
    return [int(usable[span].sum()) for span in spans(len(usable), SERIES_PER_CHUNK)]


def draw_sample(
    runner: Runner, collection: Collection, method: MultiView, required: np.ndarray
) -> tuple[Sample, int]:
    """A random part, whose size is returned too, the `required` positions, and the series least like all those."""
    sample = Sample.draw(runner, collection, method)
    n_random, n_usable = len(sample), sum(collection.sizes)
    sample = _extended(runner, sample, collection, required[~np.isin(required, sample.positions)])
    if len(sample) == n_usable:
        return sample, n_random
    with stage("Looking for rare kinds"):
        novelty = runner.keep_one(Novelty.learn(runner, method, sample.whole, n_usable))
        starts, hashes = np.cumsum([0, *collection.sizes]).tolist(), collection.hashes[collection.usable]
        lists = [
            runner.task(Novelty.shortlist, novelty, block, start, sample.positions)
            for block, start in zip(collection.blocks, starts, strict=False)
        ]
        shortlist = runner.compute(runner.reduce(IsolatedSeries.merge, lists))
        count = int(np.clip(n_random // 4, _FEWEST_ADDED, MOST_ADDED))
        added = shortlist.spread(count, hashes[shortlist.positions])
    # The furthest come last, where the check of what repeats looks for them.
    return _extended(runner, sample, collection, added[::-1]), n_random


def _extended(runner: Runner, sample: Sample, collection: Collection, positions: np.ndarray) -> Sample:
    if not len(positions):
        return sample
    added = pick(runner, collection.blocks, collection.sizes, positions, Encoded.join)
    whole = runner.keep_one(runner.task(Encoded.join, sample.whole, added))
    return Sample(whole, np.concatenate([sample.positions, positions]))


def learn_features(
    runner: Runner, collection: Collection, sample: Sample, n_random: int, method: MultiView
) -> MultiView:
    with stage("Learning the features"):
        readings = runner.task(operator.getitem, collection.readings, slice(n_random))
        return runner.compute(method.learn(runner, Training(sample.whole, [], readings)))


def score(
    runner: Runner,
    collection: Collection,
    sample: Sample,
    method: MultiView,
    blocking: Blocking,
    space: Workspace,
    *,
    with_noise: bool,
) -> Scored:
    shared, usable = runner.share(method), collection.usable
    with stage("Finding the components"):
        parts, sizes = sample.parts(runner)
        both = runner.gather([runner.task(MultiView.features_and_noise, shared, part) for part in parts])
        features, noise = (np.vstack(each)[:, :-1].astype(np.float32) for each in zip(*both, strict=True))
        if not np.ptp(features, axis=0).any():
            raise InputError(
                "All usable series have the same features, so there is nothing to tell them apart."
            )
        rows = [
            runner.share(np.pad(features[span], ((0, 0), (0, 1)))) for span in spans(len(features), sizes[0])
        ]
        matrix = BlockMatrix(rows, sizes, RowReader(np.asarray, method.n_features, blocking.block_bytes))
        components = runner.compute(fit_components(runner, matrix, most_components(len(usable))))
        components = replace(
            components, variances=components.variances / components.total_variance, total_variance=1
        )
    with stage("Scoring"):
        blocks = runner.map(_points, collection.blocks, shared, runner.share(components), with_noise)
        chunks = recut(runner, blocks, collection.sizes, chunk_sizes(usable), Points.join)
        n_bytes = 4 * int(usable.sum()) * len(components.loadings) * (1 + with_noise)
        if keeping(n_bytes, blocking) == "held" or isinstance(
            runner, ClusterRunner
        ):  # workers spill by themselves
            chunks = runner.keep(chunks)
        else:
            store, keys = (
                runner.share(BlockStore(space.temporary())),
                [f"scores-{at}" for at in range(len(chunks))],
            )
            runner.gather([runner.task(_save, store, *pair) for pair in zip(keys, chunks, strict=True)])
            chunks = runner.map(_load, keys, store)
    width = len(components.loadings)
    return Scored(
        collection.usability.status,
        runner.map(_scores_of, chunks, width) if with_noise else chunks,
        runner.map(_noise_of, chunks, width) if with_noise else None,
        np.flatnonzero(usable)[sample.positions],
        features,
        noise,
        runner.run(MultiView.recorded, shared, sample.whole).astype(np.float32),
        components,
    )


def _points(block: Encoded, method: MultiView, components: Components, with_noise: bool) -> Points:
    """In single precision, as a result stores them. The noise, if it is wanted, stands beside the scores."""
    features, noise = method.features_and_noise(block) if with_noise else (method.features(block), None)
    scores, missed = components.project(features)
    scores = scores if noise is None else np.hstack([scores, noise @ components.loadings.T])
    return Points(scores.astype(np.float32), missed.astype(np.float32))


def _scores_of(points: Points, width: int) -> Points:
    return Points(points.coordinates[:, :width], points.missed)


def _noise_of(points: Points, width: int) -> np.ndarray:
    return points.coordinates[:, width:]


def _save(store: BlockStore, key: str, points: Points) -> None:
    store.save(key, points.coordinates, points.missed)


def _load(key: str, store: BlockStore) -> Points:
    return Points(*store.load(key))
