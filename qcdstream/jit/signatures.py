"""The few lists of argument types for which a kernel is compiled.

numba would compile again for each new mix of layout, writability and width, so that nothing could be compiled ahead.
Instead a kernel says what it takes, as in "real[3], int, out float64[2]", and other arguments are converted.

    float64[2]    a C-ordered array with two dimensions
    real[2]       the same in float32 or float64, alike throughout the list
    out ...       an array that is written to, and so cannot be converted
    int, float, bool, and float*5 for a tuple of five
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

_PARAMETER = re.compile(r"(?P<out>out )?(?P<dtype>\w+)(\[(?P<ndim>\d)\]|\*(?P<count>\d))?")


@dataclass(frozen=True)
class _Parameter:
    dtype: np.dtype
    ndim: int
    count: int  # of a tuple's items, or 0
    is_written: bool

    @property
    def numba_type(self) -> Any:
        item = numba.from_dtype(self.dtype)
        if self.ndim:
            return numba.types.Array(item, self.ndim, "C")
        return numba.types.UniTuple(item, self.count) if self.count else item

    def accepts(self, value: Any) -> bool:
        array = np.asarray(value)
        if self.is_written and not (array.dtype == self.dtype and array.flags.carray):
            return False
        has_shape = array.shape == (self.count,) if self.count else array.ndim == self.ndim
        return has_shape and np.can_cast(array.dtype, self.dtype)

    def convert(self, value: Any) -> Any:
        if self.ndim:
            return np.require(value, self.dtype, ["C", "A", "W", "E"])
        converted = np.asarray(value, self.dtype).tolist()
        return tuple(converted) if self.count else converted


class Signature:
    def __init__(self, text: str) -> None:
        self._parameters = [_parameter(part) for part in text.split(", ")]
        self.types = tuple(parameter.numba_type for parameter in self._parameters)

    def accepts(self, arguments: Sequence[Any]) -> bool:
        """Whether they can be converted with nothing lost."""
        return all(each.accepts(value) for each, value in zip(self._parameters, arguments, strict=True))

    def convert(self, arguments: Sequence[Any]) -> list[Any]:
        return [each.convert(value) for each, value in zip(self._parameters, arguments, strict=True)]


def signatures_of(text: str) -> list[Signature]:
    """The narrower first."""
    variants = dict.fromkeys(text.replace("real", real) for real in ("float32", "float64"))
    return [Signature(variant) for variant in variants]


def _parameter(text: str) -> _Parameter:
    found = _PARAMETER.fullmatch(text)
    assert found, f"{text!r} is not a type"
    ndim, count = int(found["ndim"] or 0), int(found["count"] or 0)
    return _Parameter(np.dtype(found["dtype"]), ndim, count, bool(found["out"]))
