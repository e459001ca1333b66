"""The bytes of a text file, in whatever encoding, to blocks of whole lines."""

import codecs
import re
import weakref
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from typing import IO

import numpy as np

from qcdstream.errors import InputError
from qcdstream.settings.input import DialectOptions
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.files.file import File, reading

_HEAD_LINES = 400
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_SUPERSETS_OF_ASCII = ("utf-8", "cp1252", "iso8859-1", "ascii")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")
FIRST_BLOCK_BYTES = 2**18
BLOCK_BYTES = 2**23
_ACCENTED_BYTES = 2**13  # in most files, only the first lines need decoding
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
    """A text file in any encoding. `head` has its first lines, and each call of `blocks` reads it from the start."""

    def __init__(self, file: File, options: DialectOptions) -> None:
        self.name, self._file = file.name, file
        self._decoder = _Decoder(options.encoding, file.name)
        self._open: weakref.WeakSet[Generator[bytes, None, None]] = weakref.WeakSet()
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

    def blocks(self) -> Iterator[str]:
        return map(bytes.decode, self.utf8_blocks())

    def utf8_blocks(self, *, start_small: bool = True) -> Generator[bytes, None, None]:
        blocks = _blocks(self._file, self._decoder, FIRST_BLOCK_BYTES * (1 if start_small else 8))
        self._open.add(blocks)
        return blocks

    def close(self) -> None:
        """An error's traceback would keep unfinished passes, and so the file, open."""
        for blocks in list(self._open):
            blocks.close()

    def _first_lines(self, count: int) -> list[str]:
        lines: list[str] = []
        with closing(self.utf8_blocks()) as blocks:
            for block in blocks:
                lines += map(bytes.decode, block.removesuffix(b"\n").split(b"\n", count)[:count])
                if len(lines) >= count // 8:
                    break
        return lines[:count]

    def _other_format(self, found: str) -> InputError:
        return InputError(
            f"{self.name} is {found}. Give CSV, JSON Lines, Parquet, Feather, Excel, netCDF or zarr, "
            "or pass a data frame."
        )


def _blocks(file: File, decoder: "_Decoder", first_size: int) -> Generator[bytes, None, None]:
    with reading(file.name), file.open() as stream:
        yield from decoder.blocks(stream, first_size)


class _Decoder:
    """Without a byte-order mark or a given encoding, text is UTF-8 until a byte proves it to be cp1252."""

    def __init__(self, encoding: str | None, where: str) -> None:
        self.encoding = encoding
        self.guessed = "utf-8"
        self._where = where

    def blocks(self, stream: IO[bytes], first_size: int) -> Iterator[bytes]:
        """Text in UTF-8 that ends at line ends outside quotes. The blocks grow from `first_size`."""
        data = stream.read(first_size)
        encoding = _evident_encoding(data) or self.encoding
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        keeps_ascii = codecs.lookup(encoding or "utf-8").name in _SUPERSETS_OF_ASCII
        self.guessed, rest, size = encoding or self.guessed, b"", first_size
        while data:
            following = stream.read(1)  # enough to tell whether this block is the last
            held, plain = decoder.getstate()[0], b""
            if held or not keeps_ascii or not data.isascii():
                if keeps_ascii and (tail := data[_ACCENTED_BYTES:]).isascii():
                    data, plain = data[:_ACCENTED_BYTES], tail
                try:
                    text = decoder.decode(data, final=bool(plain) or not following)
                except UnicodeError as error:
                    if encoding:
                        raise InputError(
                            f"{self._where} is not in the encoding {encoding}: {error}. Give the right one as encoding."
                        ) from None
                    text = self._decode_not_utf8(held + data)
                    decoder.reset()
                data = text.replace("\ufeff", "").encode() + plain  # joining files leaves such marks inside
            block, rest = _whole_lines(rest, data) if following else (rest + data, b"")
            if block:
                yield _with_unix_lines(block)
            size = min(8 * size, BLOCK_BYTES)
            data = following and following + stream.read(size - 1)

    def _decode_not_utf8(self, data: bytes) -> str:
        """Decode as cp1252, and warn if the result looks like another script misread."""
        # Only the stretches that are not ASCII are searched.
        words = _around_accents(data)
        mixed = words.decode(errors="surrogateescape")
        stray = len(_UNDECODED.findall(mixed))
        if len(_NOT_ASCII.findall(mixed)) > 3 * stray:  # UTF-8 into which a few letters were pasted
            mixed = data.decode(errors="surrogateescape")
            return _UNDECODED.sub(lambda byte: _western(byte[0].encode(errors="surrogateescape")), mixed)
        # Western words have few accents in a row. Other scripts, misread, have little else.
        garbled = re.search(r"[^\0-\x7f]{4,}|[\x80-\x9f]|[a-z][³¹¿¾][a-z]", _western(words))
        if garbled and self.guessed != "cp1252" and b"\0" not in data:
            warn(
                f"{self._where} is not UTF-8, and as cp1252 it has text such as {garbled[0][:20]!r}. "
                f"If names look wrong, give its encoding, which is most likely encoding={_likely_encoding(data)!r}."
            )
        self.guessed = "cp1252"
        return _western(data)


def _around_accents(data: bytes) -> bytes:
    """The bytes that are not ASCII, with their neighbours."""
    codes = np.frombuffer(data, np.uint8)
    is_accent = codes > 127
    if np.count_nonzero(is_accent) > len(data) // 16:
        return data
    is_near = is_accent.copy()
    is_near[1:] |= is_accent[:-1]
    is_near[:-1] |= is_accent[1:]
    return codes[is_near].tobytes()


def _likely_encoding(data: bytes) -> str:
    """The code page in which the words that are not ASCII have the most common letters."""
    words = list(dict.fromkeys(re.findall(rb"[^\0-\x3f]*[\x80-\xff][^\0-\x3f]*", data[: 2**20])))[:500]
    sample = b" ".join(words)
    if len(re.findall(rb"[A-Za-z]", sample)) > len(re.findall(rb"[\x80-\xff]", sample)) > 0 and not re.search(
        rb"[\x80-\xff]{4}", sample
    ):
        # Latin letters, with accents.
        return "cp850" if re.search(rb"[\x81\x82\x84\x94]", sample) else "cp1250"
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


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or that the zero bytes of UTF-16 do."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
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


def _whole_lines(rest: bytes, data: bytes) -> tuple[bytes, bytes]:
    """The two joined and cut at the last line end outside quotes: the whole lines, and what is left over."""
    if b'"' not in rest and b'"' not in data and (cut := data.rfind(b"\n") + 1):
        return b"".join((rest, memoryview(data)[:cut])), data[cut:]
    cut = _last_line_end(text := rest + data)
    return text[:cut], text[cut:]


def _last_line_end(text: bytes) -> int:
    last = end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
    quotes = count_of(b'"', memoryview(text)[:end])
    for _ in range(100):
        if quotes % 2 == 0:
            return end
        before = text.rfind(b"\n", 0, max(end - 1, 0)) + 1
        quotes, end = quotes - text.count(b'"', before, end), before
    return last  # a lone quote, as in 5" pipe


def count_of(byte: bytes, text: bytes | memoryview) -> int:
    """How often the byte occurs. Several times faster than `bytes.count`."""
    codes = np.frombuffer(text, np.uint8)
    return sum(int(np.count_nonzero(codes[at : at + 2**17] == byte[0])) for at in range(0, len(codes), 2**17))


def _with_unix_lines(text: bytes) -> bytes:
    """Unix line ends, and none of the marks that DOS leaves behind."""
    if b"\r" in text:
        codes = np.frombuffer(text, np.uint8)
        returns = np.flatnonzero(codes == ord("\r"))
        if (codes.take(returns + 1, mode="clip") == ord("\n")).all():
            text = text.replace(b"\r", b"")
        else:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.rstrip(b"\x1a\0")
