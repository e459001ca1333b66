"""What the pipeline asks of a feature method, and the compact form in which series are held between passes."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from qcdstream.errors import InputError
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.census import Census, Counts
from qcdstream.features.indicators import indicator_rows
from qcdstream.features.preparation import Prepared, Status, nearly_always_rising, prepare, status_of
from qcdstream.jit import expect_values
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

    def is_whole(self, n_variables: int) -> np.ndarray:
        """Which series have every variable."""
        return np.asarray(self.has_variables(n_variables).all(axis=1))

    def has_variables(self, n_variables: int) -> np.ndarray:
        """(series, variable)"""
        return np.asarray(self.observed(n_variables).any(axis=2))

    def observed(self, n_variables: int) -> np.ndarray:
        """(series, variable, word): a bit for each step with a reading."""
        return self.rows[:, -n_variables:]

    def __sizeof__(self) -> int:  # dask spills by size
        return self.rows.nbytes + self.extra.nbytes

    @classmethod
    def join(cls, *parts: Self) -> Self:
        filled = [part for part in parts if len(part)] or parts[:1]
        return cls(
            np.concatenate([part.rows for part in filled]), np.concatenate([part.extra for part in filled])
        )


@dataclass(frozen=True)
class Lesson:
    """What a method learns from: a sample of series that have every variable."""

    whole: Handle
    parts: list[Handle]  # the same in pieces, for tasks to share
    readings: Handle  # the values of its first few series


class Method(ABC):
    """A feature method for series of a given length (after the transform) and number of variables."""

    takes_gaps: ClassVar[bool] = True
    takes_any_length: ClassVar[bool] = True  # whether features of different lengths can be compared
    is_quantile_based: ClassVar[bool] = False
    completes_itself: ClassVar[bool] = False  # whether its features already allow for missing variables

    def __init__(self, options: FeatureOptions, length: int, n_variables: int) -> None:
        self.options = options
        self.length = length
        self.n_variables = n_variables
        self.n_rows = n_variables * len(options.levels)
        listed = options.lags or range(min(_DEFAULT_MAX_LAG, length // 4) + 1)
        self.lags = np.union1d([0], listed).astype(np.int64)
        self.state: dict[str, np.ndarray] = {}
        # Where set, a missing variable's features lie this many deviations from their expected values.
        self.deviates: np.ndarray | None = None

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

    @property
    def depends_on_units(self) -> bool:
        return False

    @property
    def learns(self) -> tuple[str, ...]:
        """The result variables that hold its state."""
        return ()

    @property
    def recipe(self) -> object:
        """All that decides an encoded block, besides its values."""
        return self.options.only(FeatureOptions)

    @property
    def variable_pairs(self) -> np.ndarray:
        """(2, feature): the two variables, or twice the one, that each feature needs."""
        raise NotImplementedError

    def default_components(self, n_series: int, n_clusters: int) -> int:
        return self.n_features

    def learn(self, runner: Runner, lesson: Lesson) -> Handle:
        """The method with its state."""
        return runner.share(self)

    def lenient(self) -> Self:
        """The same method, for series that are known to be usable and are now seen in part."""
        method = self.with_state(self.state)
        method.options = self.options.model_copy(update={"min_coverage": 0.0})
        return method

    def with_state(self, state: dict[str, np.ndarray]) -> Self:
        learned = copy.copy(self)
        learned.state = state
        return learned

    def summarise(self, prepared: Prepared) -> np.ndarray:
        """What to keep of each series, besides its indicator rows."""
        return np.empty((len(prepared.values), 0))

    def encode_usable(self, prepared: Prepared) -> Encoded:
        rows = indicator_rows(prepared, self.options.levels)
        return Encoded(rows, self.summarise(prepared) if len(rows) else np.empty((0, 0)))

    def encode(self, block: np.ndarray) -> tuple[Encoded, Census]:
        """Prepare and encode a (series, time, variable) block."""
        expect_values(block.size)
        pieces = [
            self._encode(block[span]) for span in spans(len(block), max(1, _CACHE_BYTES // block[0].nbytes))
        ]
        encoded, census = zip(*pieces, strict=True)
        return Encoded.join(*encoded), Census.join(*census)

    def _encode(self, block: np.ndarray) -> tuple[Encoded, Census]:
        options = self.options
        prepared = prepare(block, options.transform, options.period)
        faults = prepared.faults(options.min_coverage, options.keep_zero_variables)
        status = status_of(faults, use_rest=options.missing_variables == "use_rest")
        usable = status == Status.ok
        if not self.takes_gaps and (prepared.observed[usable] < prepared.values.shape[2]).any():
            raise InputError(
                f"The {options.method!r} method cannot take gaps or unequal lengths, and some series have them. "
                "Use method 'adaptive', 'paper' or 'correlation', or leave those series out with min_coverage=1."
            )
        kept = prepared.only(usable, faults == Status.ok)
        n_with_zero = kept.all_zero.any(axis=1).sum()
        counts = Counts(prepared.observed.sum(), prepared.n_infinite, prepared.n_nonpositive, n_with_zero)
        rising = nearly_always_rising(prepared.values).sum(axis=0) * (options.transform == "none")
        return self.encode_usable(kept), Census(status, faults, counts, rising)


class SummaryMethod(Method):
    """Its features are few, so they are computed once and kept."""

    @property
    def encoded_bytes(self) -> int:
        return super().encoded_bytes + 8 * self.n_features

    def features(self, block: Encoded) -> np.ndarray:
        return block.extra.copy()
