"""The bytes of a text file, in whatever encoding, to blocks of whole lines."""

import codecs
import re
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from typing import IO

from qcdstream.errors import InputError
from qcdstream.settings.input import DialectOptions
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.files.file import File, reading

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
FIRST_BLOCK_BYTES = 2**18
BLOCK_BYTES = 2**24
# The commonest letters of what is written in each code page, or the bytes with which they begin.
_COMMON_LETTERS = {
    "cp1251": "[оеаинтсрвлкмдпуяыьгзб]",
    "cp1253": "[αοιετνηυσρπκμλςάέίόή]",
    "cp1255": "[יוהלארתבמשנעםדק]",
    "cp1256": "[اليمونرتبةعدسفق]",
    "cp932": "[\u3040-\u30ff]",
}
_COMMON_BYTES = {"cp932": (0x88, 0x97), "cp949": (0xB0, 0xC8), "gbk": (0xB0, 0xD7), "big5": (0xA4, 0xC6)}


class TextFile:
    def __init__(self, file: File, options: DialectOptions) -> None:
        self.name, self._file = file.name, file
        self._decoder = Decoder(options.encoding, file.name)
        self.head = self._first_lines(_HEAD_LINES + (options.header_row or 0))
        start = "\n".join(line[:2000] for line in self.head[:5])[:2000].lstrip()
        self.is_json = bool(re.match(r'\{\s*"|\[\s*[\[{]', start))
        if len(re.findall(r"[\x00-\x08]", start)) > max(1, len(start) / 50):
            raise self._other_format("not text, nor any format that can be read")
        if re.match(r"<(\?xml|!doctype|html)", start, re.IGNORECASE):
            raise self._other_format("HTML or XML")

    @property
    def encoding(self) -> str:
        return self._decoder.guessed

    def blocks(self) -> Generator[str, None, None]:
        with reading(self.name), self._file.open() as stream:
            yield from self._decoder.blocks(stream)

    def _first_lines(self, count: int) -> list[str]:
        lines: list[str] = []
        with closing(self.blocks()) as blocks:
            for block in blocks:
                lines += block.removesuffix("\n").split("\n", count)[:count]
                if len(lines) >= count // 8:
                    break
        return lines[:count]

    def _other_format(self, found: str) -> InputError:
        return InputError(
            f"{self.name} is {found}. Give CSV, JSON Lines, Parquet, Feather, Excel, netCDF or zarr, "
            "or pass a data frame."
        )


class Decoder:
    """Without a mark or an option, text is UTF-8 until a byte proves it to be a Western code page."""

    def __init__(self, encoding: str | None, where: str) -> None:
        self.encoding = encoding
        self.guessed = "utf-8"
        self._where = where

    def blocks(self, stream: IO[bytes]) -> Iterator[str]:
        """Text that ends at line ends outside quotes. The first blocks are small."""
        data = stream.read(FIRST_BLOCK_BYTES)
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
        garbled = re.search(r"[^\0-\x7f]{4,}|[\x80-\x9f]|[a-z][³¹¿¾][a-z]", text)
        if garbled and self.guessed != "cp1252" and "\0" not in text:
            warn(
                f"{self._where} is not UTF-8, and as cp1252 it has text such as {garbled[0][:20]!r}. "
                f"If names look wrong, give its encoding, which is most likely encoding={_likely_encoding(data)!r}."
            )
        self.guessed = "cp1252"
        return text


def _likely_encoding(data: bytes) -> str:
    """The code page in which the words that are not ASCII have the most common letters."""
    words = list(dict.fromkeys(re.findall(rb"[^\0-\x3f]*[\x80-\xff][^\0-\x3f]*", data[: 2**20])))[:500]
    sample = b" ".join(words)
    if len(re.findall(rb"[A-Za-z]", sample)) > len(re.findall(rb"[\x80-\xff]", sample)) > 0 and not re.search(
        rb"[\x80-\xff]{4}", sample
    ):
        return (
            "cp850" if re.search(rb"[\x81\x82\x84\x94]", sample) else "cp1250"
        )  # Latin letters, with accents
    scores = {"cp1251": 0.0}
    for encoding in _COMMON_LETTERS | _COMMON_BYTES:
        with suppress(UnicodeError):
            letters = _NOT_ASCII.findall(sample.decode(encoding))
            low, high = _COMMON_BYTES.get(encoding, (1, 0))
            common = [
                low <= letter.encode(encoding)[0] <= high
                or bool(re.match(_COMMON_LETTERS.get(encoding, "$^"), letter.lower()))
                for letter in letters
            ]
            capitals = sum(map(str.isupper, letters))  # real words have few
            scores[encoding] = (sum(common) - capitals / 4) / max(1, len(letters))
    return max(scores, key=scores.__getitem__)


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
