"""How sensors report: on change, in amounts, in words, with dead stretches, and with corrections."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self, TypedDict

from pydantic import BeforeValidator, Field, PrivateAttr

from qcdstream.settings.base import CommaSeparated, Options, named_numbers

_SWITCH = {"true": True, "yes": True, "false": False, "no": False}


def as_text(value: Any) -> Any:
    """Dates, durations and numbers are kept as the text that the command line would give."""
    if isinstance(value, datetime.timedelta):
        return f"{value // datetime.timedelta(microseconds=1)}us"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.tzinfo) or hasattr(value, "dtype"):
        return str(value)
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _as_switch_or_length(value: Any) -> Any:
    value = as_text(value)
    return _SWITCH.get(value.strip().lower(), value) if isinstance(value, str) else value


def _as_lengths(value: Any) -> Any:
    if isinstance(value, Mapping):
        return [f"{name}={as_text(length)}" for name, length in value.items()]
    return as_text(value)


class SensorOptions(Options):
    """How readings become the values of steps."""

    hold: Annotated[bool | str | None, BeforeValidator(_as_switch_or_length)] = Field(
        None, description="Let each reading last until the next: true, or a longest duration such as 6h."
    )
    sum_variables: Annotated[list[str], CommaSeparated] = Field(
        [], description="Amounts, such as rain, that resample adds up instead of averaging."
    )
    states: Annotated[dict[str, float], named_numbers("trace=0.05,calm=0")] = Field(
        {}, description="Numbers for words, such as trace=0.05. Built in: on, off, open, closed, true, false."
    )
    stuck_after: Annotated[list[str], CommaSeparated, BeforeValidator(_as_lengths)] = Field(
        [], description="Make gaps of runs of one value this long: 6h, 50 readings as 50, or speed=6h."
    )
    order_by: str | None = Field(
        None,
        description="Column that tells which of repeated readings is the last, such as a time of loading.",
    )

    # For a batch that is appended: what the store has recorded of its sensors' clocks, which may be empty.
    _stored_clock: Mapping[str, Any] | None = PrivateAttr(None)

    @property
    def stored_clock(self) -> Mapping[str, Any] | None:
        return self._stored_clock

    def with_clock(self, record: Mapping[str, Any] | None) -> Self:
        options = self.model_copy()
        options._stored_clock = record
        return options


Length = str | float | datetime.timedelta


class SensorKeywords(TypedDict, total=False):
    """What a caller may pass for each of `SensorOptions`."""

    hold: bool | Length | None
    sum_variables: str | Sequence[str]
    states: Mapping[str, float] | str
    stuck_after: Length | Sequence[str] | Mapping[str, Length]
    order_by: str | None
