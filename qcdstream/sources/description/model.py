"""The description of a source."""

from dataclasses import dataclass

from qcdstream.sources.columns.numbers import NumberConventions
from qcdstream.sources.description.roles import TableLayout
from qcdstream.sources.description.shapes import Shape
from qcdstream.sources.formats.base import Heading
from qcdstream.sources.timestamps.conventions import TimeConventions


@dataclass(frozen=True)
class Description:
    """Small, and can be pickled. With the options, it is all that is needed to read any one table."""

    layout: TableLayout
    shape: Shape
    packed: tuple[str, ...]  # columns whose cells hold a value and its flag
    numbers: NumberConventions
    names_variable: bool  # the name of a file, or the key of a frame, does
    times: TimeConventions | None = None  # where there is a time column
    heading: Heading | None = None  # of the first file
