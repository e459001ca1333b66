"""Numbers that stand for a gap."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from qcdstream.errors import warn
from qcdstream.sources.columns.names import identity

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 10) for decimals in range(4)]
_LIMITS = [32767, 32768, 2**31 - 1, 2**31, 1e20, 1e30, 1e31, 1e35, 1e36, 1e37, 1e38, 3.4028235e38]
_OF_LOGGERS = [6999, 7777, 7999, 8888, 88888, 9990, 9998, 3276.7, 3276.8, 327.67, 327.68]
_ONE_SIGN = [-1, -9, -9.9, -9.99, -127, -200, -777, -888, -998, 6553.5, 65535, 2**32 - 1, 9.96921e36]
_USUAL = np.array(
    sorted([*_ONE_SIGN, *(sign * size for size in _NINES + _LIMITS + _OF_LOGGERS for sign in (1, -1))])
)
_SINGLE_PRECISION = 2e-7
_FREQUENT = 0.002  # of a variable's readings
# Any other value must show more to pass for a marker.
_OFTEN, _FEWEST = 0.01, 5  # its share of the readings, and their number
_FAR = 1.5  # its distance from the rest, in ranges of the rest
_SAMPLE_SIZE = 1000  # about as many values of a batch are enough to find one so frequent
_ENDS = 8  # distinct values kept of each end of a variable, and the fewest that make a range
_MOST_APART = 3  # distinct values beyond each end of the rest


def declared_numbers(missing_values: Sequence[str], *, decimal_comma: bool = False) -> list[float]:
    """The option keeps the text '-999,0' as '-999' and ',0': one number with decimal commas, otherwise two.

    >>> declared_numbers(["-999", ",0"]), declared_numbers(["-999", ",0"], decimal_comma=True)
    ([-999.0, 0.0], [-999.0])
    """
    texts: list[str] = []
    for text in missing_values:
        if texts and re.fullmatch(r"[-+]?\d+ ,\d+", f"{texts[-1]} {text}"):
            text = texts.pop() + text if decimal_comma else text[1:]
        texts.append(text)
    numbers = []
    for text in texts:
        with suppress(ValueError):
            numbers.append(float(text.replace(",", ".").replace("−", "-")))
    return numbers


def numbers_of_variable(missing_values: Sequence[str], *names: str) -> list[float]:
    """The markers that hold for one variable alone, which goes by `names`.

    >>> numbers_of_variable(["-1", "WSPD=99", "WDIR=999"], "wspd")
    [99.0]
    """
    pairs = (text.rpartition("=") for text in missing_values)
    return declared_numbers(
        [number for name, _, number in pairs if name and identity(name) in map(identity, names)]
    )


def blank(values: np.ndarray, numbers: Sequence[float], gap: float = np.nan) -> np.ndarray:
    """`values` with NaN for each of `numbers`, also where unpacking or float32 has left it a last digit off."""
    for number in numbers:
        is_exact = number % 1 == 0 and abs(number) < 2**53
        margin = abs(number) * (1e-14 if is_exact else _SINGLE_PRECISION)
        with np.errstate(over="ignore", invalid="ignore"):
            hit = np.abs(values - number) <= margin if np.isfinite(number) else values == number
        values = np.where(hit, float(gap), values)
    return values


def blank_by_variable(
    values: Any, variables: Sequence[str], missing_values: Sequence[str], gap: float = np.nan
) -> Any:
    """Apply the markers that name a variable. The variables lie along the last axis of a numpy or dask array."""
    for name in variables:
        if own := numbers_of_variable(missing_values, name):
            values = np.where(np.array(variables) == name, blank(values, own, gap), values)
    return values


def _bands() -> np.ndarray:
    """For each usual sentinel, the bounds of itself, of its neighbours, and of all that is about as far out."""
    size = np.abs(_USUAL)
    own = np.where((size % 1 == 0) & (size < 2**53), 0, np.minimum(size * _SINGLE_PRECISION, 4e-3))
    own = np.where(size < 2**53, own, size * _SINGLE_PRECISION)
    near = np.maximum(2, size / 100)
    inner = np.where(size < 10, -1e-300, _USUAL * 0.8)
    outer = np.sign(_USUAL) * np.inf
    lows = [_USUAL - own, _USUAL - near, np.minimum(inner, outer)]
    return np.array([lows, [_USUAL + own, _USUAL + near, np.maximum(inner, outer)]])


_LOWS, _HIGHS = _bands()
_CLEAR = _HIGHS[:, _USUAL < 0].max(), _LOWS[:, _USUAL > 0].min()  # readings between these are near none


def _ends_of(ordered: np.ndarray) -> dict[float, int]:
    """How often each of the lowest and highest distinct values occurs."""
    finite = ordered[ordered.searchsorted(-np.inf, "right") : ordered.searchsorted(np.inf)]
    if not len(finite):
        return {}
    changes = np.ones(len(finite) + 1, bool)
    np.not_equal(finite[1:], finite[:-1], out=changes[1:-1])
    edges = changes.nonzero()[0]
    ends: dict[float, int] = {}
    for part in (edges[: _ENDS + 1], edges[-_ENDS - 1 :]):
        ends.update(zip(finite[part[:-1]].tolist(), (part[1:] - part[:-1]).tolist(), strict=True))
    return ends


def _far_out(values: list[float]) -> list[float]:
    """Those of the ascending, distinct `values` that each lie alone, far from the range of the rest."""
    found: set[float] = set()
    gaps = np.diff([-np.inf, *values, np.inf])
    for below, above in product(range(_MOST_APART + 1), repeat=2):
        stop = len(values) - above
        if stop - below < _ENDS:
            continue
        is_wide = gaps > _FAR * (values[stop - 1] - values[below])
        if is_wide[below] and is_wide[stop]:
            outside = (*range(below), *range(stop, len(values)))
            found.update(values[at] for at in outside if is_wide[at] and is_wide[at + 1])
    return sorted(found)


def _as_written(value: float) -> float:
    """-273.15 of what float32 makes of it."""
    is_single = value % 1 and float(np.float32(value)) == value
    return float(str(np.float32(value))) if is_single else value


class SentinelCounts:
    """Counts the usual sentinels and the outermost values among the readings, to warn of undeclared markers."""

    def __init__(self) -> None:
        self._counts: dict[str, np.ndarray] = {}
        self._readings: dict[str, int] = {}
        self._large: set[str] = set()  # variables beside whose readings -1 or -9 is out of place
        self._ends: dict[str, dict[float, int]] = {}

    def see(self, variable: str, values: np.ndarray, stride: int = 1) -> None:
        """Only every `stride`-th value is looked at, and stands for as many."""
        self._readings[variable] = self._readings.get(variable, 0) + values.size
        sample = values[::stride].ravel()
        step = sample.size // _SAMPLE_SIZE | 1
        thinned = ordered = np.sort(sample[::step])
        if step > 1:
            ordered = np.sort(sample.compress((sample <= _CLEAR[0]) | (sample >= _CLEAR[1])))
        ordered = ordered.astype(np.float64, copy=False)
        counts = ordered.searchsorted(_HIGHS, "right") - ordered.searchsorted(_LOWS, "left")
        self._counts[variable] = np.add(self._counts.get(variable, 0), stride * counts)
        if variable not in self._large and (sample > 20).any():
            self._large.add(variable)
        self._add_ends(variable, _ends_of(thinned), stride * step)

    def _add_ends(self, variable: str, more: dict[float, int], weight: int = 1) -> None:
        if (ends := self._ends.get(variable)) is None:
            self._ends[variable] = {value: weight * count for value, count in more.items()}
            return
        for value, count in more.items():
            ends[value] = ends.get(value, 0) + weight * count
        for value in sorted(ends)[_ENDS:-_ENDS]:
            del ends[value]

    def add(self, other: "SentinelCounts") -> None:
        for variable, counts in other._counts.items():
            self._counts[variable] = np.add(self._counts.get(variable, 0), counts)
            self._readings[variable] = self._readings.get(variable, 0) + other._readings[variable]
            self._add_ends(variable, other._ends[variable])
        self._large |= other._large

    def warn(self, variables: Sequence[str], labels: Sequence[str] | None = None) -> None:
        """`labels` are what the user calls the `variables`."""
        named = dict(zip(variables, labels or variables, strict=True))
        found: dict[float, dict[str, float]] = {}
        for variable in variables:
            for number, hits in (*self._suspects(variable), *self._strays(variable)):
                found.setdefault(number, {})[variable] = hits / self._readings[variable]
        for number, shares in found.items():
            # 99 marks a gap in a buoy's wind speed, and is a reading in its wind direction.
            others = (name for name in variables if name in self._counts and name not in shares)
            is_reading = any(self._may_read(name, number) for name in others)
            markers = (
                [repr(f"{named[name]}={number:.12g}") for name in shares]
                if is_reading
                else [f"{number:.12g}"]
            )
            spelled = [f"{share:.1%} of {named[name]!r}" for name, share in shares.items()]
            warn(
                f"The value {number:.12g} makes up {', '.join(spelled[:3])}, and was read as a measurement. "
                f"If it marks a gap, give missing_values=[{', '.join(markers)}]."
            )

    def _may_read(self, variable: str, number: float) -> bool:
        if number in _USUAL:
            return bool(self._counts[variable][1, _USUAL.searchsorted(number)])
        ends = self._ends[variable]
        return bool(ends) and min(ends) <= number <= max(ends)

    def _strays(self, variable: str) -> list[tuple[float, int]]:
        """Frequent values, other than the usual sentinels, that lie far from all the rest."""
        ends, total = self._ends.get(variable, {}), self._readings.get(variable, 0)
        values = sorted(ends)
        return [
            (_as_written(value), ends[value])
            for value in _far_out(values)
            if max(_FEWEST, _OFTEN * total) <= ends[value] < total / 2
            # A load rests at 0 or a little above. Its rating, like the limit of an instrument, is a round number.
            and (value < 0 if value < values[len(values) // 2] else value > 0 and value % 10 != 0)
            and not ((_LOWS[0] <= value) & (value <= _HIGHS[0])).any()
        ]

    def _suspects(self, variable: str) -> list[tuple[float, int]]:
        if variable not in self._counts:
            return []
        hits, near, outer = self._counts[variable]
        suspects: list[tuple[float, int]] = []
        frequent = np.flatnonzero(hits >= max(2, _FREQUENT * self._readings[variable]))
        for index in sorted(frequent, key=lambda index: -abs(_USUAL[index])):
            number, count = float(_USUAL[index]), int(hits[index])
            further = sum(others for other, others in suspects if other * number > 0)
            # A signal of -99 dBm is as common as -98, and a humidity of 99 as 98. A sentinel stands alone.
            is_spike = count > (near[index] - count) * (1 if number < 0 else 10)
            is_apart = count > 10 * (outer[index] - count - further)
            if abs(number) < 10:
                alone = is_apart and variable in self._large
            elif number in (-127, -200) or 0 < number < 999:
                alone = is_apart
            else:
                alone = is_apart or (is_spike and (number < 0 or count >= 20))
            if alone:
                suspects.append((number, count))
        return suspects
