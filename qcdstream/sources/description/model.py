"""The description of a source: what detection returns, reading follows, `inspect` shows and a store keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Self

from pydantic import Field

from qcdstream.sources.columns.numbers import NumberConventions
from qcdstream.sources.description import shapes
from qcdstream.sources.description.roles import TableLayout
from qcdstream.sources.formats.base import Dialect
from qcdstream.sources.timestamps.conventions import TimeConventions
from qcdstream.sources.timestamps.zones import RepeatedReading
from qcdstream.timestep import Step

AnyShape = Annotated[
    shapes.Plain
    | shapes.TwoLevels
    | shapes.DayRows
    | shapes.MonthRows
    | shapes.YearRows
    | shapes.SeriesRows
    | shapes.TimePairs,
    Field(discriminator="kind"),
]


@dataclass(frozen=True)
class Description:
    """The form of a source's tables. With the options, it is all that is needed to read any one of them."""

    layout: TableLayout  # which columns hold ids, times, variables and values
    shape: AnyShape  # how to make a long table of one with times or ids along its columns
    packed: tuple[str, ...]  # columns whose cells hold a value and its flag
    numbers: NumberConventions
    columns: tuple[str, ...]  # of the first table
    named: tuple[str, ...]  # "series" or "variable", where the name of a file or the key of a frame gives it
    times: TimeConventions | None = None  # where there is a time column
    dialect: Dialect | None = None  # of text files

    @property
    def names_variable(self) -> bool:
        return "variable" in self.named


@dataclass(frozen=True)
class HeldReadings:
    """Of one variable, with an entry for each reading. None is a gap that ends the one before."""

    key: str
    name: str
    series: list[str]
    times: list[float]  # in ticks
    values: list[float | None]


@dataclass(frozen=True)
class Held:
    """The readings that bear on a store's last step, which begins at the tick `start`, and on later ones."""

    start: float
    variables: tuple[HeldReadings, ...]


@dataclass(frozen=True)
class Observed:
    """What only a pass over all the rows shows. An append starts from it, as if that pass went on."""

    variables: tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()  # the coordinates that came from title rows
    unproven: tuple[str, ...] = ()  # variables that are so only because no column has yet changed in a series
    numeric: Mapping[str, bool] = field(default_factory=dict)  # whether a column holds numbers or words
    marks_shown: tuple[tuple[str, str], ...] = ()  # a delimiter, and a decimal mark that a cell proved
    marks_assumed: tuple[tuple[str, str, bool], ...] = ()  # and one that was taken for a cell such as 1.236
    cell_units: Mapping[str, str] = field(default_factory=dict)  # the first unit in the cells of each column
    unit_sizes: tuple[
        tuple[str, str, float], ...
    ] = ()  # a variable, a base unit, and the size it was brought to
    has_offsets: bool = False  # some times were in a zone other than UTC
    has_zoneless: bool = False  # some had no zone
    daily_at: int | None = None  # the one time of day, in microseconds, of times that were kept local
    daily_offsets: tuple[int | None, ...] = ()  # and their offsets from UTC
    # Who has had a reading at which times of the repeated hour, on the last night that clocks went back.
    repeated: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = ()
    span: tuple[float, float, float] | None = None  # before resampling: first time, last time and step
    held: Held | None = None  # under the option hold
    ranks: tuple[float, float] | None = None  # the lowest and highest value of order_by, as numbers

    def repeated_readings(self) -> set[RepeatedReading]:
        return {(wall, owner) for walls, owners in self.repeated for wall in walls for owner in owners}

    def shifted(self, ticks: float) -> Self:
        """With its times so much later."""
        span, held = self.span and (self.span[0] + ticks, self.span[1] + ticks, self.span[2]), self.held
        if held:
            moved = (replace(own, times=[time + ticks for time in own.times]) for own in held.variables)
            held = Held(held.start + ticks, tuple(moved))
        return replace(self, span=span, held=held)


@dataclass(frozen=True)
class Prior:
    """What is known before the tables of an append are read."""

    observed: Observed
    description: Description | None = None  # if they have a form that the store has met
    step: Step | None = None  # of the store, where values are held without resample
