"""The one pass over the input, and what is drawn from the encoded blocks: the sample, and the feature matrix."""

import operator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xxhash

from qcdstream._version import __version__
from qcdstream.execution.blocks import pick
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner
from qcdstream.features.method import Census, Counts, Encoded, Method
from qcdstream.features.preparation import MIN_OBSERVATIONS, Status
from qcdstream.locations import is_local
from qcdstream.pca.matrix import BlockMatrix, RowReader
from qcdstream.pipeline.model import feature_reader
from qcdstream.pipeline.plan import Blocking, keeping
from qcdstream.pipeline.workspace import Workspace
from qcdstream.settings.fit import FeatureOptions
from qcdstream.slices import lengths, spans
from qcdstream.store.blocks import BlockStore

_MOST_SAMPLED = 2000
_FEWEST_SAMPLED = 300  # more than the most clusters
_SAMPLE_BYTES = 2**27
_PART_SIZE = 500


@dataclass(frozen=True)
class Collection:
    """The usable series in blocks, none of them empty, and what became of all the input's series."""

    blocks: list[Handle]
    sizes: list[int]
    census: Census
    content: bytes  # a digest of the values that does not depend on the blocks
    keys: list[str]
    n_reused: int

    @property
    def usable(self) -> np.ndarray:
        return self.census.status == Status.ok


@dataclass(frozen=True)
class _Receipt:
    key: str
    digests: bytes
    census: Census
    reused: bool
    encoded: Encoded | None  # unless it went to the store

    def without_block(self) -> "_Receipt":
        return replace(self, encoded=None)

    def __sizeof__(self) -> int:
        return len(self.digests) + self.encoded.__sizeof__()


def encode_collection(
    runner: Runner, blocks: list[Handle], method: Method, store: BlockStore | None
) -> Collection:
    shared = runner.share(store)
    kept = runner.keep(runner.map(_encode, blocks, runner.share(method), shared))
    receipts = runner.gather(runner.map(_Receipt.without_block, kept))
    sizes = [int(np.count_nonzero(receipt.census.status == Status.ok)) for receipt in receipts]
    encoded = [
        runner.task(_load_encoded, shared, receipt.key) if store else runner.task(getattr, handle, "encoded")
        for receipt, handle, size in zip(receipts, kept, sizes, strict=True)
        if size
    ]
    return Collection(
        encoded,
        [size for size in sizes if size],
        Census.join(*(receipt.census for receipt in receipts)),
        xxhash.xxh3_128_digest(b"".join(receipt.digests for receipt in receipts)),
        [receipt.key for receipt in receipts],
        sum(receipt.reused for receipt in receipts),
    )


def _encode(values: np.ndarray, method: Method, store: BlockStore | None) -> _Receipt:
    """A block's key says all that went into it, so a stale block is never found."""
    digests = b"".join(xxhash.xxh3_64_digest(np.ascontiguousarray(series).data) for series in values)
    recipe: Any = (__version__, method.options.only(FeatureOptions), values.shape, values.dtype.str)
    key = xxhash.xxh3_128_hexdigest(repr(recipe).encode() + digests)
    if store and (found := store.find(key)):
        _, _, status, counts = found
        return _Receipt(key, digests, Census(status, Counts(*counts)), reused=True, encoded=None)
    encoded, census = method.encode(values)
    if store:
        store.save(key, encoded.rows, encoded.extra, census.status, np.array(census.counts))
    return _Receipt(key, digests, census, reused=False, encoded=None if store else encoded)


def _load_encoded(store: BlockStore, key: str) -> Encoded:
    rows, extra, _, _ = store.load(key)
    return Encoded(rows, extra)


def census_warnings(census: Census, min_coverage: float, what: str = "series") -> list[str]:
    """What preparation did that the user may not expect."""
    _, n_sparse, n_constant = np.bincount(census.status, minlength=len(Status))
    counts = census.counts
    reasons = []
    if n_sparse:
        reasons.append(
            f"{n_sparse:,} with too few observations (a variable has fewer than {MIN_OBSERVATIONS}, or under "
            f"{min_coverage:.0%} of the time steps; min_coverage sets that share)"
        )
    if n_constant:
        reasons.append(f"{n_constant:,} with a constant variable")
    warnings = []
    if reasons:
        warnings.append(
            f"Left out {n_sparse + n_constant:,} of {len(census.status):,} {what}: {' and '.join(reasons)}."
        )
    if counts.series_with_zero_variable:
        warnings.append(
            f"Kept {counts.series_with_zero_variable:,} {what} in which a variable is always 0. "
            "If that means a dead sensor, turn keep_zero_variables off."
        )
    if counts.infinite:
        warnings.append(f"Infinite values were taken as gaps: {counts.infinite:,} in all.")
    if counts.nonpositive:
        warnings.append(
            f"Non-positive values have no logarithm, and were taken as gaps: {counts.nonpositive:,} in all."
        )
    return warnings


@dataclass(frozen=True)
class Sample:
    """In order of the hashes of the ids, so neither the order nor the blocks of the input change it."""

    whole: Handle
    positions: np.ndarray  # among the usable series

    @classmethod
    def draw(cls, runner: Runner, collection: Collection, ids: np.ndarray, method: Method) -> Self:
        size = int(np.clip(_SAMPLE_BYTES // method.encoded_bytes, _FEWEST_SAMPLED, _MOST_SAMPLED))
        ids = ids[collection.usable]
        hashes = pd.util.hash_array(ids.astype(object) if ids.dtype.kind in "UST" else ids, categorize=False)
        smallest = np.argpartition(hashes, size)[:size] if len(hashes) > size else np.arange(len(hashes))
        positions = smallest[np.argsort(hashes[smallest])]
        whole = pick(runner, collection.blocks, collection.sizes, positions, Encoded.join)
        return cls(runner.keep_one(whole), positions)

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
    reader, way = (
        feature_reader(method, blocking.block_bytes),
        keeping(4 * sum(sizes) * method.n_features, blocking),
    )
    if way == "recomputed" or (way == "stored" and not _has_local_disk(runner, space)):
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


def _has_local_disk(runner: Runner, space: Workspace) -> bool:
    return not isinstance(runner, ClusterRunner) and is_local(space.temporary().filesystem)


def _features(block: Encoded, reader: RowReader) -> np.ndarray:
    batches = [rows for _, rows in reader.batches(block)]
    return batches[0] if len(batches) == 1 else np.concatenate(batches)


def _load_features(key: str, store: BlockStore) -> np.ndarray:
    return store.load(key)[0]
