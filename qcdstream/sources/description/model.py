"""The description of a source: what detection returns, reading follows, `inspect` shows and a store keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Self

from pydantic import Field

from qcdstream.sources.columns.numbers import NumberConventions
from qcdstream.sources.columns.units import CellUnits
from qcdstream.sources.description import shapes
from qcdstream.sources.description.roles import TableLayout
from qcdstream.sources.formats.base import Dialect
from qcdstream.sources.timestamps.conventions import TimeConventions
from qcdstream.sources.timestamps.zones import RepeatedReading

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


@dataclass
class Columns:
    """What the columns besides the ids and times hold. The spellings of one column in several tables share a key."""

    keys: dict[str, str] = field(default_factory=dict)  # by spelling
    alike: dict[str, str] = field(default_factory=dict)  # and by what spellings share, whatever their case
    labels: dict[str, str] = field(default_factory=dict)  # what each key is called
    numeric: dict[str, bool] = field(default_factory=dict)  # by spelling: whether it holds numbers or words
    varying: frozenset[str] = frozenset()  # keys that change within a series, and so are no coordinates

    def copy(self) -> "Columns":
        return Columns(dict(self.keys), dict(self.alike), dict(self.labels), dict(self.numeric), self.varying)

    def label(self, key: str) -> str:
        return self.labels.get(key, key)


@dataclass(frozen=True)
class Description:
    """With the options, it is all that is needed to read any one table of a source."""

    layout: TableLayout  # which columns hold ids, times, variables and values
    shape: AnyShape  # how to make a long table of one with times or ids along its columns
    packed: tuple[str, ...]  # columns whose cells hold a value and its flag
    numbers: NumberConventions  # decimal marks, gap markers and units
    header: tuple[str, ...]  # of the first table
    named: tuple[str, ...]  # "series" or "variable", where the name of a file or the key of a frame gives it
    times: TimeConventions | None = None  # where there is a time column
    dialect: Dialect | None = None  # of text files
    columns: Columns = field(default_factory=Columns)
    variables: Mapping[str, str] = field(default_factory=dict)  # the name of each, by its key
    coordinates: tuple[str, ...] = ()  # by their keys
    # When clocks go back, a series' first 02:00 is the earlier one. These have been had before the tables begin.
    repeated: frozenset[RepeatedReading] = frozenset()

    @property
    def names_variable(self) -> bool:
        return "variable" in self.named

    def form(self) -> Self:
        """Without what earlier rows have settled about later ones."""
        numbers = replace(self.numbers, proven_marks=(), assumed_marks=(), units=CellUnits())
        return replace(
            self, numbers=numbers, columns=Columns(), variables={}, coordinates=(), repeated=frozenset()
        )
