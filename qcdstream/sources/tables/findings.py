"""What reading shows of a source, and how the findings of its splits, read apart, add up to those of one pass.

A split is read on `Assumptions`: what the tables before it had shown when its task began. It notes which of them it
relied on. Findings are added in the order of the source. A split that would now be read otherwise is read again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.columns.names import names_id, names_variable
from qcdstream.sources.columns.numbers import NumberEvidence
from qcdstream.sources.columns.units import DeclaredUnits, UnitLedger
from qcdstream.sources.description.model import Description, Observed
from qcdstream.sources.tables.ids import SeriesCoordinates, SeriesNumbers
from qcdstream.sources.tables.inventory import Inventory
from qcdstream.sources.tables.variables import KnownColumns, VariableNames, VariableRecord
from qcdstream.sources.timestamps.parser import TimeParser
from qcdstream.sources.timestamps.zones import RepeatedReading
from qcdstream.timestep import Step


@dataclass(frozen=True)
class Assumptions:
    columns: KnownColumns = field(default_factory=KnownColumns)
    units: UnitLedger = field(default_factory=UnitLedger)
    repeated: frozenset[RepeatedReading] = frozenset()
    varying: frozenset[str] = frozenset()  # columns that need no longer be watched as coordinates


class Findings:
    """Of one split, whose series are numbered from 0."""

    def __init__(self, description: Description, resample: Step | None, assumptions: Assumptions) -> None:
        self.parser = TimeParser(description.times, assumptions.repeated) if description.times else None
        self.ids = SeriesNumbers()
        self.coordinates = SeriesCoordinates(assumptions.varying)
        self.titles = SeriesCoordinates(lets_move=True)  # from the facts in title rows
        self.inventory = Inventory(resample)
        self.record = VariableRecord()
        self.evidence = NumberEvidence(units=assumptions.units.continued())
        self.declared = DeclaredUnits()
        self.flags: dict[str, None] = {}
        self.renames_used: set[str] = set()
        self.saved_as: str | None = None
        self.saw_rows = self.applied_flags = self.saw_bad_flag = False
        self.one_variable_a_table = True


class SourceFindings(Findings):
    """Of all the splits so far."""

    def __init__(self, description: Description, resample: Step | None, options: ColumnOptions) -> None:
        super().__init__(description, resample, Assumptions())
        self.variables = VariableNames(options, self.renames_used, KnownColumns(), self.record)
        self._is_wide = description.layout.wide
        self._stored_marks: Sequence[tuple[str, str, bool]] = ()

    def continue_from(self, earlier: Observed) -> None:
        """Begin as if the readings of a store had just been read."""
        self._stored_marks = earlier.marks_assumed
        self.evidence.shown |= dict.fromkeys(earlier.marks_shown, "what is stored")
        self.evidence.assumed |= dict.fromkeys(
            earlier.marks_assumed, "Stored cells could mark decimals or thousands"
        )
        self.evidence.units.first |= earlier.cell_units
        self.evidence.units.sizes |= {(variable, base): size for variable, base, size in earlier.unit_sizes}
        self.variables.known.numeric |= earlier.numeric
        if self.parser:
            self.parser.repeated.update(earlier.repeated_readings())

    def revised(self, description: Description) -> Description | None:
        """The description by which to read again, if a decimal mark was assumed and has proved wrong."""
        marks = self.evidence.marks()
        for delimiter, mark, _ in self._stored_marks:
            if (shown := marks.get(delimiter, mark)) != mark:
                raise InputError(
                    f"{self.evidence.shown[delimiter, shown]} has the decimal mark {shown!r}, but stored cells such "
                    f"as 1{mark}236 were read with {mark!r}. Ingest afresh with decimal={shown!r}."
                )
        numbers = self.evidence.revised(description.numbers)
        return replace(description, numbers=numbers) if numbers else None

    def assumptions(self, *, with_varying: bool) -> Assumptions:
        return Assumptions(
            self.variables.known.copy(),
            self.evidence.units.continued(),
            frozenset(self.parser.repeated if self.parser else ()),
            frozenset(self.coordinates.varying if with_varying else ()),
        )

    def columns_that_may_tell_apart(self) -> list[str]:
        """Those that vary within a series, and are neither readings nor flags."""
        names, varying = self.variables, self.coordinates.varying
        likely = [
            name for name in map(names.label, sorted(varying)) if names_id(name) or names_variable(name)
        ]
        unused = [name for name in names.unused if names.known_key(name) in varying]
        return [name for name in dict.fromkeys([*likely, *unused]) if name not in self.flags]

    def admits(self, later: Findings) -> bool:
        """Whether the next split was read just as it would be now."""
        return (
            self.evidence.units.admits(later.evidence.units)
            and (self.parser is None or later.parser is None or self.parser.admits(later.parser))
            and self.variables.admits(later.record)
        )

    def add(self, later: Findings) -> np.ndarray:
        """Gives the final number of each series of the split."""
        if self.parser and later.parser:
            self.parser.add(later.parser)
        numbers = self.ids.add(later.ids, are_headers=self._is_wide)
        self.coordinates.add(later.coordinates, numbers, len(self.ids))
        self.titles.add(later.titles, numbers, len(self.ids))
        self.inventory.add_all(later.inventory, numbers)
        self.variables.add(later.record)
        self.evidence.add(later.evidence)
        self.declared.add(later.declared)
        self.flags |= later.flags
        self.renames_used |= later.renames_used
        self.saved_as = later.saved_as if self.saved_as is None else self.saved_as
        self.saw_rows |= later.saw_rows
        self.applied_flags |= later.applied_flags
        self.saw_bad_flag |= later.saw_bad_flag
        self.one_variable_a_table &= later.one_variable_a_table
        return numbers
