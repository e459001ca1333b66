"""Cut a length into consecutive pieces."""


def spans(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def lengths(pieces: list[slice]) -> list[int]:
    return [piece.stop - piece.start for piece in pieces]
