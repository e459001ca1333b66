"""Series seen through some stretches of their record only, which shows what repeats and what is chance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qcdstream.features.method import Encoded, Method
from qcdstream.features.preparation import Status
from qcdstream.jit import entry

N_STRETCHES = 16
_EVERY_OTHER = np.arange(N_STRETCHES) % 2 == 0
_FIRST_END = np.arange(20) < 9  # the tenth between the two ends lets a persistent series forget


def _plain_only_stretches(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    seen = (~np.isnan(values)).any(axis=2).cumsum(axis=1)
    stretches = (seen - 1) * len(kept) // np.maximum(seen[:, -1:], 1)
    return np.where(kept[stretches][..., None], values, np.nan)


@entry("real[3], bool[1]", plain=_plain_only_stretches)
def only_stretches(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Cut each series' observed steps into `len(kept)` equal stretches, and blank those that are not kept."""
    n_series, length, n_variables = values.shape
    part, is_observed = values.copy(), np.empty(length, np.bool_)
    for series in range(n_series):
        total = 0
        for step in range(length):
            found = False
            for variable in range(n_variables):
                found |= not np.isnan(values[series, step, variable])
            is_observed[step] = found
            total += found
        seen = stretch = 0
        for step in range(length):
            if is_observed[step]:
                while seen * len(kept) >= (stretch + 1) * total:
                    stretch += 1
                if not kept[stretch]:
                    for variable in range(n_variables):
                        part[series, step, variable] = np.nan
                seen += 1
    return part


def encode_stretches(method: Method, values: np.ndarray, kept: np.ndarray) -> tuple[Encoded, np.ndarray]:
    """Those series that are usable on these stretches, and which they are. Each is ranked afresh."""
    encoded, usability = method.lenient().encode(only_stretches(np.ascontiguousarray(values), kept))
    return encoded, usability.status == Status.ok


@dataclass(frozen=True)
class Halves:
    """The same series, encoded on two parts of their record that share no step."""

    first: Encoded
    second: Encoded

    @classmethod
    def alternating(cls, method: Method, values: np.ndarray) -> Self:
        """Both halves see every season."""
        return cls._of(method, values, _EVERY_OTHER, ~_EVERY_OTHER)

    @classmethod
    def apart(cls, method: Method, values: np.ndarray) -> Self:
        """The two ends, which are independent even in a series that wanders."""
        return cls._of(method, values, _FIRST_END, _FIRST_END[::-1].copy())

    @classmethod
    def _of(cls, method: Method, values: np.ndarray, one: np.ndarray, other: np.ndarray) -> Self:
        if not len(values):
            return cls(*[Encoded(np.empty(0), np.empty(0))] * 2)
        (first, in_first), (second, in_second) = (
            encode_stretches(method, values, kept) for kept in (one, other)
        )
        return cls(first[in_second[in_first]], second[in_first[in_second]])

    def __len__(self) -> int:
        return len(self.first)


def standard_ranks(scores: np.ndarray) -> np.ndarray:
    """Each column's midranks, centred and of length 1, so that inner products are Spearman's correlations."""
    ranks = np.zeros(scores.shape)
    for column, out in zip(scores.T, ranks.T, strict=True):
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        out[:] = (np.cumsum(counts) - (counts + len(column)) / 2)[codes]
    lengths = np.linalg.norm(ranks, axis=0)
    return ranks / np.where(lengths > 0, lengths, 1)
