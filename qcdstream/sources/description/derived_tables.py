"""Tables seen through another: with new names, with flags split from values, or with columns turned into rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.columns import cells
from qcdstream.sources.columns.cells import as_text, matches
from qcdstream.sources.columns.names import renaming_key
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.formats.base import Origin, Table, Within, distinct_names, rows_per_batch
from qcdstream.sources.formats.multiindex import Levels

_NOTE = re.compile(r"[*#©†(\[]|.*(:\s|:$|://)|(?i:source|note|end|copyright|generated|exported)s?\b")
_IDS_SEEN = 2000


class DerivedTable(Table):
    def __init__(self, inner: Table, stored: Sequence[str], origin: Origin | None = None) -> None:
        super().__init__(origin or inner.origin, stored)
        self.inner, self.name = inner, inner.name
        self.saved_as, self.delimiter, self.is_text = inner.saved_as, inner.delimiter, inner.is_text
        self.has_header, self.index, self.levels = inner.has_header, inner.index, inner.levels
        self.titles, self.facts, self.roles = inner.titles, inner.facts, inner.roles

    def is_continued(self) -> bool:
        return self.inner.is_continued()


class Renamed(DerivedTable):
    def __init__(self, inner: Table, rename: Mapping[str, str], used: set[str]) -> None:
        """The keys of `rename` that apply are added to `used`."""

        def new(name: str) -> str:
            original = name.partition("\0")[0]
            if (key := renaming_key(original, rename)) is None:
                return original
            used.add(key)
            return rename[key]

        self._old = dict(zip(distinct_names(list(map(new, inner.stored))), inner.stored, strict=True))
        names = {old: name for name, old in self._old.items()}
        partitions = {new(key): value for key, value in inner.origin.partitions.items()}
        super().__init__(inner, list(self._old), replace(inner.origin, partitions=partitions))
        self.index = [names[name] for name in inner.index]
        self.roles = {
            role: names[old] if isinstance(old, str) else [names[name] for name in old]
            for role, old in inner.roles.items()
        }
        if inner.levels:
            labels = {
                names[old]: tuple(map(new, row)) for old, row in inner.levels.labels.items() if old in names
            }
            self.levels = Levels(tuple(map(new, inner.levels.names)), labels)

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        old = [self._old[name] for name in columns]
        within = (self._old[within[0]], within[1]) if within and within[0] in self._old else None
        for batch in self.inner.batches(old, within):
            yield batch.select(old).rename_columns(columns)


class Unpacked(DerivedTable):
    """'+0015,1' is 15 with the flag 1, and a value of nines alone is a gap."""

    def __init__(self, inner: Table, packed: Sequence[str]) -> None:
        self._flags = {f"{name} flag": name for name in packed if name in inner.stored}
        super().__init__(inner, [*inner.stored, *self._flags])

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        for batch in self.inner.batches([self._flags.get(name, name) for name in columns], within):
            yield pa.table({name: self._column(batch, name) for name in columns})

    def _column(self, batch: pa.Table, name: str) -> pa.Array:
        if name in self._flags:
            return pc.replace_substring_regex(cells.as_text(batch[self._flags[name]]), "^.*,", "")
        if name not in self._flags.values():
            return batch[name]
        return pc.replace_substring_regex(cells.as_text(batch[name]), r"(^\+?9{4,5})?,\w$", "")


@dataclass(frozen=True)
class Melting:
    """Columns that become rows. The nth column of each group goes to the row of the nth label."""

    name: str  # of the new column of labels
    labels: pa.Array
    groups: Mapping[str, Sequence[str | None]]
    spare: Sequence[int] = ()  # labels that some rows lack, as February does a 30th
    refusal: str = ""  # why a reading under a spare label cannot be placed, if so
    numbering: tuple[str, str] | None = None  # a column that numbers the rows, and how its ids begin
    renamed: Mapping[str, str] = field(default_factory=dict)
    has_footer: bool = False  # whether closing notes could pass for rows


class Melted(DerivedTable):
    def __init__(self, inner: Table, melting: Melting) -> None:
        self._melting = melting
        members = {name for group in melting.groups.values() for name in group}
        self._kept = {melting.renamed.get(n, n): n for n in inner.stored if n not in members}
        for name in self._kept:
            if name.partition("\0")[0] in members:
                raise InputError(
                    f"{inner.name} has more than one column named {name.partition(chr(0))[0]!r}. Rename one."
                )
        added = [*(melting.numbering or ())[:1], melting.name, *melting.groups]
        if clash := set(added) & set(self._kept):
            raise InputError(
                f"{inner.name} has a column {min(clash)!r} beside those that give it. Rename it with rename."
            )
        super().__init__(inner, [*self._kept, *added])
        self.levels, self.readings = None, list(melting.groups)

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        melting, first = self._melting, next(iter(self._melting.groups))
        groups = [name for name in melting.groups if name in columns or (melting.spare and name == first)]
        needed = [self._kept[name] for name in columns if name in self._kept]
        needed += [member for name in groups for member in melting.groups[name] if member]
        size, before = max(1, rows_per_batch(len(columns)) // len(melting.labels)), 0
        batches = self.inner.batches(needed, within)
        if melting.has_footer and groups:
            label, readings = self.inner.stored[0], [m for name in groups for m in melting.groups[name] if m]
            batches = without_footer(self.inner.batches([label, *needed], within), label, readings, self.name)
        for batch in batches:
            for start in range(0, len(batch), size):
                rows = batch.slice(start, size)
                melted = self._melt(rows, [*dict.fromkeys([*columns, *groups])], before)
                yield (self._without_spare(melted, first) if melting.spare else melted).select(columns)
                before += len(rows)

    def _melt(self, batch: pa.Table, columns: list[str], before: int) -> pa.Table:
        melting, length, width = self._melting, len(batch), len(self._melting.labels)
        rows = np.repeat(np.arange(length, dtype=np.int32), width)
        places = np.tile(np.arange(width, dtype=np.int32), length)
        melted = {}
        for name in columns:
            if name in melting.groups:
                melted[name] = _end_to_end(batch, melting.groups[name]).take(places * length + rows)
            elif name == melting.name:
                melted[name] = _taken(melting.labels, places)
            elif name in self._kept:
                melted[name] = _taken(cells.decoded(batch[self._kept[name]]), rows)
            elif melting.numbering:
                melted[name] = _taken(
                    pa.array([f"{melting.numbering[1]}{before + n}" for n in range(length)]), rows
                )
        return pa.table(melted)

    def _without_spare(self, batch: pa.Table, values: str) -> pa.Table:
        is_spare = np.isin(np.arange(len(self._melting.labels)), self._melting.spare)
        rows = np.flatnonzero(np.resize(is_spare, len(batch)))
        text = cells.as_text(batch[values].take(rows))
        empty = cells.is_gap(text) | cells.matches(text, r"^-9{3,}([.,][09]*)?$")
        if self._melting.refusal and not empty.all():
            raise InputError(self._melting.refusal)
        keep = np.ones(len(batch), bool)
        keep[rows[empty]] = False
        return batch.filter(keep)


def _taken(column: pa.Array, rows: np.ndarray) -> pa.Array:
    """Text is not copied."""
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column.take(rows)
    codes, distinct = cells.factorize(column.fill_null(""))
    return pa.DictionaryArray.from_arrays(codes[rows], distinct)


def _end_to_end(batch: pa.Table, names: Sequence[str | None]) -> pa.Array:
    columns = [cells.decoded(batch[name]) if name else pa.nulls(len(batch)) for name in names]
    filled = [column for column in columns if column.null_count < len(column)] or [pa.nulls(0, pa.float32())]
    kinds = {column.type for column in filled}
    common = pa.float64() if all(map(cells.is_numeric, filled)) else pa.string()
    kind = filled[0].type if len(kinds) == 1 else common
    return pa.concat_arrays([_as_type(column, kind) for column in columns])


def _as_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    if kind == pa.string() and pa.types.is_floating(column.type):
        return pa.array([n if n is None else cells.spell_number(n) for n in column.to_pylist()], kind)
    return column if column.type == kind else column.cast(kind, safe=False)


def without_footer(
    batches: Iterator[pa.Table], label: str, readings: Sequence[str], where: str
) -> Iterator[pa.Table]:
    """Last rows without `readings` stay if their `label` is spelled as those of the rows above are."""
    held: pa.Table | None = None
    forms: set[str] = set()
    for batch in batches:
        if held is not None and len(held):
            batch = pa.concat_tables([held, batch.select(held.column_names)])
        end = _end_of_readings(batch, readings)
        held = batch.slice(end)
        if end:
            forms.update(map(_form, as_text(batch[label][: min(end, _IDS_SEEN)]).to_pylist()))
            yield batch.slice(0, end)
    if held is None or not len(held):
        return
    labels = as_text(held[label]).to_pylist()
    most_words = max((len(form.split()) for form in forms), default=0)
    is_series = np.array([bool(text) and (not forms or _form(text) in forms) for text in labels])
    for at, text in enumerate(labels):
        if text and not is_series[at] and not _NOTE.match(text) and len(text.split()) <= most_words + 1:
            warn(
                f"Left out the row {text[:60]!r} at the end of {where}: it has no readings, and may be a note."
            )
    if is_series.any():
        yield held.filter(is_series)


def _end_of_readings(batch: pa.Table, readings: Sequence[str]) -> int:
    end = 0
    for name in readings:
        if end == len(batch):
            break
        filled = matches(as_text(batch[name][end:]), ".")  # even with NA: no note is written so
        end += int(np.flatnonzero(filled).max(initial=-1)) + 1
    return end


def _form(text: str) -> str:
    """Its punctuation, and whether it has digits."""
    if _NOTE.match(text):
        return ":"
    return re.sub(r"[^\W_]+", "a", text) + "9" * any(map(str.isdigit, text))
