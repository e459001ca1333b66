"""CSV and its kin, from bytes to batches of columns."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import names_time, time_part
from qcdstream.sources.formats.base import UNNAMED, Dialect, Origin, Table, Within, distinct_names, to_columns
from qcdstream.sources.formats.header import Header, cell_kind, find_header, is_data, last_rows, width_of
from qcdstream.sources.formats.repeated_headers import HeaderFinder
from qcdstream.sources.formats.text import TextFile, count_of
from qcdstream.sources.formats.titles import TitleChanges, facts_in

_DELIMITERS = ("\t", ";", "|", ",", " ")  # likeliest first: commas may be decimal, spaces in dates
_SAMPLE = 50  # rows of data


@dataclass(frozen=True)
class _Block:
    """Whole lines of data."""

    lines_before: int
    data: bytes  # in UTF-8
    names: list[str] | None = None  # of its columns, once it is known to hold no header

    @property
    def text(self) -> str:
        return self.data.decode()


class _BlockQueue:
    """The unread blocks of a file. One section hands it to the next, so that the file is read once."""

    def __init__(self, text: TextFile, skipped: int, *, start_small: bool) -> None:
        self.waiting: deque[_Block] = deque()
        self._blocks, self._skipped, self._line = text.utf8_blocks(start_small=start_small), skipped, 0

    def is_at_end(self) -> bool:
        if (block := self.take()) is not None:
            self.waiting.appendleft(block)
        return block is None

    def take(self) -> _Block | None:
        if self.waiting:
            return self.waiting.popleft()
        for data in self._blocks:
            if self._line < self._skipped:
                *above, data = data.split(b"\n", self._skipped - self._line)
                self._line += len(above)
            if self._line >= self._skipped:
                block = _Block(self._line, data)
                self._line += count_of(b"\n", data)
                return block
        return None


@dataclass(frozen=True)
class _Head:
    """The first lines of a file, split into cells, and the header among them."""

    delimiter: str
    rows: list[list[str]]  # one for each line
    header: Header
    skipped: int  # lines before the data

    @classmethod
    def of(cls, head: list[str], options: InputOptions, where: str) -> Self:
        lines = list(head)
        if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0] if lines else ""):
            lines[0] = ""
        delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines))
        numbered = list(_split("\n".join(lines), delimiter, 0, where))
        rows: list[list[str]] = [[] for _ in lines]
        for line, row in numbered:
            rows[line - 1] = row
        header = find_header(rows, options, where)
        skipped = next((line - 1 for line, _ in numbered if line > header.first_row), len(lines))
        return cls(delimiter, rows, header, skipped)

    @classmethod
    def by_dialect(cls, usual: Dialect, text: TextFile, options: InputOptions) -> Self | None:
        """Parsed by the source's `usual` dialect, without detection. None if the file does not keep to it.

        It does if it has that header with no data above, or, where the source has no header, begins with dated data.
        """
        if options.delimiter not in (None, usual.delimiter) or options.header_row is not None:
            return None
        for number, line in enumerate(text.head, 1):
            cells = [cell.strip() for cell in _cells_of(line, usual.delimiter, text.name)]
            is_header = bool(usual.header) and tuple(cells[: width_of(cells)]) == usual.header
            is_dated = (
                number == 1 and not usual.header and any(cell_kind(cell) == "date" for cell in cells[:3])
            )
            if is_header or (is_dated and is_data(cells)):
                pinned = {"delimiter": usual.delimiter, "header_row": number * is_header}
                with suppress(InputError):
                    return cls.of(text.head[: number + _SAMPLE], options.model_copy(update=pinned), text.name)
            if is_header or is_data(cells):
                break
        return None


class TextTable(Table):
    """Delimited text, read as strings.

    Arrow parses a block whose rows are all of one length, and Python's `csv` any other. A header that comes again is
    dropped. If it names other columns, the rest of the file is the table that is `following`.
    """

    is_text = True
    delimiter: str
    titles: TitleChanges

    def __init__(
        self, text: TextFile, origin: Origin, options: InputOptions, usual: Dialect | None = None
    ) -> None:
        """`usual` is the dialect of the source. It is detected anew only for a file that does not keep to it."""
        head = (usual and _Head.by_dialect(usual, text, options)) or _Head.of(text.head, options, text.name)
        header, rows, skipped = head.header, head.rows, head.skipped
        self._text, self.delimiter = text, head.delimiter
        named = [cell.strip() for cell in rows[header.row]] if header.rows else []
        line = header.row + 1 if header.rows else 0
        self.dialect = Dialect(head.delimiter, tuple(named[: width_of(named)]), line, text.encoding)
        self.levels, self.has_header = header.levels, bool(header.rows)
        self._finder = HeaderFinder(header, text.head[skipped : skipped + _SAMPLE], self.delimiter, text.name)
        self.titles = TitleChanges(header, rows)
        self.facts = facts_in(self.titles.first)
        super().__init__(origin, self._as_columns(header.names))
        self.units[self.name] = header.units
        self._begin(skipped, rows[skipped:])
        self.is_header_plain = sum(cell_kind(cell) == "text" for cell in named) >= max(3, self._width - 1)
        notes = (
            text.encoding != "utf-8" and text.encoding,
            self.delimiter != "," and f"delimiter {self.delimiter!r}",
            skipped != 1 and f"data from line {skipped + 1}",
        )
        self.saved_as = ", ".join(note for note in notes if note)

    def _as_columns(self, names: list[str]) -> list[str]:
        return distinct_names(names[1:] if self.delimiter == " " and names[0] == "#" else names)

    def _begin(self, skipped: int, rows: list[list[str]], rest: _BlockQueue | None = None) -> None:
        self._skipped, self._rest = skipped, rest
        lengths = Counter(len(row) for row in rows[:_SAMPLE] if row)
        self._width = max(len(self.stored), lengths.most_common(1)[0][0] if lengths else 0)
        # The probe is a column of dates or numbers. A word in it is a cheap sign of a repeated header.
        cells = next((row for row in rows if len(row) >= len(self.stored)), [])[:50]
        kinds = {
            name: cell_kind(cell.strip())
            for name, cell in zip(self.stored, cells, strict=False)
            if not cell.strip()[:1].isalpha()
        }
        self._probe = next(
            (name for kind in ("date", "number") for name in kinds if kinds[name] == kind), self.stored[0]
        )

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        blocks = self._rest or _BlockQueue(self._text, self._skipped, start_small=not self.is_read_whole)
        self._rest = self.following = None
        while (block := blocks.take()) is not None:
            is_blank = not block.data[:200].decode(errors="ignore").strip() and not block.text.strip()
            if block.names not in (None, self.stored) and not (is_blank and blocks.is_at_end()):
                self._begin_section(block, blocks)
                return
            if is_blank:
                continue
            batch = self._parse_with_arrow(block.data, list(dict.fromkeys([*columns, self._probe])))
            is_suspect = block.names is None and (batch is None or self._has_words(batch[self._probe]))
            if is_suspect and (parts := self._cut_at_headers(block)):
                blocks.waiting.extendleft(reversed(parts))
            elif batch is not None:
                yield batch.select(columns)
            else:
                text = _with_blanks(block.text, len(self.stored)) if self.delimiter == " " else block.text
                rows = _split(text, self.delimiter, block.lines_before, self.name)
                yield to_columns(rows, self.stored, columns, self.name)

    def _begin_section(self, block: _Block, rest: _BlockQueue) -> None:
        section = self._continued(
            block.names or [], f"{self.origin.name} (from line {block.lines_before + 1})"
        )
        section.units = self.units
        rest.waiting.appendleft(block)
        section._begin(block.lines_before + 1, list(map(self._cells, block.text.split("\n", 20)[:20])), rest)

    def _has_words(self, column: pa.ChunkedArray) -> bool:
        """Whether any cell begins with a letter or '#'. It looks at one byte of each."""
        if column.null_count and self._probe.startswith(UNNAMED):
            return True
        for chunk in column.chunks:
            first = _first_bytes(chunk)
            if (first == ord(" ")).any():
                first = _first_bytes(pc.ascii_ltrim(chunk, " "))
            if ((first > ord("9")) | (first == ord("#"))).any():
                return True
        return False

    def _cut_at_headers(self, block: _Block) -> list[_Block]:
        """The block cut at each header, whose lines are blanked so that the rest keep their numbers. Empty if none."""
        split = pc.split_pattern(pa.array([block.text.removesuffix("\n")], pa.large_string()), "\n").values
        starts, dropped_rows = {0: self.stored}, []
        for run in self._finder.runs(split):
            rows = list(map(self._cells, split[run.start : run.stop].to_pylist()))
            below = self._cells(split[run.stop].as_py()) if run.stop < len(split) else None
            if found := self._finder.find(run, rows, below, block.lines_before):
                dropped_rows += found.dropped_rows
                if found.units:
                    line = block.lines_before + found.row + 1
                    self.units[f"{self.origin.name} (from line {line})"] = found.units
                above = split[max(0, found.row - self.titles.depth) : found.row].to_pylist()
                self.titles.see(
                    list(map(self._cells, above)), found.names, block.lines_before + found.row + 1
                )
                if (names := self._as_columns(found.names)) != starts[next(reversed(starts))]:
                    starts[found.row] = names
        if not dropped_rows:
            return []
        lines = split.to_pylist()
        for row in dropped_rows:
            lines[row] = ""
        return [
            _Block(block.lines_before + start, ("\n".join(lines[start:stop]) + "\n").encode(), names)
            for (start, names), stop in zip(starts.items(), [*list(starts)[1:], len(lines)], strict=True)
        ]

    def _cells(self, line: str) -> list[str]:
        return _cells_of(line, self.delimiter, self.name)

    def _parse_with_arrow(self, block: bytes, columns: list[str]) -> pa.Table | None:
        """None unless the rows are of equal length and plainly quoted."""
        quoted = b'"' in block
        if self.delimiter == " " or (
            quoted and (f'{self.delimiter} "'.encode() in block or count_of(b'"', block) % 2)
        ):
            return None
        names = [*self.stored, *(f"\0{index}" for index in range(len(self.stored), self._width))]
        spare = names[len(self.stored) :]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(column_names=names, block_size=2**22, use_threads=len(block) > 2**22),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[*columns, *spare],
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table.select(columns) if all(table[name].null_count == len(table) for name in spare) else None


def _first_bytes(text: pa.StringArray) -> np.ndarray:
    """The first byte of each cell. An empty cell gets the byte of a neighbour."""
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    if starts[0] == starts[-1]:
        return np.zeros(0, np.uint8)
    return np.frombuffer(data, np.uint8, starts[-1]).take(starts[:-1], mode="clip")


def _with_blanks(text: str, width: int) -> str:
    """For text with both spaces and tabs: two tabs enclose an empty cell if that gives the line `width` cells."""

    def marked(line: re.Match[str]) -> str:
        filled = re.sub(r"\t(?=\t|$)", '\t""', line[0])
        return filled if len(line[0].split()) < width == len(filled.split()) else line[0]

    return re.sub(r"(?m)^.*\t(\t.*)?$", marked, text) if "\t\t" in text or "\t\n" in text else text


def _cells_of(line: str, delimiter: str, where: str) -> list[str]:
    """The cells of one line. There are none if a quoted cell runs on to another line."""
    return [] if line.count('"') % 2 else next(_split(line, delimiter, 0, where), (0, []))[1]


def _split(text: str, delimiter: str, lines_before: int, where: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of the line on which it begins."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in rows:
            if rows.line_num - line > 20:
                raise csv.Error
            yield lines_before + line + 1, row
            line = rows.line_num
    except csv.Error:
        raise InputError(
            f"A quote opens on line {lines_before + line + 1} of {where} and does not close. Remove or close it."
        ) from None


def _find_delimiter(lines: list[str]) -> str:
    """The likeliest character that nearly all rows of data hold, and some row of words too."""
    filled = [
        (re.sub(r'"[^"]*"', "q", line) if '"' in line else line).strip(" ") for line in lines if line.strip()
    ]
    if not filled or (
        "," not in filled[0] and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in filled[1:])
    ):
        return ";"  # one column, with decimal commas
    body = last_rows(filled)
    common = [mark for mark in _DELIMITERS if sum(mark in line for line in body) > len(body) / 2]
    if common == ["\t", " "] and _splits_at_both(filled, body):
        return " "
    if common[:1] != [" "] and " " in common:
        common.remove(" ")
    # A semicolon inside the cells of a column, unlike a delimiter, is absent from the header.
    first = {mark: next(index for index, line in enumerate(filled) if mark in line) for mark in common}
    for mark in common:
        above = filled[first[mark] - 1] if first[mark] else ""
        if mark == "," or not 0 < above.count(",") == filled[first[mark]].count(",") == body[0].count(","):
            return mark
    return ","


def _splits_at_both(lines: list[str], body: Sequence[str]) -> bool:
    """Whether spaces part some columns and tabs others.

    Two of three signs must hold: a header has one word for each cell, a time's name among them; the rows have year,
    month and day apart; and no line of words has as many tabs as the rows.
    """
    if not all(re.search(r"\d +[-+]?\d", line) for line in body):
        return False
    width, n_tabs = Counter((len(line.split()), line.count("\t")) for line in body).most_common(1)[0][0]
    worded = [
        line for line in lines if re.match(r"[#\s]*[^\W\d]", line) and not re.search(r"\d +[-+]?\d", line)
    ]
    headers = [
        line
        for line in worded
        if len(words := line.lstrip("# ").split()) == width
        and any(names_time(w) or time_part(w) for w in words)
    ]
    has_tab_header = any(line.count("\t") == n_tabs for line in worded)
    has_date_parts = all(re.search(r"(^|\s)\d{4} +\d\d? +\d\d?\s", line) for line in body)
    return bool(headers) + has_date_parts + (not has_tab_header) >= 2
