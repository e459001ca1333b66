"""The tables of a source, and their batches of rows as a description shows them."""

import weakref
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import xxhash

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import as_labels, as_text, decoded, is_gap, matches
from qcdstream.sources.columns.names import identity, plain
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.units import DeclaredUnits
from qcdstream.sources.description.declared_units import TableUnits
from qcdstream.sources.description.derived_tables import Renamed, Unpacked
from qcdstream.sources.description.expected import check_columns
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.roles import Roles, find_roles
from qcdstream.sources.description.shapes import ELAPSED
from qcdstream.sources.description.stored import Prior
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.base import Dialect, Table
from qcdstream.sources.formats.opening import open_table
from qcdstream.sources.formats.parquet import ParquetTable
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.timestamps.conventions import TimeColumns


@dataclass(frozen=True)
class RowBatch:
    table: Table
    roles: Roles
    rows: pa.Table
    is_wide: bool
    missing_values: tuple[str, ...]

    def filter(self, keep: np.ndarray) -> "RowBatch":
        return replace(self, rows=self.rows.filter(keep))

    def time_columns(self) -> TimeColumns:
        roles, rows = self.roles, self.rows
        present = set(rows.column_names)
        values = [name for name in roles.values if name in present]
        return TimeColumns(
            rows.select([name for name in roles.time if name != ELAPSED]),
            self.table.name,
            owners=[
                self._owner(),
                *(rows[name] for name in (*roles.series, *roles.variable) if name in present),
            ],
            zones=rows[roles.zone[0]] if roles.zone else None,
            elapsed=decoded(rows[ELAPSED]).to_numpy() if ELAPSED in roles.time else None,
            have_readings=lambda some: _have_readings(rows.select(values).take(some), self.missing_values),
        )

    def only_id(self) -> str:
        """The id of a table that holds one series, as far as its first rows show."""
        if not self.roles.series:
            return self.table.origin.fields.get("series", self.table.origin.stem)
        ids = as_labels(self.rows[self.roles.series[0]][:500]).unique()
        return str(ids[0].as_py()) if len(ids) == 1 else ""

    def _owner(self) -> str:
        """What tells this table's readings from those of another, besides its columns of ids and variables."""
        origin = self.table.origin
        own = "" if self.roles.series or self.is_wide else origin.fields.get("series", origin.stem)
        names = "|".join(sorted(map(identity, self.roles.values))) if not self.roles.series else ""
        return (
            own
            + origin.fields.get("variable", "")
            + (xxhash.xxh32_hexdigest(names.encode()) if self.is_wide else "")
        )


def _have_readings(rows: pa.Table, missing_values: tuple[str, ...]) -> bool:
    """A row of zeros is as much padding as an empty one."""
    words = frozenset(word.lower() for word in missing_values)
    texts = map(as_text, rows.columns)
    return any((matches(text, r"^[-+.,\d]*[1-9]") & ~is_gap(text, words)).any() for text in texts)


class TableSource:
    """Each item is a file or a frame, with its key. A context manager: leaving it closes what is still open."""

    can_be_split = True  # so that tasks open its files anew

    def __init__(
        self,
        items: Sequence[tuple[Any, Any]],
        options: InputOptions,
        name: str,
        *,
        is_described: bool = False,
        row_groups: range | None = None,
        prior: Prior | None = None,
    ) -> None:
        self.prior, self.n_tables = prior, len(items)  # all of the source, where the items are a sample
        self.options, self.name, self._is_described = options, name, is_described
        self.renames_used: set[str] = set()
        self.declared = DeclaredUnits()  # in the latest pass
        self.items, self._row_groups = items, row_groups
        self.n_opened = 0  # of the first items
        self._kept: dict[int, Table] = {}
        self._opened: weakref.WeakSet[Table] = weakref.WeakSet()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for table in list(self._opened):
            table.close()

    def __len__(self) -> int:
        return len(self.items)

    def plain_options(self) -> InputOptions:
        """The options for tasks: without the metadata, which may be large, and storage_options, which are secret."""
        names = InputOptions.model_fields.keys() - {"metadata", "storage_options"}
        return InputOptions.model_construct(**{name: getattr(self.options, name) for name in names})

    def open(self, position: int, usual: Dialect | None = None) -> Table:
        key, item = self.items[position]
        self.n_opened = max(self.n_opened, position + 1)
        table = self._kept.get(position) or open_table(item, key, self.options, usual)
        table.is_read_whole = self._is_described
        if isinstance(table, ParquetTable) and self._row_groups is not None:
            table.row_groups = self._row_groups
        # Every pass begins with the first, and a stream of Arrow batches can be opened only once.
        if position == 0 or not isinstance(item, File):
            self._kept[position] = table
        self._opened.add(table)
        return table

    def forget(self, position: int) -> None:
        self._kept.pop(position, None)

    def sections(self, usual: Dialect | None = None) -> Iterator[Table]:
        """Read each to its end before asking for the next: only then is it known whether one follows."""
        for position in range(len(self)):
            table: Table | None = self.open(position, usual)
            while table is not None:
                if self.options.expect:
                    check_columns(table, self.options.expect)
                yield Renamed(table, self.options.rename, self.renames_used) if self.options.rename else table
                table = table.following

    def batches(
        self, description: Description, columns: Callable[[Roles], list[str]], window: TimeRange
    ) -> Generator[RowBatch, None, None]:
        units = self.declared = DeclaredUnits()
        for section in self.sections(description.dialect):
            table = description.shape.apply(
                Unpacked(section, description.packed) if description.packed else section
            )
            roles = find_roles(table, description.layout, self.options)
            within = (roles.time[0], window) if len(roles.time) == 1 and not window.is_open else None
            wanted = columns(roles)
            stated = TableUnits(table, roles, self.options, is_wide=description.layout.wide)
            has_values = not set(wanted).isdisjoint(roles.values)
            # The readings in one of two units may all lie outside a window.
            for rows in table.batches([*wanted, *stated.columns] if has_values else wanted, within):
                for declared in stated.in_rows(rows) if has_values else ():
                    units.see(declared)
                yield RowBatch(
                    table, roles, rows, description.layout.wide, description.numbers.missing_values
                )
            for declared in stated.in_headers() if has_values else ():
                units.see(declared)
            _check_titles(table, roles)

    def time_columns(self, description: Description) -> Iterator[TimeColumns]:
        batches = self.batches(description, lambda roles: [*roles.time, *roles.zone], TimeRange())
        return map(RowBatch.time_columns, batches)


def _check_titles(table: Table, roles: Roles) -> None:
    """Without a column of ids, blocks that have the same columns would be joined into one series."""
    if roles.series or table.titles is None:
        return
    for change in table.titles.changes.values():
        if change.columns <= set(map(plain, roles.keys)):
            continue
        fact = (
            f"The block of {table.origin.name} whose header is on line {change.line} has the title "
            f"{change.later!r}, where the first has {change.first!r}."
        )
        if "series" not in table.origin.fields:
            raise InputError(
                f"{fact} If each block is a station, save each as a file or add a column of ids. If all are "
                "one station, remove the later titles, or give file_pattern='{series}'."
            )
        warn(f"{fact} Both were read as the series {table.origin.fields['series']!r}.")
        return
