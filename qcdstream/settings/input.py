"""How a source is read."""

import datetime
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PrivateAttr, field_validator, model_validator

from qcdstream.redaction import redact
from qcdstream.settings.base import CommaSeparated, Options
from qcdstream.settings.sensors import SensorKeywords, SensorOptions, as_text


def _describe_table(table: Any) -> str | None:
    if table is None:
        return None
    if not isinstance(table, str):
        return f"<{type(table).__name__}>"
    return redact(table)


def _keeping_decimals(value: Any) -> Any:
    """Only the data can tell whether "-999,0" is one number or two, so the ",0" keeps its comma."""
    if not isinstance(value, str):
        return value
    marked = re.sub(r"((?:^|,)\s*[-+]?\d+),(\d\d?|0+)(?=\s*(,|$))", "\\1,\0\\2", value)
    return [item.strip().replace("\0", ",") for item in marked.split(",")]


def _as_pairs(value: Any) -> Any:
    """The command line gives a mapping as "old=new,older=newer", or as JSON where names hold those signs."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("{"):
        return json.loads(value)
    pairs = re.findall(r"([^=]+)=([^,=]+)(?:,|$)", value)
    if ",".join(map("=".join, pairs)) != value:
        raise ValueError("it should be old=new pairs with commas between them, or JSON")
    return {old.strip(): new.strip() for old, new in pairs}


Layout = Literal["long", "wide", "rows", "days"]
Text = Annotated[str, BeforeValidator(as_text)]
Texts = Annotated[list[Text], CommaSeparated]
Names = Annotated[list[Text], Field(min_length=1), CommaSeparated]
Renaming = Annotated[dict[Text, Annotated[Text, Field(min_length=1)]], BeforeValidator(_as_pairs)]
# A path or URL; from Python, also a data frame.
TableSource = Annotated[
    str | Any,
    BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value),
    PlainSerializer(_describe_table, when_used="json"),
]


class ColumnOptions(Options):
    """Which columns or dimensions hold what."""

    series: Names | None = Field(None, description="Column, columns or dimension that identify a series.")
    time: Names | None = Field(None, description="Column, columns or dimension that give the time.")
    variables: Names | None = Field(None, description="Variables to use. Default: all numeric ones.")
    layout: Layout | None = Field(
        None,
        description="What a table's columns are: variables (long), series (wide), times (rows), hours (days).",
    )
    variable_column: Text | None = Field(
        None, description="In a table with one value a row, the column that names the variable."
    )
    value_column: Text | None = Field(
        None, description="In a table with one value a row, the column that holds the value."
    )
    file_pattern: str | None = Field(
        None, description="What file names say, such as 'site_{series}_*.csv' or '{variable}.csv'."
    )
    rename: Renaming = Field(
        {}, description="New names for columns or variables, as old=new. Other options use the new names."
    )
    axes: Names | None = Field(
        None, description="Order of a bare array's axes. Default: series,time,variable."
    )

    @field_validator("axes")
    @classmethod
    def _each_axis_once(cls, axes: list[str] | None) -> list[str] | None:
        if axes and sorted(axes) not in (["series", "time"], ["series", "time", "variable"]):
            raise ValueError("it should name series, time and perhaps variable, each once")
        return axes

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        if self.layout == "wide" and (self.variable_column or self.value_column):
            raise ValueError("variable_column and value_column describe a long table, not layout='wide'")
        if self.layout == "rows" and (self.time or self.value_column):
            raise ValueError(
                "With layout='rows' the columns are the times, so leave time and value_column out"
            )
        return self


class TimeOptions(Options):
    """How times are spelled, which are used, and the grid that they lie on."""

    start: Text | None = Field(None, description="First time to use, such as 2024-01-01.")
    end: Text | None = Field(None, description="Last time to use. A date includes its whole day.")
    last: Text | None = Field(
        None, description="Use only this long a stretch, such as 90d, up to the newest reading."
    )
    as_of: Text | None = Field(None, description="Ignore later readings, and count 'last' back from here.")
    resample: Text | None = Field(
        None, description="Average the readings over steps of this length, such as 1h."
    )
    consecutive: bool = Field(
        False, description="Take the observed times as consecutive, as for trading days."
    )
    duplicates: Literal["error", "mean", "first", "last"] = Field(
        "error", description="What to do with several readings of one series at one time."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="Order of day, month and year in dates such as 01/02/2024."
    )
    time_format: str | None = Field(
        None, description="How times are spelled: a format such as '%d.%m.%Y %H:%M', epoch, excel or number."
    )
    timezone: Text | None = Field(None, description="Zone of times that name none, such as Europe/Paris.")

    # Times that all have one time of day keep their local dates, unless they are added to a store that has others.
    _may_be_daily: bool = PrivateAttr(True)

    @property
    def may_be_daily(self) -> bool:
        return self._may_be_daily

    def never_daily(self) -> Self:
        options = self.model_copy()
        options._may_be_daily = False
        return options

    @model_validator(mode="after")
    def _no_rival_options(self) -> Self:
        for one, other in (("start", "last"), ("end", "as_of"), ("date_order", "time_format")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"Give {one} or {other}, not both")
        return self


class DialectOptions(Options):
    """How cells are written."""

    missing_values: Annotated[Texts, BeforeValidator(_keeping_decimals)] = Field(
        [], description="Numbers or words that stand for a gap, such as -999 or wind=99."
    )
    bad_flags: Texts = Field([], description="Quality flags, or their meanings, whose readings become gaps.")
    encoding: str | None = Field(None, description="Encoding of text files. Default: detected.")
    delimiter: str | None = Field(None, description="Character between columns, or tab. Default: detected.")
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark. Default: detected.")
    header_row: int | None = Field(
        None, ge=0, description="Line that names the columns, from 1; 0 for none. Default: detected."
    )
    sheet: Text | None = Field(None, description="Sheet of an Excel workbook.")

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        if delimiter is None:
            return None
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise ValueError("it should be one character, tab or space")
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError("it should be an encoding such as utf-8, cp1252 or utf-16") from None
        return encoding


class Expected(Options):
    """The form that a source must keep. What is left out is not checked."""

    columns: Texts = Field([])  # that every table has
    optional: Texts = Field([])  # that some may have besides; "*" allows any
    step: Text | None = None
    times: Literal["zoned", "local", "numbers", "rows"] | None = None
    units: dict[str, str] = Field({})


def _as_mapping(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


class InputOptions(DialectOptions, SensorOptions, TimeOptions, ColumnOptions):
    """The options of `open_series`. A reader takes only the group that it needs."""

    metadata: TableSource = Field(
        None, description="Table with a row per series, whose columns become coordinates."
    )
    expect: Annotated[Expected | None, BeforeValidator(_as_mapping)] = Field(
        None, description="Columns, step and units that the source must keep, as inspect writes them."
    )
    snapshot: Text | None = Field(
        None, description="Version, tag or time of a Delta or Iceberg table. Default: the newest."
    )
    storage_options: dict[str, Any] = Field(
        {}, repr=False, exclude=True, description="Options for fsspec, such as keys. Never stored or shown."
    )

    # Options that a fit or a store gave, and not the user, who is therefore not told if they have no effect.
    _repeated: frozenset[str] = PrivateAttr(frozenset())

    @property
    def repeated(self) -> frozenset[str]:
        return self._repeated

    def repeating(self, names: Iterable[str]) -> Self:
        options = self.model_copy()
        options._repeated = self._repeated.union(names)
        return options

    @model_validator(mode="before")
    @classmethod
    def _order_implies_last(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not given.get("order_by"):
            return given
        if given.get("duplicates") == "mean":
            raise ValueError(
                "order_by chooses one of repeated readings, so give duplicates='last' or 'first'"
            )
        return given if given.get("duplicates") == "first" else given | {"duplicates": "last"}


Labels = str | int | Sequence[str | int]
Moment = str | float | datetime.date
Duration = str | float | datetime.timedelta


class InputKeywords(SensorKeywords, total=False):
    """What a caller may pass for each of `InputOptions`."""

    series: Labels | None
    time: Labels | None
    variables: Labels | None
    layout: Layout | None
    variable_column: str | None
    value_column: str | None
    file_pattern: str | None
    rename: Mapping[Any, str] | str
    axes: str | Sequence[str] | None
    metadata: Any
    expect: Mapping[str, Any] | str | None
    snapshot: str | int | datetime.date | None
    start: Moment | None
    end: Moment | None
    last: Duration | None
    as_of: Moment | None
    resample: Duration | None
    consecutive: bool
    duplicates: Literal["error", "mean", "first", "last"]
    missing_values: str | float | Sequence[str | float]
    bad_flags: str | int | Sequence[str | int]
    date_order: Literal["dmy", "mdy", "ymd"] | None
    time_format: str | None
    timezone: str | datetime.tzinfo | None
    encoding: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    header_row: int | None
    sheet: str | None
    storage_options: Mapping[str, Any]
