"""Cells to numbers, with either decimal mark and any grouping of thousands."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import (
    as_text,
    decoded,
    is_gap,
    is_numeric,
    is_temporal,
    mask,
    matches,
    remembered,
    whole,
)
from qcdstream.sources.columns.gaps import DECLARED_GAP
from qcdstream.sources.columns.sentinels import blank, declared_numbers, numbers_of_variable
from qcdstream.sources.columns.states import MOST_WORDS, SWITCHES, lowered, numbers_of, recoded, unknown_words
from qcdstream.sources.columns.units import CellUnits, are_quantities, split_units

_PLAIN = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_ANY_MARKS = r"(?i)^[-+]?([.,]?\d[\d.,]*(e[-+]?\d+)?|inf|infinity)$"
_DECORATIONS = (
    (r"[−–]", "-"),
    (r"^'|[$€£¥]\s*|[\s\x{a0}\x{202f}]*[%$€£¥]$", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    *[(r"(\d)[ '’\x{a0}\x{202f}\x{2009}](\d{3})\b", r"\1\2")] * 2,
)
_SHORT = 50_000  # rows, below which the calls for each column cost a good part of the time
_OTHER = {".": ",", ",": "."}
_COMMA_TO_POINT = bytes.maketrans(b",", b".")


def _grouped(mark: str) -> str:
    """A number whose thousands are set apart by `mark`."""
    return rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{2}})*([{mark}]\d{{3}})+([{_OTHER[mark]}]\d*)?$"


@dataclass(frozen=True)
class NumberConventions:
    """How the numbers of a source are written."""

    missing_values: tuple[str, ...] = ()
    decimal: str | None = None  # as given
    # The decimal mark of cells such as 1.234, by the delimiter: files with another come from another hand.
    marks: Mapping[str, str] = field(default_factory=dict)
    proven_marks: tuple[
        tuple[str, str], ...
    ] = ()  # a delimiter, and a mark that some cell showed to be decimal
    assumed_marks: tuple[tuple[str, str], ...] = ()  # and one by which a cell such as 1.234 was read
    units: CellUnits = field(default_factory=CellUnits)
    states: Mapping[str, float] = field(default_factory=dict)  # as given, in lower case
    switches_are_readings: bool = False  # a column of on and off is a remark, unless there is nothing else
    is_held: bool = False  # so a gap that is spelled out must be told from an empty cell

    @classmethod
    def of(cls, options: InputOptions) -> "NumberConventions":
        return cls(
            tuple(options.missing_values),
            options.decimal,
            states=lowered(options.states),
            is_held=bool(options.hold),
        )

    @property
    def marks_used(self) -> list[str]:
        return sorted({mark for _, mark in (*self.proven_marks, *self.assumed_marks)})


@dataclass(frozen=True)
class AmbiguousCells:
    """Cells such as 1.236, in a table that does not show one decimal mark."""

    delimiter: str
    mark: str  # that they were read by
    signs: str  # that they hold: a point, a comma, or both
    are_all: bool  # no cell of their column is without the sign
    is_mixed: bool  # their table shows both marks


@dataclass
class NumberEvidence:
    """What the cells that were read have shown."""

    shown: dict[tuple[str, str], str] = field(
        default_factory=dict
    )  # a delimiter and mark, and a table with it
    ambiguous: dict[AmbiguousCells, str] = field(default_factory=dict)  # each with an example, in words
    units: CellUnits = field(default_factory=CellUnits)
    words: dict[str, str] = field(default_factory=dict)  # that are no numbers, and where each was first seen

    def note_words(self, words: Mapping[str, str]) -> None:
        """They are an error once all are known, or once there are too many to list."""
        self.words |= {word: place for word, place in words.items() if word not in self.words}
        if len(self.words) > MOST_WORDS:
            raise unknown_words(self.words)

    def add(self, later: "NumberEvidence") -> None:
        self.shown |= later.shown | self.shown
        self.ambiguous |= later.ambiguous | self.ambiguous
        self.units = self.units.followed_by(later.units)
        self.note_words(later.words)


class NumberReader:
    """Reads the columns of one table, by the decimal mark that it shows, or else by that of the conventions.

    It judges nothing: unknown words and ambiguous cells go to its `evidence`.
    """

    def __init__(
        self,
        conventions: NumberConventions,
        delimiter: str | None = None,
        where: str = "",
        evidence: NumberEvidence | None = None,
    ) -> None:
        self.where, self.conventions, self.evidence = where, conventions, evidence or NumberEvidence()
        self._delimiter = delimiter or ""
        self._given = conventions.decimal
        self._shown: set[str] = set()
        self._samples: list[pa.Array] = []
        self._joins = True
        self._gap_words = frozenset(word.strip().lower() for word in conventions.missing_values)
        self._states = SWITCHES | dict(conventions.states)
        self._gap = DECLARED_GAP if conventions.is_held else np.nan
        self._own_gaps = [text for text in conventions.missing_values if "=" in text]
        self._gap_numbers = {
            mark: declared_numbers(conventions.missing_values, decimal_comma=mark == ",") for mark in _OTHER
        }

    def learn_from(self, columns: Iterable[pa.ChunkedArray]) -> None:
        """Columns to consult, should the decimal mark of another be in doubt."""
        self._samples = [
            column[:2000] for column in columns if not is_numeric(column) and not is_temporal(column)
        ]

    def consult(self) -> None:
        """Take note of what the columns given to `learn_from` show."""
        samples, self._samples = self._samples, []
        if samples:
            texts = [whole(sample) if sample.type == pa.string() else as_text(sample) for sample in samples]
            distinct = as_text(pa.concat_arrays(texts).unique())
            used = {mark for mark in _OTHER if mark.encode() in _bytes_of(distinct)}
            self._show(_decimal_marks(_undecorated(split_units(distinct)[0]), used) if used else set())

    def holds_numbers(self, column: pa.ChunkedArray | pa.Array, *, units: bool = False) -> bool | None:
        """Whether most of the column is numbers. None while it is empty."""
        if is_numeric(column):
            return True
        if column.null_count == len(column):
            return None
        if is_temporal(column) or pa.types.is_boolean(column.type):
            return self.conventions.switches_are_readings and not is_temporal(column)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            first = decoded(column[:200])
            if first.null_count == len(first):  # it begins with an outage
                first = decoded(column.drop_null()[:200])
            if first.type == pa.string():
                if (marked := _bytes_of(first)).isdigit():
                    return True
                if b"," in marked:
                    first = _with_bytes(first, marked.translate(_COMMA_TO_POINT))
            if not np.isnan(first.cast(pa.float64()).to_numpy(zero_copy_only=False)).all():
                return True
        text = as_text(column)
        is_given = ~np.isnan(numbers_of(text, self.conventions.states))
        text = text.filter(~is_gap(text, self._gap_words) | is_given)
        if not len(text):
            return None
        counts = pc.value_counts(text)
        numeric = matches(_undecorated(counts.field("values")), _ANY_MARKS)
        numeric &= ~matches(counts.field("values"), r"^\d+\.\d{1,2}\.\d+$")  # dates and versions
        if self.conventions.switches_are_readings or is_given.any():
            numeric |= ~np.isnan(numbers_of(counts.field("values"), self._states))
        if units and not numeric.all():
            numeric |= are_quantities(counts.field("values"))
        return bool(
            numeric.mean() >= 0.5 or counts.field("counts").to_numpy()[numeric].sum() >= len(text) / 2
        )

    def read(self, column: pa.ChunkedArray | pa.Array, name: str, variable: str = "") -> np.ndarray:
        """Floats, with NaN for gaps and for declared sentinels. The columns of a `variable` share one unit."""
        column = decoded(column)
        if is_temporal(column):
            raise InputError(f"The column {name!r} of {self.where} holds times. Leave it out of variables.")
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string()).cast(pa.float64())  # the direct cast is a last digit off
        elif is_numeric(column) or pa.types.is_boolean(column.type):
            narrow = column.type in (pa.float16(), pa.float32())
            column = column.cast(pa.float32() if narrow else pa.float64(), safe=False)
        else:
            return self._parse(column, name, variable)
        return self._blanked(column, name, variable)

    def read_each(self, batch: pa.Table, variables: Mapping[str, str]) -> dict[str, np.ndarray]:
        """As `read`, for the column of each variable. Short ones are converted together, while that succeeds."""
        columns = [batch[name] for name in variables]
        is_short_text = len(batch) < _SHORT and all(column.type == pa.string() for column in columns)
        if self._joins and is_short_text and len(columns) > 2:
            marks = filter(None, map(self._plain_mark, columns))
            if mark := next(marks, None):
                joined = pa.concat_arrays([chunk for column in columns for chunk in column.chunks])
                if (numbers := self._with_mark(joined, mark)) is not None:
                    rows = numbers.to_numpy(zero_copy_only=False).reshape(len(columns), -1)
                    pairs = zip(rows, variables.items(), strict=True)
                    return {key: self._blanked(row, name, key) for row, (name, key) in pairs}
            self._joins = False
        return {key: self.read(batch[name], name, key) for name, key in variables.items()}

    def read_stacked(self, batch: pa.Table, names: list[str], variable: str) -> np.ndarray:
        """The columns end to end. Thousands of short columns of text are much quicker to read as one."""
        columns = [batch[name] for name in names]
        if not self._own_gaps and all(column.type == pa.string() for column in columns):
            with suppress(QcdstreamError):  # read one by one, the error will name its column
                return self.read(
                    pa.chunked_array([c for column in columns for c in column.chunks]), "", variable
                )
        return np.concatenate([self.read(batch[name], name, variable) for name in names])

    def _blanked(self, numbers: pa.Array | np.ndarray, name: str, variable: str) -> np.ndarray:
        mark = self._given or "."
        if not self._given and self._gap_numbers["."] != self._gap_numbers[","]:
            doubt = f"In {self.where}, the comma in missing_values could mark decimals or part two numbers"
            mark = self._described_mark(".", doubt, are_all=True)
        own = numbers_of_variable(self._own_gaps, name, variable)
        values = blank(np.asarray(numbers), [*self._gap_numbers[mark], *own], self._gap)
        return recoded(values, self.conventions.states)

    def _parse(self, column: pa.Array, name: str, variable: str) -> np.ndarray:
        if (numbers := self._parse_plain(column, name)) is not None:
            return self._blanked(numbers, name, variable)
        cells = as_text(column)
        is_blank, factors, stated = is_gap(cells, self._gap_words), np.ones(1), np.full(len(cells), np.nan)
        text = pc.if_else(is_blank, None, cells)
        has_plain_gaps = is_blank.any() and not (self.conventions.states or self.conventions.is_held)
        if has_plain_gaps and (numbers := self._parse_plain(text, name)) is not None:
            return self._blanked(numbers, name, variable)
        if self.conventions.states or not matches(text.drop_null(), _ANY_MARKS).all():
            # A word that the user has called a gap is one, though it is also a switch.
            states = {word: n for word, n in self._states.items() if word not in self._gap_words}
            stated = numbers_of(cells, states)
            text = pc.if_else(np.isnan(stated), text, None)
        if not matches(text.drop_null(), _ANY_MARKS).all():
            text, units = split_units(_undecorated(text))
            if (has_unit := matches(units, ".")).any():
                if not name:
                    raise InputError("Each column has a unit of its own.")
                is_bare = ~has_unit & matches(text, "[1-9]")
                factors = self.evidence.units.factors(units, is_bare, name, variable, self.where)
        text = self._with_points(text, name)
        if (wrong := mask(pc.invert(pc.match_substring_regex(text, _PLAIN))) | np.isnan(factors)).any():
            self._refuse(cells.filter(wrong), name)
            text = pc.if_else(wrong, None, text)
        numbers = self._blanked(text.cast(pa.float64()), name, variable) * factors
        if self.conventions.is_held:
            numbers[is_blank & mask(pc.not_equal(cells, ""))] = DECLARED_GAP
        return np.where(np.isnan(stated), numbers, stated)

    def _refuse(self, cells: pa.Array, name: str) -> None:
        """Words are collected, so that one error can list them all. A garbled number is an error at once."""
        place, cells = f"The column {name!r} of {self.where}", cells.unique()
        if not name or len(garbled := cells.filter(matches(cells, r"^[-+.,]?\d"))):
            value = (garbled if name else cells)[0].as_py()
            remedy = "Check decimal" if any(c in value for c in ".,") and self._given else "Mend it"
            raise InputError(
                f"{place} holds {value[:60]!r}, which is not a number. {remedy}, or if it marks a gap, give "
                f"missing_values=[{value[:60]!r}]."
            )
        self.evidence.note_words({word[:60]: place for word in cells[: MOST_WORDS + 1].to_pylist()})

    def _parse_plain(self, column: pa.Array, name: str) -> pa.Array | None:
        """The fast way, for whole numbers, or those whose first rows or table put the decimal mark beyond doubt."""
        if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
            return None
        mark = self._plain_mark(column)
        if mark is None and b"." in _bytes_of(column):
            return self._parse_three_decimals(column, name)
        return self._with_mark(column, mark)

    def _plain_mark(self, column: pa.ChunkedArray | pa.Array) -> str | None:
        first = "\n".join(filter(None, column[:50].to_numpy(zero_copy_only=False)))
        sure = re.search(r"\d([.,])(\d\d?|\d{4,})$", first, re.M)
        return self._given or (sure[1] if sure else min(self._shown) if len(self._shown) == 1 else None)

    def _with_mark(self, column: pa.Array, mark: str | None) -> pa.Array | None:
        """None unless every cell is a bare number with that decimal mark, or with none."""
        if mark == ",":
            if b"." in (text := _bytes_of(column)):
                return None
            column = _with_bytes(column, text.translate(_COMMA_TO_POINT))
        try:
            numbers = column.cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        self._show({mark} if mark else set())
        return numbers

    def _parse_three_decimals(self, column: pa.Array, name: str) -> pa.Array | None:
        """Cells such as 1.234, whose doubt the distinct ones are enough to settle."""
        try:
            column[:50].cast(pa.float64())  # Arrow is slow to fail on many cells
            numbers = column.cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        text = as_text(column.unique())
        text = text.filter(~is_gap(text, self._gap_words))
        return numbers if self._with_points(text, name).equals(text) else None

    def _with_points(self, text: pa.Array, name: str) -> pa.Array:
        used = {mark for mark in _OTHER if pc.any(pc.match_substring(text, mark)).as_py()}
        if not used:
            return text
        marks = {self._given} if self._given else _decimal_marks(text, used)
        self._show(marks)
        marks = marks or {self._mark_of_ambiguous(text, used, name)}
        for grouping in used - marks:
            grouped = pc.match_substring_regex(text, _grouped(grouping))
            # Any other use of that mark is an error, so it must not pass for a decimal point.
            text = pc.if_else(
                grouped, pc.replace_substring(text, grouping, ""), pc.replace_substring(text, grouping, "?")
            )
        return pc.replace_substring(text, ",", ".") if "," in used else text

    def _show(self, marks: set[str]) -> None:
        self._shown |= marks
        for mark in marks:
            self.evidence.shown.setdefault((self._delimiter, mark), self.where)

    def _mark_of_ambiguous(self, text: pa.Array, used: set[str], name: str) -> str:
        """For a column in which every mark is followed by three digits, as in 1,234."""
        marked = mask(pc.match_substring(text, min(used)))
        example = (
            f"In {f'the column {name!r} of ' * bool(name)}{self.where}, the {min(used)!r} of "
            f"{text[int(marked.argmax())].as_py()!r} could mark decimals or thousands"
        )
        are_all = bool(marked.sum() == len(text) - text.null_count)
        return self._described_mark("".join(sorted(used)), example, are_all=are_all)

    def _described_mark(self, signs: str, example: str, *, are_all: bool) -> str:
        """The table's, or else the source's. Where neither has one, the cells' own sign marks decimals."""
        self.consult()
        if len(self._shown) == 1:
            return next(iter(self._shown))
        mark = signs[0] if self._shown else self.conventions.marks.get(self._delimiter, signs[0])
        cells = AmbiguousCells(self._delimiter, mark, signs, are_all, bool(self._shown))
        self.evidence.ambiguous.setdefault(cells, example)
        return mark


def _offsets(text: pa.Array) -> np.ndarray:
    kind = np.dtype(np.int32 if pa.types.is_string(text.type) else np.int64)
    return np.frombuffer(text.buffers()[1], kind, text.offset + len(text) + 1)


def _bytes_of(text: pa.Array) -> bytes:
    """The cells end to end. Work on them is many times faster than cell by cell."""
    if not len(text) or (data := text.buffers()[2]) is None:
        return b""
    offsets = _offsets(text)
    return data[int(offsets[text.offset]) : int(offsets[-1])].to_pybytes()


def _with_bytes(text: pa.Array, data: bytes) -> pa.Array:
    """`text` with other bytes, as many, in its cells."""
    if not data:
        return text
    offsets = _offsets(text)
    if start := offsets[text.offset]:
        offsets = np.maximum(offsets - start, 0)
    buffers = [text.buffers()[0], pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(text.type, len(text), buffers, text.null_count, text.offset)


def _decimal_marks(text: pa.Array, used: set[str]) -> set[str]:
    """The marks that some value shows to be decimal ones."""
    marks = set()
    for mark in used:
        other = _OTHER[mark]
        candidates = matches(text, rf"(?i)^[-+]?[\d{other}]*[{mark}]\d+(e[-+]?\d+)?$")
        if (candidates & ~matches(text, _grouped(mark))).any():
            marks.add(mark)
        elif matches(text, rf"^[-+]?\d{{1,3}}([{mark}]\d{{3}}){{2,}}$").any():
            marks.add(other)
    return marks


@remembered
def _undecorated(text: pa.Array) -> pa.Array:
    for pattern, replacement in _DECORATIONS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text
