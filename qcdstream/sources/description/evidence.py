"""What tables showed of their form while they were read. Detection holds the description against it."""

from dataclasses import dataclass

from qcdstream.errors import QcdstreamError
from qcdstream.sources.columns.numbers import NumberEvidence
from qcdstream.sources.columns.units import CellUnits, DeclaredUnits
from qcdstream.sources.description.model import Description
from qcdstream.sources.timestamps.conventions import TimeConventions
from qcdstream.sources.timestamps.parser import TimeParser


@dataclass(frozen=True)
class KeyedColumns:
    """The columns of a long table, and the key under which each was read."""

    table: str
    only_id: str  # if it holds one series
    keys: dict[str, str]


class Evidence:
    """Of some tables in a row. Where they differ, the first counts."""

    def __init__(self, description: Description) -> None:
        self.times = TimeParser(description.times) if description.times else None  # with all that it has met
        self.repeated_before = description.repeated
        self.numbers = NumberEvidence(units=description.numbers.units.followed_by(CellUnits()))
        self.declared = DeclaredUnits()
        self.headers: dict[tuple[str, ...], KeyedColumns] = {}
        self.named: dict[str, str] = {}  # the variables that cells or the names of files gave, by their keys
        self.numeric: dict[str, bool] = {}  # whether a column was read as numbers, or left out as words
        self.empty: set[str] = set()  # columns that were empty before that was known, where it matters
        self.doubts: dict[str, str] = {}  # warnings about those left out
        self.twins: set[str] = set()  # columns of one wide table that differ only in case or spacing
        # What stopped the reading: times that are written in another way than described, or a fault.
        self.other_times: TimeConventions | None = None
        self.failure: QcdstreamError | None = None

    @property
    def is_cut_short(self) -> bool:
        return bool(self.other_times or self.failure)

    def add(self, later: "Evidence") -> None:
        """Raises where the two together contradict the description, or each other."""
        self.numbers.add(later.numbers)
        self.declared.add(later.declared)
        self.empty |= later.empty - self.numeric.keys()
        self.headers |= later.headers | self.headers
        self.named |= later.named | self.named
        self.doubts |= {name: doubt for name, doubt in later.doubts.items() if name not in self.numeric}
        self.numeric |= later.numeric | self.numeric
        self.twins |= later.twins
        if self.times and later.times:
            self.times.add(later.times)
        self.other_times, self.failure = later.other_times, later.failure
