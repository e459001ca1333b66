"""Numbers that stand for a gap."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qcdstream.errors import warn

_USUAL = (-99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9, -9999.9, -99.99, -999.99)
_FREQUENT = 0.002  # of a variable's readings


def declared_numbers(missing_values: Sequence[str]) -> list[float]:
    numbers = []
    for text in missing_values:
        with suppress(ValueError):
            numbers.append(float(text.replace(",", ".")))
    return numbers


def blank(values: np.ndarray, numbers: Sequence[float]) -> np.ndarray:
    """`values` with NaN for each of `numbers`, also where unpacking has left it a last digit off."""
    for number in numbers:
        hit = np.abs(values - number) <= abs(number) * 1e-14 if np.isfinite(number) else values == number
        values = np.where(hit, np.nan, values)
    return values


class SentinelWatch:
    """Counts the usual sentinels among the readings, to warn of those that were not declared."""

    def __init__(self) -> None:
        self._readings: Counter[str] = Counter()
        self._hits: Counter[tuple[str, float]] = Counter()
        self._neighbours: Counter[tuple[str, float]] = Counter()

    def see(self, variable: str, values: np.ndarray, stride: int = 1) -> None:
        """Only every `stride`-th value is looked at, and stands for as many."""
        self._readings[variable] += values.size
        values = values[::stride]
        low = values[values <= -97]
        for number in _USUAL if low.size else ():
            self._hits[variable, number] += stride * int(np.count_nonzero(low == number))
            self._neighbours[variable, number] += stride * int(np.count_nonzero(np.abs(low - number) <= 2))

    def warn(self, variables: Sequence[str]) -> None:
        found: dict[float, list[str]] = {}
        for (variable, number), hits in self._hits.items():
            # A signal level of -99 dBm is as common as -98 and -100. A sentinel stands alone.
            alone = 2 * hits > self._neighbours[variable, number]
            if alone and variable in variables and hits >= max(2, _FREQUENT * self._readings[variable]):
                found.setdefault(number, []).append(f"{hits / self._readings[variable]:.1%} of {variable!r}")
        for number, shares in found.items():
            warn(
                f"The value {number:g} makes up {', '.join(shares[:3])}, and was read as a measurement. "
                f"If it marks a gap, give missing_values=[{number:g}]."
            )
