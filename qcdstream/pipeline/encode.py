"""The one pass over the input, and what is drawn from the encoded blocks: the sample, and the feature matrix."""

import operator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import xxhash

from qcdstream.execution.blocks import pick
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner
from qcdstream.features.method import Encoded, Method
from qcdstream.features.preparation import Status
from qcdstream.features.usability import Usability
from qcdstream.ids import hashes_of
from qcdstream.locations import is_local
from qcdstream.pca.matrix import BlockMatrix, RowReader
from qcdstream.pipeline.model import facts_of, feature_reader
from qcdstream.pipeline.plan import Blocking, Plan, keeping
from qcdstream.pipeline.workspace import Workspace
from qcdstream.slices import lengths, spans
from qcdstream.store.blocks import BlockStore, code_digest

_MOST_SAMPLED = 2000
_FEWEST_SAMPLED = 300  # more than the most clusters
_SAMPLE_BYTES = 2**27
_PART_SIZE = 500
_FEWEST_PROBED = 16


@dataclass(frozen=True)
class Collection:
    """The usable series in blocks, none of them empty, and what became of all the input's series."""

    blocks: list[Handle]
    sizes: list[int]
    usability: Usability
    content: bytes  # a digest of the values that does not depend on the blocks
    keys: list[str]
    n_reused: int
    hashes: np.ndarray  # of all the ids
    readings: Handle  # the values of the first few series of the sample from which the method can learn
    probed: np.ndarray  # the rows of those series
    notes: list[str] = field(default_factory=list)  # for the user, besides those on usability

    @property
    def usable(self) -> np.ndarray:
        return self.usability.status == Status.ok


@dataclass(frozen=True)
class _EncodedBlock:
    key: str
    digests: bytes
    usability: Usability
    reused: bool
    encoded: Encoded | None  # unless it went to the store
    readings: np.ndarray  # of the series that were probed

    def without_arrays(self) -> "_EncodedBlock":
        return replace(self, encoded=None, readings=np.empty(0))

    def __sizeof__(self) -> int:
        return len(self.digests) + self.encoded.__sizeof__() + self.readings.nbytes


def encode_collection(
    runner: Runner, blocks: list[Handle], plan: Plan, store: BlockStore | None
) -> Collection:
    """Keeps a few series' values too, on which to check what repeats, so that the input is read only once."""
    shared, method, hashes = (
        runner.share(store),
        runner.share(plan.method),
        hashes_of(plan.series["series"].variable),
    )
    most, n_bytes = plan.method.probe_limits
    n_probed = np.clip(n_bytes // (plan.series.nbytes // len(hashes)), _FEWEST_PROBED, most)
    probed = first_by_hash(hashes, n_probed)
    rows = rows_within(plan.blocking.spans, probed)
    kept = runner.keep(
        [runner.task(_encode, *pair, method, shared) for pair in zip(blocks, rows, strict=True)]
    )
    outcomes = runner.gather(runner.map(_EncodedBlock.without_arrays, kept))
    usability = Usability.join(*(outcome.usability for outcome in outcomes))
    sizes = [int(np.count_nonzero(outcome.usability.status == Status.ok)) for outcome in outcomes]
    encoded = [
        runner.task(_load_encoded, shared, outcome.key) if store else runner.task(getattr, handle, "encoded")
        for outcome, handle, size in zip(outcomes, kept, sizes, strict=True)
        if size
    ]
    if plan.method.fact_names:
        facts = np.split(
            facts_of(plan.series, plan.method)[usability.status == Status.ok], np.cumsum(sizes)[:-1]
        )
        pairs = zip(encoded, filter(len, facts), strict=True)
        encoded = [runner.task(type(plan.method).with_facts, method, *pair) for pair in pairs]
    content = xxhash.xxh3_128()
    for outcome in outcomes:
        content.update(outcome.digests)
    used = usability.variables_used[probed]
    is_kept = used.all(axis=1) if plan.method.learns_from_whole_series else used.any(axis=1)
    parts = [
        runner.task(getattr, handle, "readings") for handle, own in zip(kept, rows, strict=True) if len(own)
    ]
    return Collection(
        encoded,
        [size for size in sizes if size],
        usability,
        content.digest(),
        [outcome.key for outcome in outcomes],
        sum(outcome.reused for outcome in outcomes),
        hashes,
        runner.keep_one(runner.task(rows_in_order, parts, np.sort(probed).searchsorted(probed[is_kept]))),
        probed[is_kept],
    )


def first_by_hash(hashes: np.ndarray, count: int) -> np.ndarray:
    """The positions of the smallest hashes, in their order."""
    smallest = np.argpartition(hashes, count)[:count] if len(hashes) > count else np.arange(len(hashes))
    return smallest[np.argsort(hashes[smallest])]


def rows_within(pieces: list[slice], positions: np.ndarray) -> list[np.ndarray]:
    """For each piece, those of `positions` that lie in it, counted from its start."""
    ascending = np.sort(positions)
    groups = np.split(ascending, ascending.searchsorted([piece.start for piece in pieces[1:]]))
    return [group - piece.start for group, piece in zip(groups, pieces, strict=True)]


def rows_in_order(parts: list[np.ndarray], rows: np.ndarray) -> np.ndarray | None:
    series = [each for part in parts for each in part]
    return (np.array([series[row] for row in rows]) if len(rows) else parts[0][:0]) if parts else None


def _encode(
    values: np.ndarray, probed: np.ndarray, method: Method, store: BlockStore | None
) -> _EncodedBlock:
    """A block's key says all that went into it, so a stale block is never found."""
    digests = b"".join(xxhash.xxh3_64_digest(np.ascontiguousarray(series).data) for series in values)
    recipe = (code_digest(), method.recipe, values.shape, values.dtype.str)
    key = xxhash.xxh3_128_hexdigest(repr(recipe).encode() + digests)
    if store and (found := store.find(key)):
        return _EncodedBlock(key, digests, Usability.from_arrays(*found[2:]), True, None, values[probed])
    encoded, usability = method.encode(values)
    if store:
        store.save(key, encoded.rows, encoded.extra, *usability.arrays)
    return _EncodedBlock(key, digests, usability, False, None if store else encoded, values[probed])


def _load_encoded(store: BlockStore, key: str) -> Encoded:
    rows, extra, *_ = store.load(key)
    return Encoded(rows, extra)


@dataclass(frozen=True)
class Sample:
    """In order of the hashes of the ids, so neither the order nor the blocks of the input change it."""

    whole: Handle
    positions: np.ndarray  # among the usable series

    @classmethod
    def draw(cls, runner: Runner, collection: Collection, method: Method) -> Self:
        positions = first_by_hash(collection.hashes[collection.usable], cls.size_for(method))
        whole = pick(runner, collection.blocks, collection.sizes, positions, Encoded.join)
        return cls(runner.keep_one(whole), positions)

    @staticmethod
    def size_for(method: Method) -> int:
        return int(np.clip(_SAMPLE_BYTES // method.encoded_bytes, _FEWEST_SAMPLED, _MOST_SAMPLED))

    def __len__(self) -> int:
        return len(self.positions)

    def subset(self, runner: Runner, which: np.ndarray) -> Self:
        return type(self)(
            runner.keep_one(runner.task(operator.getitem, self.whole, which)), self.positions[which]
        )

    def parts(self, runner: Runner) -> tuple[list[Handle], list[int]]:
        """Pieces for tasks to share, and their sizes."""
        pieces = spans(len(self), _PART_SIZE)
        handles = [runner.task(operator.getitem, self.whole, piece) for piece in pieces]
        return handles, lengths(pieces)


def feature_matrix(
    runner: Runner,
    blocks: list[Handle],
    sizes: list[int],
    method: Method,
    blocking: Blocking,
    space: Workspace,
) -> BlockMatrix:
    reader = feature_reader(method, blocking.block_bytes)
    way = keeping(4 * sum(sizes) * method.n_features, blocking)
    if way == "stored" and isinstance(runner, ClusterRunner):
        way = "held"  # workers spill to their own disks
    # The components of views come from the sample, so their features are needed only once.
    is_once = bool(method.names)
    if is_once or way == "recomputed" or (way == "stored" and not is_local(space.temporary().filesystem)):
        return BlockMatrix(blocks, sizes, reader)
    with stage("Computing the features"):
        computed = runner.map(_features, blocks, runner.share(reader))
        if way == "held":
            computed = runner.keep(computed)
        else:
            store, keys = (
                runner.share(BlockStore(space.temporary())),
                [f"features-{i}" for i in range(len(blocks))],
            )
            runner.gather(
                [runner.task(BlockStore.save, store, *pair) for pair in zip(keys, computed, strict=True)]
            )
            computed = runner.map(_load_features, keys, store)
    return BlockMatrix(computed, sizes, RowReader(np.asarray, reader.n_columns, reader.max_bytes))


def _features(block: Encoded, reader: RowReader) -> np.ndarray:
    batches = [rows for _, rows in reader.batches(block)]
    return batches[0] if len(batches) == 1 else np.concatenate(batches)


def _load_features(key: str, store: BlockStore) -> np.ndarray:
    return store.load(key)[0]
