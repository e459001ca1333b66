"""What the pipeline asks of a feature method, and the compact form in which series are held between passes."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from qcdstream.errors import InputError
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.indicators import indicator_rows
from qcdstream.features.preparation import IGNORED, Prepared, Status, nearly_always_rising, prepare, status_of
from qcdstream.features.timeline import Timeline
from qcdstream.features.usability import Counts, Usability
from qcdstream.jit import expect_values
from qcdstream.settings.fit import FeatureOptions
from qcdstream.slices import spans

_CACHE_BYTES = 2**21  # series are encoded a few at a time, so that each step finds them in the cache
_DEFAULT_MAX_LAG = 48
_MATRIX_BYTES = 2**26


@dataclass(frozen=True)
class Encoded:
    """Usable series only."""

    rows: np.ndarray  # (series, row, word): see `indicators`
    extra: np.ndarray  # (series, …): what a method needs besides; empty for the quantile methods

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.rows[which], self.extra[which])

    def affordable(self, n_columns: int, fewest: int, most: int | None = None) -> Self:
        """As many of the first series as fit in memory with `n_columns` features each."""
        return self[: int(np.clip(_MATRIX_BYTES // (4 * max(n_columns, 1)), fewest, most))]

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
class Training:
    """What a method learns from: a sample of series, each with every variable unless the method allows for less."""

    whole: Handle
    parts: list[Handle]  # the same in pieces, for tasks to share
    readings: Handle  # the values of its first few series


class Method(ABC):
    """A feature method for series of a given length (after the transform) and number of variables."""

    takes_gaps: ClassVar[bool] = True
    takes_any_length: ClassVar[bool] = True  # whether features of different lengths can be compared
    is_quantile_based: ClassVar[bool] = False
    completes_itself: ClassVar[bool] = False  # whether its features already allow for missing variables
    learns_from_whole_series: ClassVar[bool] = True  # only from those that have every variable
    searches_first: ClassVar[bool] = False  # whether its components depend on the number of clusters
    encoded_at_once: ClassVar[int] = 1  # series are encoded in multiples of this
    # The most series, and bytes, whose readings are kept from the one pass, for checks and examples.
    probe_limits: ClassVar[tuple[int, int]] = 300, 2**26

    def __init__(self, options: FeatureOptions, length: int, n_variables: int) -> None:
        self.options = options
        self.length = length
        self.n_variables = n_variables
        self.n_rows = n_variables * len(options.levels)
        listed = options.lags or range(min(_DEFAULT_MAX_LAG, length // 4) + 1)
        self.lags = np.union1d([0], listed).astype(np.int64)
        self.state: dict[str, np.ndarray] = {}
        self.timeline = Timeline(np.arange(length))  # after the transform. Only views know of time.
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
    def names(self) -> list[str]:
        """Those of its views. A method with views takes its components from the sample."""
        return []

    @property
    def weighted_views(self) -> list[str]:
        """The views that have a weight, once it has learned."""
        return []

    @property
    def idle_views(self) -> list[str]:
        """The weighted views that say nothing of series at these times, such as `calendar` without dates."""
        return []

    @property
    def fact_names(self) -> tuple[str, ...]:
        """The coordinates whose numbers it compares too."""
        return ()

    @property
    def ignored_variables(self) -> np.ndarray:
        """(variable,): those that it treats as if no series had them."""
        return np.zeros(self.n_variables, bool)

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

    def learn(self, runner: Runner, training: Training) -> Handle:
        """The method with its state."""
        return runner.share(self)

    def shaping_features(self, block: Encoded) -> np.ndarray:
        """The features from which the components are found."""
        return self.features(block)

    def search_space(self, sample: Encoded, n_components: int | None) -> np.ndarray:
        """Scores in which to compare numbers of clusters, for a method that `searches_first`."""
        raise NotImplementedError

    def view_scores(self, name: str, block: Encoded) -> np.ndarray:
        """Scores on axes that one view finds in this block alone."""
        raise NotImplementedError

    def shares(self, offsets: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        """The result variables that say what separates clusters of these sizes, whose features are `offsets`."""
        return {}

    def undamped(self) -> Self:
        """The same method, with far series left as far out as they are."""
        return self

    def during(self, timeline: Timeline) -> Self:
        """The same method, for series at other times."""
        moved = self.with_state(self.state)
        moved.timeline = timeline
        return moved

    def with_facts(self, block: Encoded, facts: np.ndarray) -> Encoded:
        """The block with the user's numbers (series, fact), if the method compares those."""
        return block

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

    def encode(self, block: np.ndarray) -> tuple[Encoded, Usability]:
        """Prepare and encode a (series, time, variable) block."""
        expect_values(block.size)
        size = -(-max(1, _CACHE_BYTES // block[0].nbytes) // self.encoded_at_once) * self.encoded_at_once
        pieces = [self._encode(block[span]) for span in spans(len(block), size)]
        encoded, usability = zip(*pieces, strict=True)
        return Encoded.join(*encoded), Usability.join(*usability)

    def _encode(self, block: np.ndarray) -> tuple[Encoded, Usability]:
        options = self.options
        prepared = prepare(block, options.transform, options.period)
        faults = prepared.faults(options.min_coverage, options.keep_zero_variables)
        is_heeded = ~self.ignored_variables
        status = status_of(faults[:, is_heeded], use_rest=options.missing_variables == "use_rest")
        faults[:, ~is_heeded] = IGNORED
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
        return self.encode_usable(kept), Usability(status, faults, counts, rising)


class SummaryMethod(Method):
    """Its features are few, so they are computed once and kept."""

    @property
    def encoded_bytes(self) -> int:
        return super().encoded_bytes + 8 * self.n_features

    def features(self, block: Encoded) -> np.ndarray:
        return block.extra.copy()
