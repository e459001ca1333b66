"""Transform a block of series, and decide which of them can be used."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from qcdstream.errors import InputError
from qcdstream.features.ranks import count_up_to, select, values_at_ranks
from qcdstream.jit import entry, kernel

MIN_OBSERVATIONS = 16
_RISES_PER_RESET = 12
_FALLS_RULING_OUT = 16
_N_PROBES = 64


class Status(IntEnum):
    ok = 0
    too_few_observations = 1
    constant = 2


IGNORED = -1  # in place of the status of a variable that the fit does not use


@dataclass(frozen=True)
class Prepared:
    values: np.ndarray  # (series, variable, time), NaN in gaps
    observed: np.ndarray  # (series, variable) counts
    all_zero: np.ndarray  # (series, variable): no rain or no wind at all, as opposed to a stuck value
    tolerance: np.ndarray  # (series, variable): values this near each other are tied
    n_infinite: int = 0
    n_nonpositive: int = 0

    @classmethod
    def of(cls, values: np.ndarray, all_zero: np.ndarray, tolerance: np.ndarray, *counts: int) -> Self:
        return cls(values, _count_observed(values), all_zero, tolerance, *counts)

    def at_ranks(self, ranks: np.ndarray) -> np.ndarray:
        """(series, variable, rank): the values that a sort would put there; NaN where nothing is observed."""
        flat = np.minimum(ranks, self.observed[..., None] - 1).reshape(-1, 1, ranks.shape[2])
        return values_at_ranks(self.values.reshape(-1, self.values.shape[2]), flat).reshape(ranks.shape)

    @property
    def varies(self) -> np.ndarray:
        """By more than the rounding that a mean of equal readings leaves."""
        return _varies(self.values, self.tolerance, 5e-7 if self.values.dtype == np.float32 else 2e-13)

    @property
    def by_time(self) -> np.ndarray:
        """The values as (series, time, variable), in double precision."""
        return self.values.transpose(0, 2, 1).astype(np.float64)

    def faults(self, min_coverage: float, keep_zero_variables: bool) -> np.ndarray:
        """The `Status` of each (series, variable)."""
        sparse = (self.observed < MIN_OBSERVATIONS) | (self.observed / self.values.shape[2] < min_coverage)
        constant = ~self.varies
        another_varies = (~sparse & ~constant).any(axis=1, keepdims=True)
        stuck = constant & ~(self.all_zero & keep_zero_variables & another_varies)
        return np.select([sparse, stuck], [Status.too_few_observations, Status.constant], Status.ok).astype(
            np.int8
        )

    def only(self, usable: np.ndarray, used: np.ndarray) -> Self:
        """The `usable` series, in which each variable that is not `used` is all gaps."""
        if used.all():
            return self
        values = self.values[usable]
        values[~used[usable]] = np.nan
        return type(self)(
            values,
            (self.observed * used)[usable],
            (self.all_zero & used)[usable],
            self.tolerance[usable],
        )

    def differenced(self) -> Self:
        tolerance = tie_tolerance(self.values, self.values.dtype, is_relative=False)
        return self.of(np.diff(self.values, axis=2), self.all_zero, np.maximum(tolerance, 2 * self.tolerance))


def status_of(faults: np.ndarray, *, use_rest: bool) -> np.ndarray:
    """The `Status` of each series, from those of its variables."""
    is_sound = faults == Status.ok
    usable = is_sound.any(axis=1) if use_rest else is_sound.all(axis=1)
    sparse = (faults == Status.too_few_observations).any(axis=1)
    return np.select([usable, sparse], [Status.ok, Status.too_few_observations], Status.constant).astype(
        np.int8
    )


def steps_lost(transform: str, period: int | None) -> int:
    """By how many steps a transform shortens a series."""
    if transform == "seasonal-difference":
        assert period is not None
        return period
    return int(transform != "none")


def transformed_length(n_steps: int, transform: str, period: int | None) -> int:
    length = n_steps - steps_lost(transform, period)
    if length < MIN_OBSERVATIONS:
        after = f", and {max(length, 0)} after the transform" if length < n_steps else ""
        raise InputError(
            f"The series have {n_steps} time steps{after}, and at least {MIN_OBSERVATIONS} are needed. "
            "Use a longer span, or check that the axes are (series, time, variable)."
        )
    return length


def prepare(block: np.ndarray, transform: str = "none", period: int | None = None) -> Prepared:
    """Prepare a (series, time, variable) block. Unusable values become gaps, and gaps are never filled."""
    step = steps_lost(transform, period)
    values = np.array(block.transpose(0, 2, 1), dtype=np.float64 if step else None, order="C")
    n_infinite = _blank(values, np.isinf(values))
    n_nonpositive = 0
    readings, tolerance = values, np.zeros(values.shape[:2])
    if step:
        tolerance = tie_tolerance(readings, block.dtype, is_relative=transform == "log-difference")
    if transform == "log-difference":
        n_nonpositive = _blank(values, values <= 0)
        # The ratio keeps ties that a difference of rounded logarithms would break.
        values = np.log(values[..., step:] / values[..., :-step])
    elif step:
        values = values[..., step:] - values[..., :-step]
    if transform == "counter-difference":
        # What was counted between the last reading and a reset is not known.
        _blank(values, values < -tolerance[..., None])
    return Prepared.of(values, _all_zero(readings), tolerance, n_infinite, n_nonpositive)


def _plain_count_observed(values: np.ndarray) -> np.ndarray:
    return np.count_nonzero(~np.isnan(values), axis=2)


@entry("real[3]", plain=_plain_count_observed)
def _count_observed(values: np.ndarray) -> np.ndarray:
    observed = np.empty(values.shape[:2], np.int64)
    for series in range(len(values)):
        for variable in range(values.shape[1]):
            observed[series, variable] = count_up_to(values[series, variable], values.dtype.type(np.inf))
    return observed


def _plain_varies(values: np.ndarray, tolerance: np.ndarray, rounding: float) -> np.ndarray:
    lowest, highest = (pick.reduce(values, axis=2).astype(np.float64) for pick in (np.fmin, np.fmax))
    return highest > lowest + tolerance + rounding * np.abs(highest)


@entry("real[3], float64[2], float", plain=_plain_varies)
def _varies(values: np.ndarray, tolerance: np.ndarray, rounding: float) -> np.ndarray:
    varies = np.zeros(values.shape[:2], np.bool_)
    for series in range(len(values)):
        for variable in range(values.shape[1]):
            lowest, highest = np.inf, -np.inf
            for value in values[series, variable]:
                lowest, highest = value if value < lowest else lowest, value if value > highest else highest
                if highest > lowest + tolerance[series, variable] + rounding * abs(highest):
                    varies[series, variable] = True
                    break
    return varies


def _plain_nearly_always_rising(values: np.ndarray) -> np.ndarray:
    later, earlier = values[..., 1:], values[..., :-1]
    rises, falls = (later > earlier).cumsum(axis=2), (later < earlier).cumsum(axis=2)
    is_ruled_out = (falls > _FALLS_RULING_OUT + rises // 4).any(axis=2)
    n_rises, n_falls = rises.max(axis=2, initial=0), falls.max(axis=2, initial=0)
    return ~is_ruled_out & (n_rises >= MIN_OBSERVATIONS) & (n_rises >= _RISES_PER_RESET * n_falls)


@entry("real[3]", plain=_plain_nearly_always_rising)
def nearly_always_rising(values: np.ndarray) -> np.ndarray:
    """For each (series, variable), whether it behaves as a counter that is seldom reset."""
    n_series, n_variables, length = values.shape
    rising = np.zeros((n_series, n_variables), np.bool_)
    for series in range(n_series):
        for variable in range(n_variables):
            row, rises, falls = values[series, variable], 0, 0
            for step in range(1, length):
                rises += row[step] > row[step - 1]
                falls += row[step] < row[step - 1]
                if falls > _FALLS_RULING_OUT + rises // 4:
                    break
            rising[series, variable] = rises >= MIN_OBSERVATIONS and rises >= _RISES_PER_RESET * falls
    return rising


def _all_zero(readings: np.ndarray) -> np.ndarray:
    # The first few steps rule out nearly every variable.
    candidates = ~(np.abs(readings[..., :8]) > 0).any(axis=2)
    candidates[candidates] = ~(np.abs(readings[candidates]) > 0).any(axis=1)
    return candidates


def _blank(values: np.ndarray, unusable: np.ndarray) -> int:
    count = int(np.count_nonzero(unusable))
    if count:
        values[unusable] = np.nan
    return count


def tie_tolerance(readings: np.ndarray, stored_as: np.dtype, *, is_relative: bool) -> np.ndarray:
    """For each (series, variable). Without it, 950.3 − 950.2 and 5.3 − 5.2 would be different changes."""
    # Doubles can afford room for an earlier change of units.
    precision = (4 if stored_as == np.float32 else 64) * float(np.finfo(stored_as).eps)
    sizes = _inexact_sizes(readings)
    return precision * (sizes > 0 if is_relative else sizes)


def _plain_inexact_sizes(readings: np.ndarray) -> np.ndarray:
    sizes, length = np.abs(readings, dtype=np.float64), readings.shape[2]
    # A probe is the first reading other than 0 in one of the equal parts of the record.
    edges = np.arange(_N_PROBES + 1) * length // _N_PROBES
    steps = np.minimum.reduceat(np.where(sizes > 0, np.arange(length), length), edges[:-1], axis=2)
    is_found = steps < edges[1:]
    probes = np.sort(np.where(is_found, np.take_along_axis(sizes, steps * is_found, axis=2), np.nan))
    large = np.take_along_axis(probes, (is_found.sum(axis=2, keepdims=True) - 1) * 9 // 10, axis=2)
    return np.where((readings > np.floor(readings)).any(axis=2), large[..., 0], 0)


@entry("real[3]", plain=_plain_inexact_sizes)
def _inexact_sizes(readings: np.ndarray) -> np.ndarray:
    """The size of a large reading, though not of a spike; 0 for whole numbers, which are exact."""
    n_series, n_variables, length = readings.shape
    sizes, probes = np.zeros((n_series, n_variables)), np.empty(_N_PROBES)
    for series in range(n_series):
        for variable in range(n_variables):
            row = readings[series, variable]
            if not _has_fraction(row):
                continue
            count = 0
            for probe in range(_N_PROBES):
                for step in range(probe * length // _N_PROBES, (probe + 1) * length // _N_PROBES):
                    if abs(row[step]) > 0:
                        probes[count] = abs(row[step])
                        count += 1
                        break
            place = (count - 1) * 9 // 10
            select(probes, 0, count, place)
            sizes[series, variable] = probes[place]
    return sizes


@kernel
def _has_fraction(row: np.ndarray) -> bool:
    for value in row:  # noqa: SIM110  (numba has no generator expressions)
        if value > np.floor(value):
            return True
    return False
