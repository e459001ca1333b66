"""What reading some tables gives. Summaries merge in the order of the source, in a tree on a cluster."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from qcdstream.errors import QcdstreamError
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.description.evidence import Evidence
from qcdstream.sources.tables.coordinates import SeriesCoordinates
from qcdstream.sources.tables.ids import SeriesNumbers
from qcdstream.sources.tables.inventory import Inventory
from qcdstream.sources.tables.regroup import Placed
from qcdstream.sources.timestamps.conventions import Revision


@dataclass
class Usage:
    """Which columns and options came into play, for messages. Dictionaries of None are ordered sets."""

    offered: dict[str, None] = field(default_factory=dict)  # columns that the option variables could name
    unused: dict[str, None] = field(default_factory=dict)
    flags: dict[str, None] = field(default_factory=dict)
    # A variable that was asked for, and a table without it.
    lacking: dict[str, str] = field(default_factory=dict)
    renames: set[str] = field(default_factory=set)
    saved_as: str | None = None  # of the first table
    saw_rows: bool = False  # within the window
    applied_flags: bool = False
    saw_bad_flag: bool = False
    saw_several_values: bool = False  # in one table

    def add(self, later: "Usage") -> None:
        self.offered |= later.offered
        self.unused |= later.unused
        self.flags |= later.flags
        self.lacking |= later.lacking | self.lacking
        self.renames |= later.renames
        self.saved_as = later.saved_as if self.saved_as is None else self.saved_as
        self.saw_rows |= later.saw_rows
        self.applied_flags |= later.applied_flags
        self.saw_bad_flag |= later.saw_bad_flag
        self.saw_several_values |= later.saw_several_values


@dataclass
class Summary:
    """Of the readings of some tables, whose series are numbered from 0 as they first appear."""

    inventory: Inventory
    ids: SeriesNumbers = field(default_factory=SeriesNumbers)
    coordinates: SeriesCoordinates = field(default_factory=SeriesCoordinates)
    titles: SeriesCoordinates = field(default_factory=lambda: SeriesCoordinates(lets_move=True))
    usage: Usage = field(default_factory=Usage)

    def add(self, later: "Summary") -> np.ndarray:
        """Gives the number that each series of `later` has here."""
        numbers = self.ids.add(later.ids)
        self.coordinates.add(later.coordinates, numbers, len(self.ids))
        self.titles.add(later.titles, numbers, len(self.ids))
        self.inventory.add_all(later.inventory, numbers)
        self.usage.add(later.usage)
        return numbers


def merged(*summaries: Summary, respelled: Mapping[str, str] | None = None) -> Summary:
    total = Summary(Inventory(summaries[0].inventory.resample))
    total.ids.respelled = respelled or {}
    for summary in summaries:
        total.add(summary)
    total.ids.close()
    return total


@dataclass
class TaskOutput:
    """All that a task gives for its tables. Faults are handed back, so that the first in the source is raised."""

    evidence: Evidence
    summary: Summary
    placed: list[Placed] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)  # of the blocks on scratch that hold it

    @contextmanager
    def noting_faults(self) -> Iterator[None]:
        with holding_warnings(self.warnings):
            try:
                yield
            except Revision as revision:
                self.evidence.other_times = revision.conventions
            except QcdstreamError as error:
                self.evidence.failure = error

    def add(self, later: "TaskOutput") -> None:
        """Within `noting_faults`."""
        self.warnings += later.warnings
        self.keys += later.keys
        self.evidence.add(later.evidence)
        numbers = self.summary.add(later.summary)
        self.placed += [placed.renumbered(numbers) for placed in later.placed]
