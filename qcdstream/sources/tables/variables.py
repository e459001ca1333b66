"""The variables of a source: one for each thing measured, however its tables spell it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.columns.cells import as_text, is_gap, is_numeric, is_temporal, matches
from qcdstream.sources.columns.names import general_name, identity, listing, match, renaming_key
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.numbers import NumberReader
from qcdstream.sources.formats.base import Table


@dataclass
class KnownColumns:
    """What tables have settled of their columns, which bears on how later ones are read."""

    keys: dict[str, str] = field(default_factory=dict)  # by exact spelling
    alike: dict[str, str] = field(default_factory=dict)  # and by any spelling
    numeric: dict[str, bool] = field(default_factory=dict)

    def copy(self) -> "KnownColumns":
        return KnownColumns(dict(self.keys), dict(self.alike), dict(self.numeric))


@dataclass(frozen=True)
class Naming:
    table: str
    own: str
    keys: dict[str, str]  # by column


@dataclass
class VariableRecord:
    """How a split named its columns and which it took for numbers, to be compared with the splits before it."""

    namings: list[Naming] = field(default_factory=list)
    cells: dict[str, None] = field(default_factory=dict)  # dictionaries of None serve as ordered sets
    # Whether a column was known to be numeric, and whether its first batch was.
    first_seen: dict[str, tuple[bool | None, bool | None]] = field(default_factory=dict)
    numeric: dict[str, bool] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)  # warnings, by column
    offered: dict[str, None] = field(default_factory=dict)
    unused: dict[str, None] = field(default_factory=dict)
    lacking: dict[str, str] = field(
        default_factory=dict
    )  # a variable that was asked for, and a table without it


class VariableNames:
    """Maps the spellings of a variable to one key. Its label is chosen once all tables are read."""

    def __init__(
        self, options: ColumnOptions, renames_used: set[str], known: KnownColumns, record: VariableRecord
    ) -> None:
        self.known, self._record = known, record
        self.labels: dict[str, str] = {}
        self.unused, self.lacking = record.unused, record.lacking
        self._wanted, self._rename, self._renames_used = options.variables, options.rename, renames_used
        self._keys, self._alike, self._numeric = known.keys, known.alike, known.numeric
        self._offered_by_cells: dict[str, None] = {}

    @property
    def offered(self) -> list[str]:
        return list(self._record.offered | self._offered_by_cells)

    def admits(self, later: VariableRecord) -> bool:
        """Whether the columns of the next tables were taken as they would be now. Their names become known."""
        for name, (assumed, found) in later.first_seen.items():
            if self._numeric.get(name) != (found if assumed is None and name in self._numeric else assumed):
                return False
        return all(self._name(it.table, list(it.keys), it.own) == it.keys for it in later.namings)

    def add(self, later: VariableRecord) -> None:
        """After `admits`."""
        for name in later.cells:
            self.of_cell(name)
        for name, doubt in later.doubts.items():
            if name not in self._numeric:
                warn(doubt)
        self._numeric |= later.numeric
        self._record.offered |= later.offered
        self.unused |= later.unused
        for name, table in later.lacking.items():
            self.lacking.setdefault(name, table)

    def label(self, key: str) -> str:
        return self.labels.get(key, key)

    def label_of_column(self, column: str) -> str:
        return self.labels[self._keys[column]] if column in self._keys else column

    def known_key(self, column: str) -> str | None:
        return self._keys.get(column)

    def of_cell(self, name: str) -> str | None:
        """The key of a variable that a cell or a file's name gives. None if it is not asked for."""
        self._record.cells[name] = None
        if (old := renaming_key(name, self._rename)) is not None:
            self._renames_used.add(old)
            name = self._rename[old]
        key = identity(name) if len(name) > 2 else name  # T and t, or Co and CO, are different things
        self._offered_by_cells[self.labels.setdefault(key, name)] = None
        return key if not self._wanted or any(match(self._wanted, [name]).values()) else None

    def of_columns(self, table: Table, columns: Sequence[str], own: str) -> dict[str, str]:
        """The key of each column. Two columns of one table never share one."""
        keys = self._name(table.name, columns, own)
        self._record.namings.append(Naming(table.name, own, {name: keys[name] for name in columns}))
        return keys

    def _name(self, table: str, columns: Sequence[str], own: str) -> dict[str, str]:
        keys = {name: self._keys[name] for name in columns if name in self._keys}
        taken = set(keys.values())
        if len(taken) < len(keys):
            key = Counter(keys.values()).most_common(1)[0][0]
            raise InputError(
                f"The columns {listing(name for name in keys if keys[name] == key)} were read as one variable, "
                f"but {table} has both. Give the variables to use, or tell them apart with rename."
            )
        general = {name: general_name(name, own) for name in columns if name not in keys}
        counts = Counter(map(identity, general.values()))
        for name, short in general.items():
            key = next(
                (
                    k
                    for k in (self._alike.get(identity(name)), identity(short))
                    if k and k not in taken and counts[k] <= 1
                ),
                f"\0{name}",
            )
            if identity(self.labels.setdefault(key, name)) != identity(name):
                self.labels[key] = short if identity(short) == key else self.labels[key]
            keys[name] = self._keys[name] = key
            self._alike.setdefault(identity(name), key)
            taken.add(key)
        return keys

    def note_columns(self, table: Table, columns: Sequence[str], chosen: Mapping[str, str]) -> None:
        self._record.offered |= dict.fromkeys([*columns, *chosen.values()])
        for name in match(self._wanted or [], [*dict.fromkeys(chosen.values())]):
            if name not in chosen.values():
                self.lacking.setdefault(name, table.name)

    def is_numeric(self, name: str, column: pa.ChunkedArray, numbers: NumberReader) -> bool | None:
        """The first batch with something in the column decides. None until then."""
        known = self._numeric.get(name)
        found = known or numbers.holds_numbers(column, units=True)
        self._record.first_seen.setdefault(name, (known, found))
        if found and known is False:
            raise InputError(
                f"The column {name!r} holds numbers in {numbers.where}, but began with words. "
                "If those mark gaps, list them in missing_values; if not, give the variables to use."
            )
        if found is None:
            return known
        if not found and known is None:
            self.unused[name] = None
            if doubt := _nearly_numbers(name, column, numbers.where):
                self._record.doubts[name] = doubt
        self._numeric[name] = self._record.numeric[name] = found
        return found


def _nearly_numbers(name: str, column: pa.ChunkedArray, where: str) -> str | None:
    if is_numeric(column) or is_temporal(column):
        return None
    text = as_text(column[:2000])
    text = pc.unique(text.filter(~is_gap(text)))
    near = matches(text, r"^([<>≤≥~]=? ?[-+]?[\d.,]*\d|[-+]?\d+[.,]\d+ ?[^\d\s.,:/NSEW°-]\S*)$")
    if len(text) <= 3 or near.mean() <= 0.4:
        return None
    return (
        f"The column {name!r} of {where} was left out, as cells such as {text[int(near.argmax())].as_py()!r} "
        "are not numbers. Mend them to use it, or give the variables to use."
    )
