"""CSV and its kin, from bytes to batches of columns."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO

import pyarrow as pa
import pyarrow.csv

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Origin, Table, distinct_names, to_columns
from qcdstream.sources.formats.header import find_header, last_rows
from qcdstream.sources.series.time_range import TimeRange

_DELIMITERS = ("\t", ";", "|", ",", " ")  # likeliest first: commas may be decimal, spaces in dates
_HEAD_LINES = 400


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")
_HEAD_BYTES = 2**18
BLOCK_BYTES = 2**24


class TextTable(Table):
    is_text = True

    def __init__(self, file: File, origin: Origin, options: InputOptions) -> None:
        self._file = file
        self._decoder = Decoder(options.encoding, file.name)
        lines = self._head(_HEAD_LINES + (options.header_row or 0))
        _refuse_other_formats(lines, file.name)
        if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0] if lines else ""):
            lines[0] = ""
        self.delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(lines))
        numbered = list(_split("\n".join(lines), self.delimiter, 0, file.name))
        rows: list[list[str]] = [[] for _ in lines]
        for line, row in numbered:
            rows[line - 1] = row
        header = find_header(rows, options, file.name)
        self._skipped = next((line - 1 for line, _ in numbered if line > header.first_row), len(lines))
        self._cells = Counter(len(row) for line, row in numbered if line > self._skipped and row)
        names = [header.names[0].lstrip("# ") or header.names[0], *header.names[1:]]
        if self.delimiter == " " and names[0] == "#":
            names.pop(0)
        super().__init__(origin, distinct_names(names))
        notes = (
            self._decoder.guessed != "utf-8" and self._decoder.guessed,
            self.delimiter != "," and f"delimiter {self.delimiter!r}",
            self._skipped != 1 and f"data from line {self._skipped + 1}",
        )
        self.dialect = ", ".join(note for note in notes if note)

    def _blocks(self) -> Generator[str, None, None]:
        with reading(self._file.name), self._file.open() as stream:
            yield from self._decoder.blocks(stream)

    def _head(self, count: int) -> list[str]:
        lines: list[str] = []
        with closing(self._blocks()) as blocks:
            for block in blocks:
                lines += block.removesuffix("\n").split("\n", count)[:count]
                if len(lines) >= count // 8:
                    break
        return lines[:count]

    def _read(self, columns: list[str], within: tuple[str, TimeRange] | None) -> Iterator[pa.Table]:
        line = 0
        for block in self._blocks():
            if line < self._skipped:
                *skipped, block = block.split("\n", self._skipped - line)
                line += len(skipped)
                if line < self._skipped:
                    continue
            if block.strip():
                yield self._parse_even(block, columns) or self._parse_uneven(block, columns, line)
            line += block.count("\n")

    def _parse_even(self, block: str, columns: list[str]) -> pa.Table | None:
        """The fast way, for rows of equal length."""
        width = max(len(self.stored), self._cells.most_common(1)[0][0] if self._cells else 0)
        quoted = '"' in block
        if self.delimiter == " " or (quoted and (f'{self.delimiter} "' in block or block.count('"') % 2)):
            return None
        names = [*self.stored, *(f"\0{index}" for index in range(len(self.stored), width))]
        spare = names[len(self.stored) :]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block.encode()),
                pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[*columns, *spare],
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table.select(columns) if all(table[name].null_count == len(table) for name in spare) else None

    def _parse_uneven(self, block: str, columns: list[str], line: int) -> pa.Table:
        assert self.delimiter is not None
        return to_columns(_split(block, self.delimiter, line, self.name), self.stored, columns, self.name)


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
    filled = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines if line.strip()]
    if not filled or (
        "," not in filled[0] and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in filled[1:])
    ):
        return ";"  # one column, with decimal commas
    body = last_rows(filled)
    common = [mark for mark in _DELIMITERS if sum(mark in line for line in body) > len(body) / 2]
    if common[:1] != [" "] and " " in common:
        common.remove(" ")
    # A semicolon inside the cells of a column, unlike a delimiter, is absent from the header.
    first = {mark: next(index for index, line in enumerate(filled) if mark in line) for mark in common}
    for mark in common:
        above = filled[first[mark] - 1] if first[mark] else ""
        if mark == "," or not 0 < above.count(",") == filled[first[mark]].count(",") == body[0].count(","):
            return mark
    return ","


def _refuse_other_formats(lines: list[str], where: str) -> None:
    head = "\n".join(lines[:5])[:2000].lstrip()
    if len(re.findall(r"[\x00-\x08]", head)) > max(1, len(head) / 50):
        found = "not text, nor any format that can be read"
    elif re.match(r'\{\s*"|\[\s*[\[{]', head):
        found = "JSON"
    elif re.match(r"<(\?xml|!doctype|html)", head, re.IGNORECASE):
        found = "HTML or XML"
    else:
        return
    raise InputError(f"{where} is {found}. Give CSV, Parquet, Excel, netCDF or zarr, or pass a data frame.")


class Decoder:
    """Without a mark or an option, text is UTF-8 until a byte proves it to be a Western code page."""

    def __init__(self, encoding: str | None, where: str) -> None:
        self.encoding = encoding
        self.guessed = "utf-8"
        self._where = where

    def blocks(self, stream: IO[bytes]) -> Iterator[str]:
        """Text that ends at line ends outside quotes. The first blocks are small."""
        data = stream.read(_HEAD_BYTES)
        encoding = _marked(data) or self.encoding
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        rest = ""
        while data:
            following = stream.read(min(8 * len(data), BLOCK_BYTES))
            held = decoder.getstate()[0]
            try:
                text = decoder.decode(data, final=not following)
            except UnicodeError as error:
                if encoding:
                    raise InputError(
                        f"{self._where} is not in the encoding {encoding}: {error}. Give the right one as encoding."
                    ) from None
                text = self._legacy(held + data)
                decoder.reset()
            else:
                self.guessed = encoding or self.guessed
            text = rest + text
            cut = _last_line_end(text) if following else len(text)
            if cut:
                yield _with_unix_lines(text[:cut])
            rest, data = text[cut:], following

    def _legacy(self, data: bytes) -> str:
        mixed = data.decode(errors="surrogateescape")
        stray = len(_UNDECODED.findall(mixed))
        if len(_NOT_ASCII.findall(mixed)) > 3 * stray:  # UTF-8 into which a few letters were pasted
            return _UNDECODED.sub(lambda byte: _western(byte[0].encode(errors="surrogateescape")), mixed)
        text = _western(data)
        # Western words have few accents in a row. Other scripts, misread, have little else.
        garbled = re.search(r"[^\0-\x7f]{4,}|[\x80-\x9f]", text)
        if garbled and self.guessed != "cp1252" and "\0" not in text:
            warn(
                f"{self._where} is not UTF-8, and as cp1252 it has text such as {garbled[0][:20]!r}. "
                "If names look wrong, give its encoding, such as encoding='cp1251', 'gbk' or 'cp932'."
            )
        self.guessed = "cp1252"
        return text


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) and head.count(0) < 0.6 * len(head):
            return encoding
    return None


def _western(data: bytes) -> str:
    try:
        return data.decode("cp1252")
    except UnicodeError:
        return data.decode("latin-1")


def _last_line_end(text: str) -> int:
    last = end = text.rfind("\n") + 1 or text.rfind("\r", 0, -1) + 1
    quotes = text.count('"', 0, end)
    for _ in range(100):
        if quotes % 2 == 0:
            return end
        before = text.rfind("\n", 0, max(end - 1, 0)) + 1
        quotes, end = quotes - text.count('"', before, end), before
    return last  # a lone quote, as in 5" pipe


def _with_unix_lines(text: str) -> str:
    """Unix line ends, and none of the marks that joining files or DOS leaves behind."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a\0")
