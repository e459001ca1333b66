"""Whether a netCDF 3 file is whole. The netCDF library reads zeros beyond the end of one that was cut short."""

import math
from typing import IO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
_CUT_SHORT = "it is shorter than its header says"


def check_whole(stream: IO[bytes], version: int) -> None:
    """`stream` stands just after the signature, whose last byte is `version`."""
    width = 8 if version == 5 else 4

    def number(n_bytes: int = width) -> int:
        if len(content := stream.read(n_bytes)) < n_bytes:
            raise EOFError(_CUT_SHORT)
        return int.from_bytes(content, "big")

    def skip(item_bytes: int = 1) -> None:
        stream.read(_padded(number() * item_bytes))

    def entries() -> range:
        number(4)  # says what the list holds
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_BYTES[number(4)])

    n_records, lengths = number(), []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    ends, records = [0], []
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        n_bytes = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # a size that may have overflowed
        end = number(4 if version == 1 else 8) + n_bytes
        if shape[:1] == [0]:  # along the unlimited dimension, record by record
            records.append((end, n_bytes))
        else:
            ends.append(end)
    if records and 0 < n_records < 256**width - 1:  # the largest number stands for a stream of unknown length
        stride = records[0][1] if len(records) == 1 else sum(_padded(n_bytes) for _, n_bytes in records)
        ends.append(max(records)[0] + (n_records - 1) * stride)
    if max(ends) > stream.tell() and not _reaches(stream, max(ends)):
        raise EOFError(_CUT_SHORT)


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4


def _reaches(stream: IO[bytes], end: int) -> bool:
    if stream.seekable():
        stream.seek(end - 1)
        return bool(stream.read(1))
    missing = end - stream.tell()
    return len(stream.read(missing)) == missing
