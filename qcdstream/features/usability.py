"""What preparation found in each series, and what the user is told of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qcdstream.features.preparation import MIN_OBSERVATIONS, Status
from qcdstream.settings.fit import FeatureOptions

_MOST_NAMED = 8


class Counts(NamedTuple):
    observed: int
    infinite: int
    nonpositive: int  # under a logarithm
    series_with_zero_variable: int


@dataclass(frozen=True)
class Usability:
    """What encoding found out about each series, usable or not: why it or a variable was left out, and counts."""

    status: np.ndarray  # (series,)
    faults: np.ndarray  # (series, variable): the status of each variable
    counts: Counts
    rising: np.ndarray  # (variable,): in how many series it behaves as a cumulative counter

    @classmethod
    def join(cls, *parts: Self) -> Self:
        return cls(
            np.concatenate([part.status for part in parts]),
            np.concatenate([part.faults for part in parts]),
            Counts(*np.sum([part.counts for part in parts], axis=0)),
            np.sum([part.rising for part in parts], axis=0),
        )

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.status, self.faults, np.array(self.counts), self.rising]

    @classmethod
    def from_arrays(
        cls, status: np.ndarray, faults: np.ndarray, counts: np.ndarray, rising: np.ndarray
    ) -> Self:
        return cls(status, faults, Counts(*counts), rising)

    @property
    def variables_used(self) -> np.ndarray:
        return (self.faults == Status.ok) & (self.status == Status.ok)[:, None]

    def warnings(
        self,
        options: FeatureOptions,
        variables: Sequence[str],
        what: str = "series",
        *,
        has_options: bool = True,
    ) -> list[str]:
        """What preparation did that the user may not expect. `has_options` says whether the job takes min_coverage."""
        counts, is_ok = self.counts, self.status == Status.ok
        messages = [] if is_ok.all() else [self._left_out(options, variables, what, has_options)]
        if (is_partial := is_ok & (self.faults > 0).any(axis=1)).any():
            messages.append(
                f"Placed {is_partial.sum():,} of {len(is_ok):,} {what} without some of their variables: "
                f"{faults_in_words(self.faults[is_partial], variables)}. variable_used says which each had."
            )
        if counts.series_with_zero_variable:
            messages.append(
                f"Kept {counts.series_with_zero_variable:,} {what} in which a variable is always 0. "
                "If that means a dead sensor, turn keep_zero_variables off."
            )
        if counters := _by_variable(self.rising * (3 * self.rising >= len(is_ok)), variables):
            messages.append(
                f"Some variables nearly always rise, as cumulative counters do: {counters} of {len(is_ok):,} {what}. "
                "Use transform='counter-difference' for the amount in each step, which allows for resets, or "
                "--transform difference for a plain trend."
            )
        if counts.infinite:
            messages.append(f"Infinite values were taken as gaps: {counts.infinite:,} in all.")
        if counts.nonpositive:
            messages.append(
                f"Non-positive values have no logarithm, and were taken as gaps: {counts.nonpositive:,} in all."
            )
        return messages

    def _left_out(
        self, options: FeatureOptions, variables: Sequence[str], what: str, has_options: bool
    ) -> str:
        _, n_sparse, n_constant = np.bincount(self.status, minlength=len(Status))
        faults = self.faults[self.status != Status.ok]
        reasons = [f"{n_sparse:,} with too few observations"] * bool(n_sparse)
        reasons += [f"{n_constant:,} with a constant variable"] * bool(n_constant)
        message = (
            f"Left out {len(faults):,} of {len(self.status):,} {what}: {' and '.join(reasons)}. "
            f"At fault: {faults_in_words(faults, variables)}."
        )
        if n_sparse and not has_options:
            share = f"{100 * options.min_coverage:.2g}%"
            message += f" To show a habit, a variable needs {MIN_OBSERVATIONS} values, and {share} of the time steps."
        elif n_sparse:
            message += (
                f" A variable needs {MIN_OBSERVATIONS} values, and {options.min_coverage:.0%} of the time steps; "
                "min_coverage sets that share."
            )
        if n_saved := int((faults == Status.ok).any(axis=1).sum()):
            n_faulty = np.count_nonzero(faults, axis=0)
            soundest = [
                name for name, count in zip(variables, n_faulty, strict=True) if count == n_faulty.min()
            ]
            fewer = f", as with --variables {','.join(soundest[:_MOST_NAMED])}" * (
                len(soundest) < len(variables)
            )
            return (
                f"{message} {n_saved:,} of them have another variable that is sound: fit with "
                f"missing_variables='use_rest' to place them by it, or choose fewer variables{fewer}."
            )
        return message if n_sparse else f"{message} No option can place a series that never changes."


def faults_in_words(faults: np.ndarray, variables: Sequence[str]) -> str:
    """
    >>> faults_in_words(np.array([[0, 1], [2, 1]]), ["rain", "wind"])
    "'wind' in 2 (too sparse); 'rain' in 1 (constant)"
    """
    kinds = {"too sparse": Status.too_few_observations, "constant": Status.constant}
    named = {kind: _by_variable((faults == status).sum(axis=0), variables) for kind, status in kinds.items()}
    return "; ".join(f"{names} ({kind})" for kind, names in named.items() if names)


def _by_variable(counts: np.ndarray, variables: Sequence[str]) -> str:
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    named = ", ".join(f"{variables[index]!r} in {counts[index]:,}" for index in order[:_MOST_NAMED])
    return named + f" and {len(order) - _MOST_NAMED} more" * (len(order) > _MOST_NAMED)
