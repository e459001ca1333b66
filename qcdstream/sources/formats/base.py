"""What every kind of table offers."""

import copy
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import pyarrow as pa

from qcdstream.errors import Ambiguity, InputError
from qcdstream.sources.columns.cells import in_plain_types, repeated
from qcdstream.sources.columns.names import require
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.formats.multiindex import Levels
from qcdstream.sources.series.time_range import TimeRange

if TYPE_CHECKING:
    from qcdstream.sources.formats.text import TextFile
    from qcdstream.sources.formats.titles import TitleChanges

BATCH_CELLS = 4_000_000
UNNAMED = "Unnamed: "  # begins the name of a column that has none, as in pandas
INDEX = UNNAMED + "index "  # and of such a level of a frame's index

Within = tuple[str, TimeRange] | None  # a time column, and the window beyond which rows may be skipped


@dataclass(frozen=True)
class Dialect:
    """How a text file is written."""

    delimiter: str
    header: tuple[str, ...]  # the cells of the line that names the columns
    header_row: int  # that line, from 1; or 0 for none
    encoding: str


@dataclass(frozen=True)
class Origin:
    """What is known of a table from outside: from its path, or its key in a mapping."""

    name: str
    stem: str = ""  # its id, if it turns out to be a single series
    fields: Mapping[str, str] = field(default_factory=dict)
    partitions: Mapping[str, str | None] = field(default_factory=dict)
    is_listed: bool = False  # a frame in a list, and so a series unless a column has ids


class Table:
    """Named columns, read in batches of rows. A format subclasses it and implements `_read`.

    `stored` are the columns in the file, `constants` those that its name or its folders give, and `columns` both.
    """

    saved_as = ""  # for the log: its format or dialect, if that is unusual
    delimiter: str | None = None
    is_text = False  # every cell is a string, and rows may be notes or blank
    has_header = True
    unread = ""  # for errors: a sentence on what it holds that is not read
    dialect: Dialect | None = None
    is_header_plain = False  # the header is all words, so no other file need confirm it
    roles: Mapping[str, Any] = {}  # options such as series and time, where its format settles them
    facts: Mapping[str, str] = {}  # what its title rows say, such as a latitude
    is_read_whole = False  # so its first batch need not be small
    index: Sequence[str] = ()  # the columns that were a frame's index
    levels: Levels | None = None
    titles: "TitleChanges | None" = None  # above the headers that have been read so far
    readings: Sequence[str] | None = None  # the only columns that may hold values, where its shape tells
    # Once the batches are read: the rest of the file, if a header there names other columns.
    following: "Table | None" = None
    _text: "TextFile"  # of a text format

    def __init__(self, origin: Origin, stored: Sequence[str]) -> None:
        self.origin = origin
        self.name = origin.name
        self.stored = list(stored)
        # For each header that has been read so far, by its place in the file: the unit of each column.
        self.units: dict[str, dict[str, str]] = {}
        named = {key: value for key, value in origin.fields.items() if key not in ("series", "variable")}
        outside = {**origin.partitions, **named}
        self.constants = {key: value for key, value in outside.items() if key not in stored}
        self.columns = [*self.stored, *self.constants]

    def close(self) -> None:
        """Let go of the file, though its batches were not read to their end."""
        if hasattr(self, "_text"):
            self._text.close()

    def _continued(self, stored: Sequence[str], name: str | None = None) -> Self:
        """Make the rest of the file, whose columns are `stored`, the table that is `following`, and return it."""
        section = self.following = copy.copy(self)
        Table.__init__(section, self.origin, stored)
        section.name, section.facts, section.following = name or self.name, {}, None
        return section

    def is_continued(self) -> bool:
        return self.following is not None

    def find(self, wanted: Sequence[str] | str | None, option: str) -> list[str]:
        """The columns that the value of `option` names."""
        names = [wanted] if isinstance(wanted, str) else wanted or []
        return list(require(names, self.columns, option, self.name).values())

    def batches(self, columns: Collection[str], within: Within = None) -> Iterator[pa.Table]:
        """Arrow tables of these columns, none of them empty. Rows outside the window of `within` may be skipped."""
        wanted = set(columns)
        for batch in self._read([name for name in self.stored if name in wanted] or self.stored[:1], within):
            batch = in_plain_types(batch)
            for key, value in self.constants.items():
                if key in wanted:
                    batch = batch.append_column(key, repeated(value, batch.num_rows))
            if batch.num_rows:
                yield batch

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        raise NotImplementedError


def rows_per_batch(n_columns: int) -> int:
    return max(16, BATCH_CELLS // max(4, n_columns))


def to_columns(
    rows: Iterable[tuple[int, Sequence[str]]], names: Sequence[str], wanted: Sequence[str], where: str
) -> pa.Table:
    """The `wanted` columns of `rows`, each of which comes with its line number. Short rows are padded with gaps."""
    width = len(names)
    kept, short, foreign = [], [], []
    for line, row in rows:
        if len(row) != width:
            filled = sum(bool(cell.strip()) for cell in row)
            if not filled or row[0].startswith("#"):
                continue
            if any(cell.strip() for cell in row[width:]):
                raise Ambiguity(
                    f"Line {line} of {where} has {len(row)} cells for {width} columns: {' | '.join(row)[:120]!r}. "
                    "If a cell holds the delimiter, as a decimal comma may, quote it. If the header lacks some "
                    "names, add them, or give header_row=0 to skip it and number the columns from 1.",
                    header_row=0,
                )
            if (
                len(row) == 1
                and re.search(r"\d", row[0])
                and any(row[0].count(m) == width - 1 for m in ";,\t|")
            ):
                foreign.append(line)
            if 1 < filled <= len(row) < width:
                short.append(line)
            row = [*row[:width], *[""] * (width - len(row))]
        kept.append(row)
    if len(foreign) > 3:
        raise InputError(f"From line {foreign[0]}, {where} has another delimiter. Split the file there.")
    if short:
        warn(
            f"Line {short[0]} of {where}{f' and {len(short) - 1:,} more' * (len(short) > 1)} had fewer cells than "
            "the header. The last columns were taken as gaps there; check that no other cell is absent."
        )
    place = {name: index for index, name in enumerate(names)}
    return pa.table({name: pa.array([row[place[name]] for row in kept], pa.string()) for name in wanted})


def distinct_names(names: Sequence[str]) -> list[str]:
    """Mark repeated names, which are an error only if they are used."""
    seen: dict[str, int] = {}
    marked = []
    for name in names:
        seen[name] = seen.get(name, 0) + 1
        marked.append(name if seen[name] == 1 else f"{name}\0{seen[name]}")
    return marked


def is_frame(item: Any) -> bool:
    kind = type(item)
    is_dask_frame = hasattr(kind, "npartitions") and not hasattr(kind, "chunks")
    is_arrow = hasattr(kind, "__arrow_c_stream__") or is_lazy_polars(item)
    return isinstance(item, pd.DataFrame | pd.Series) or is_dask_frame or is_arrow


def is_lazy_polars(item: Any) -> bool:
    return hasattr(type(item), "collect_schema") and hasattr(type(item), "collect")
