"""Cells to numbers, with either decimal mark and any grouping of thousands."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.settings.input import DialectOptions
from qcdstream.sources.columns.cells import as_text, decoded, is_gap, is_numeric, is_temporal, mask, matches
from qcdstream.sources.columns.sentinels import blank, declared_numbers

_PLAIN = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_ANY_MARKS = r"(?i)^[-+]?([.,]?\d[\d.,]*(e[-+]?\d+)?|inf|infinity)$"
_DECORATIONS = (
    (r"[−–]", "-"),
    (r"^'|[$€£¥]\s*|[\s\x{a0}\x{202f}]*[%$€£¥]$", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    *[(r"(\d)[ '’\x{a0}\x{202f}\x{2009}](\d{3})\b", r"\1\2")] * 2,
)
_OTHER = {".": ",", ",": "."}


def _grouped(mark: str) -> str:
    """A number whose thousands are set apart by `mark`."""
    return rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{2}})*([{mark}]\d{{3}})+([{_OTHER[mark]}]\d*)?$"


class NumberReader:
    """Reads the columns of one table. What one column shows of the decimal mark serves the others."""

    def __init__(self, options: DialectOptions, delimiter: str | None, where: str) -> None:
        self._given = options.decimal
        self._shown: set[str] = set()
        self._delimiter = delimiter
        self.where = where
        self._gap_words = frozenset(word.strip().lower() for word in options.missing_values)
        self._gap_numbers = declared_numbers(options.missing_values)
        self._samples: list[pa.Array] = []
        self.saw_decimal_comma = False

    def learn_from(self, columns: Iterable[pa.ChunkedArray]) -> None:
        """Columns to consult, should the decimal mark of another be in doubt."""
        self._samples = [
            column[:2000] for column in columns if not is_numeric(column) and not is_temporal(column)
        ]

    def holds_numbers(self, column: pa.ChunkedArray | pa.Array) -> bool | None:
        """Whether most of the column is numbers. None while it is empty."""
        if is_numeric(column):
            return True
        if column.null_count == len(column):
            return None
        if is_temporal(column) or pa.types.is_boolean(column.type):
            return False
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if not np.isnan(decoded(column[:200]).cast(pa.float64()).to_numpy(zero_copy_only=False)).all():
                return True
        text = as_text(column)
        text = text.filter(~is_gap(text, self._gap_words))
        if not len(text):
            return None
        counts = pc.value_counts(text)
        numeric = matches(_undecorated(counts.field("values")), _ANY_MARKS)
        numeric &= ~matches(counts.field("values"), r"^\d+\.\d{1,2}\.\d+$")  # dates and versions
        return bool(
            numeric.mean() >= 0.5 or counts.field("counts").to_numpy()[numeric].sum() >= len(text) / 2
        )

    def read(self, column: pa.ChunkedArray | pa.Array, name: str) -> np.ndarray:
        """Floats, with NaN for gaps and for declared sentinels."""
        column = decoded(column)
        if is_temporal(column):
            raise InputError(f"The column {name!r} of {self.where} holds times. Leave it out of variables.")
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string()).cast(pa.float64())  # the direct cast is a last digit off
        elif is_numeric(column) or pa.types.is_boolean(column.type):
            narrow = column.type in (pa.float16(), pa.float32())
            column = column.cast(pa.float32() if narrow else pa.float64(), safe=False)
        else:
            column = self._parse(column, name)
        return blank(column.to_numpy(zero_copy_only=False), self._gap_numbers)

    def read_stacked(self, batch: pa.Table, names: list[str]) -> np.ndarray:
        """The columns end to end. Thousands of short columns of text are much quicker to read as one."""
        columns = [batch[name] for name in names]
        if all(column.type == pa.string() for column in columns):
            with suppress(QcdstreamError):  # read one by one, the error will name its column
                return self.read(pa.chunked_array([c for column in columns for c in column.chunks]), "")
        return np.concatenate(list(map(self.read, columns, names)))

    def _parse(self, column: pa.Array, name: str) -> pa.Array:
        if (numbers := self._parse_plain(column)) is not None:
            return numbers
        cells = as_text(column)
        text = pc.if_else(is_gap(cells, self._gap_words), None, cells)
        if not matches(text.drop_null(), _ANY_MARKS).all():
            text = _undecorated(text)
            for word, number in (("true", "1"), ("false", "0")):
                text = pc.if_else(pc.equal(pc.utf8_lower(text), word), number, text)
        text = self._with_points(text, name)
        if (wrong := mask(pc.invert(pc.match_substring_regex(text, _PLAIN)))).any():
            value = cells[int(wrong.argmax())].as_py()
            remedy = "Check decimal" if any(c in value for c in ".,") and self._given else "Mend it"
            raise InputError(
                f"The column {name!r} of {self.where} holds {value[:60]!r}, which is not a number. {remedy}, "
                f"or if it marks a gap, give missing_values=[{value[:60]!r}]."
            )
        return text.cast(pa.float64())

    def _parse_plain(self, column: pa.Array) -> pa.Array | None:
        """The fast way, for a column with decimal points beyond doubt."""
        try:
            numbers = column.cast(pa.float64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        if self._given:
            return numbers if self._given == "." else None
        if matches(as_text(column[:50]), r"\.(\d{1,2}|\d{4,})$").any():
            self._shown.add(".")
            return numbers
        return None

    def _with_points(self, text: pa.Array, name: str) -> pa.Array:
        used = {mark for mark in _OTHER if pc.any(pc.match_substring(text, mark)).as_py()}
        if not used:
            return text
        marks = {self._given} if self._given else _decimal_marks(text, used) or self._settle(text, used, name)
        self._shown |= marks
        self.saw_decimal_comma |= "," in marks & used
        for grouping in used - marks:
            grouped = pc.match_substring_regex(text, _grouped(grouping))
            # Any other use of that mark is an error, so it must not pass for a decimal point.
            text = pc.if_else(
                grouped, pc.replace_substring(text, grouping, ""), pc.replace_substring(text, grouping, "?")
            )
        return pc.replace_substring(text, ",", ".") if "," in used else text

    def _settle(self, text: pa.Array, used: set[str], name: str) -> set[str]:
        """The decimal mark of a column in which every mark is followed by three digits, as in 1,234."""
        mark = min(used)
        marked = mask(pc.match_substring(text, mark))
        # A fixed number of decimals gives every value the mark; grouping spares those under 1000.
        all_marked = marked.sum() == len(text) - text.null_count
        while self._samples:
            self._shown |= _decimal_marks(_undecorated(as_text(self._samples.pop())), set(_OTHER))
        if len(self._shown) == 1:
            return set(self._shown)
        if used == {"."} and (all_marked or self._delimiter != ";"):
            return used
        if used == {","} and all_marked and self._delimiter == ";":
            return used
        raise InputError(
            f"In the column {name!r} of {self.where}, the {mark!r} of {text[int(marked.argmax())].as_py()!r} could "
            "mark decimals or thousands. Give the decimal mark as decimal='.' or decimal=','."
        )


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


def _undecorated(text: pa.Array) -> pa.Array:
    for pattern, replacement in _DECORATIONS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text
