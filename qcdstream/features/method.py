"""What the pipeline asks of a feature method, and the compact form in which series are held between passes."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from qcdstream.errors import InputError
from qcdstream.features.indicators import indicator_rows
from qcdstream.features.lagged import LagEvidence
from qcdstream.features.preparation import Status, prepare
from qcdstream.settings.fit import FeatureOptions
from qcdstream.slices import spans

_CACHE_BYTES = 2**21  # series are encoded a few at a time, so that each step finds them in the cache
_DEFAULT_MAX_LAG = 48


@dataclass(frozen=True)
class Encoded:
    """Usable series only."""

    rows: np.ndarray  # (series, row, word): see `indicators`
    extra: np.ndarray  # (series, …): what a method needs besides; empty for the quantile methods

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.rows[which], self.extra[which])

    def __sizeof__(self) -> int:  # dask spills by size
        return self.rows.nbytes + self.extra.nbytes

    @classmethod
    def join(cls, *parts: Self) -> Self:
        filled = [part for part in parts if len(part)] or parts[:1]
        return cls(
            np.concatenate([part.rows for part in filled]), np.concatenate([part.extra for part in filled])
        )


class Counts(NamedTuple):
    observed: int
    infinite: int
    nonpositive: int  # under a logarithm
    series_with_zero_variable: int


@dataclass(frozen=True)
class Census:
    """What preparation found in each series, usable or not."""

    status: np.ndarray
    counts: Counts

    @classmethod
    def join(cls, *parts: Self) -> Self:
        return cls(
            np.concatenate([part.status for part in parts]),
            Counts(*np.sum([part.counts for part in parts], axis=0)),
        )


class Method(ABC):
    """A feature method for series of a given length (after the transform) and number of variables."""

    takes_gaps: ClassVar[bool] = True
    takes_any_length: ClassVar[bool] = True  # whether features of different lengths can be compared
    is_quantile_based: ClassVar[bool] = False
    learns: ClassVar[tuple[str, ...]] = ()  # the result variables that hold its state

    def __init__(self, options: FeatureOptions, length: int, n_variables: int) -> None:
        self.options = options
        self.length = length
        self.n_variables = n_variables
        self.n_rows = n_variables * len(options.levels)
        listed = options.lags or range(min(_DEFAULT_MAX_LAG, length // 4) + 1)
        self.lags = np.union1d([0], listed).astype(np.int64)
        self.state: dict[str, np.ndarray] = {}

    @abstractmethod
    def features(self, block: Encoded) -> np.ndarray:
        """A new (series, feature) matrix."""

    @property
    @abstractmethod
    def n_features(self) -> int:
        """The width of that matrix, or an upper bound until the method has learned."""

    @property
    def encoded_bytes(self) -> int:
        """The size of one encoded series."""
        return (self.n_rows + self.n_variables) * -(-self.length // 64) * 8

    def default_components(self, n_series: int, n_clusters: int) -> int:
        return self.n_features

    def learn(self, sample: Encoded, evidence: LagEvidence) -> Self:
        return self

    def with_state(self, state: dict[str, np.ndarray]) -> Self:
        learned = copy.copy(self)
        learned.state = state
        return learned

    def extra(self, values: np.ndarray) -> np.ndarray:
        """What to keep of prepared (series, time, variable) values, besides their indicator rows."""
        return np.empty((len(values), 0))

    def encode(self, block: np.ndarray) -> tuple[Encoded, Census]:
        """Prepare and encode a (series, time, variable) block."""
        pieces = [
            self._encode(block[span]) for span in spans(len(block), max(1, _CACHE_BYTES // block[0].nbytes))
        ]
        encoded, census = zip(*pieces, strict=True)
        return Encoded.join(*encoded), Census.join(*census)

    def _encode(self, block: np.ndarray) -> tuple[Encoded, Census]:
        prepared = prepare(block, self.options.transform, self.options.period)
        status = prepared.status(self.options.min_coverage, self.options.keep_zero_variables)
        usable = status == Status.ok
        if not self.takes_gaps and (prepared.observed[usable] < prepared.values.shape[2]).any():
            raise InputError(
                f"The {self.options.method!r} method cannot take gaps or unequal lengths, and some series have them. "
                "Use method 'adaptive', 'paper' or 'correlation', or leave those series out with min_coverage=1."
            )
        rows = indicator_rows(prepared, self.options.levels)[usable]
        values = prepared.values if usable.all() else prepared.values[usable]
        extra = self.extra(values.transpose(0, 2, 1)) if len(rows) else np.empty((0, 0))
        n_with_zero = prepared.all_zero[usable].any(axis=1).sum()
        counts = Counts(prepared.observed.sum(), prepared.n_infinite, prepared.n_nonpositive, n_with_zero)
        return Encoded(rows, extra), Census(status, counts)


class SummaryMethod(Method):
    """Its features are few, so they are computed once and kept."""

    @property
    def encoded_bytes(self) -> int:
        return super().encoded_bytes + 8 * self.n_features

    def features(self, block: Encoded) -> np.ndarray:
        return block.extra.copy()
