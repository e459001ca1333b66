"""The values at a few ranks of each row, found without sorting it.

One pass counts the values into buckets, and a second gathers those of the buckets that hold a wanted rank. On a long
row that is quicker than a vectorised sort, and as quick on every processor. The two halves of a row share both passes.
"""

import numpy as np

from qcdstream.jit import entry, kernel

_N_PROBES = 32
_MOST_BUCKETS = 1024
_SORTED_UP_TO = 600  # steps


def values_at_ranks(values: np.ndarray, ranks: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
    """The values that a sort of each row would put at its `ranks` (row, span, rank); NaN for a rank of -1.

    There is one span, the whole row. With `edges` (row, stretch + 1), the even and the odd stretches are two more.
    NaN sorts last, and must not be asked for. Ranks are found quickest in ascending order.
    """
    edges = one_stretch(values) if edges is None else edges
    return (_by_sorting if values.shape[1] <= _SORTED_UP_TO else _by_buckets)(values, ranks, edges)


def _by_sorting(values: np.ndarray, ranks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    spans = values[:, None].copy() if ranks.shape[1] == 1 else _with_halves(values, edges)
    spans.sort()
    starts = np.arange(0, spans.size, values.shape[1]).reshape(*spans.shape[:2], 1)
    return np.where(ranks < 0, np.nan, spans.take(starts + ranks))


def one_stretch(values: np.ndarray) -> np.ndarray:
    """The edges of rows that are not cut."""
    return np.tile([0, values.shape[1]], (len(values), 1))


def is_odd_stretch(edges: np.ndarray, length: int) -> np.ndarray:
    """(row, step), from the `edges` (row, stretch + 1)."""
    return (np.arange(length)[:, None] >= edges[:, None, 1:-1]).sum(axis=2) % 2 == 1


def _plain_with_halves(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    is_odd = is_odd_stretch(edges, values.shape[1])
    return np.stack([values, np.where(is_odd, np.nan, values), np.where(is_odd, values, np.nan)], axis=1)


@entry("real[2], int64[2]", plain=_plain_with_halves)
def _with_halves(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(row, 3, step): each row, and copies with NaN in the odd and in the even stretches."""
    n_rows, length = values.shape
    spans = np.empty((n_rows, 3, length), values.dtype)
    for row in range(n_rows):
        for span in range(3):
            for step in range(length):
                spans[row, span, step] = values[row, step]
        for stretch in range(edges.shape[1] - 1):
            for step in range(edges[row, stretch], min(edges[row, stretch + 1], length)):
                spans[row, 2 - stretch % 2, step] = np.nan
    return spans


@entry(
    "real[2], int64[3], int64[2]",
    plain=_by_sorting,
    work=lambda values, ranks, _: values.size * ranks.shape[1],
)
def _by_buckets(values: np.ndarray, ranks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A cell is the part of a bucket that lies in one half: 2 × bucket + half."""
    n_rows, length = values.shape
    n_spans, n_wanted = ranks.shape[1:]
    n_buckets = min(_MOST_BUCKETS, length // 4)
    found, cells = np.full(ranks.shape, np.nan, values.dtype), np.empty(length, np.uint16)
    counts, slots = np.empty(2 * n_buckets + 2, np.uint32), np.empty(2 * n_buckets + 2, np.uint32)
    below, is_wanted = np.zeros((3, n_buckets + 1), np.int64), np.zeros(2 * n_buckets + 2, np.uint8)
    homes = np.empty((n_spans, n_wanted), np.int64)
    steps, grouped = np.empty(length + 1, np.uint32), np.empty(length, values.dtype)
    for index in range(n_rows):
        if ranks[index, 0, 0] < 0:
            continue
        row = values[index]
        _find_cells(row, n_buckets, edges[index], cells)
        counts[:] = 0
        for step in range(length):
            counts[cells[step]] += 1
        n_even = n_odd = 0
        for bucket in range(n_buckets):
            n_even, n_odd = n_even + counts[2 * bucket], n_odd + counts[2 * bucket + 1]
            below[0, bucket + 1], below[1, bucket + 1], below[2, bucket + 1] = n_even + n_odd, n_even, n_odd

        n_gathered = 0
        for span in range(n_spans):
            for wanted in range(n_wanted):
                homes[span, wanted] = bucket = _last_up_to(below[span], ranks[index, span, wanted])
                if not is_wanted[2 * bucket]:
                    for cell in (2 * bucket, 2 * bucket + 1):
                        is_wanted[cell], slots[cell] = 1, n_gathered
                        n_gathered += counts[cell]
        at = np.uint64(0)
        for step in range(length):  # without a branch, which the processor could not foresee
            steps[at] = step
            at += is_wanted[cells[step]]
        for taken in steps[:n_gathered]:
            grouped[slots[cells[taken]]] = row[taken]
            slots[cells[taken]] += 1

        for span in range(n_spans - 1, -1, -1):  # the whole last, as selecting in it mixes the halves
            low = high = 0  # the ranks from `low` up to `high` are known to hold `value`
            value = values.dtype.type(np.nan)
            for wanted in range(n_wanted):
                bucket, rank = homes[span, wanted], ranks[index, span, wanted]
                is_wanted[2 * bucket] = is_wanted[2 * bucket + 1] = 0
                if rank < 0:
                    continue
                if not low <= rank < high:
                    stop = np.int64(slots[2 * bucket + (span != 1)])
                    offset = stop - below[span, bucket + 1]  # from a rank to its place in `grouped`
                    start = offset + max(below[span, bucket], high if high <= rank else 0)
                    low, high = rank, select(grouped, start, stop, offset + rank) - offset
                    value = grouped[offset + rank]
                found[index, span, wanted] = value
    return found


@kernel
def _last_up_to(ascending: np.ndarray, bound: int) -> int:
    """A binary search without a branch."""
    first, size = 0, len(ascending)
    while size > 1:
        half = size // 2
        first += half * (ascending[first + half] <= bound)
        size -= half
    return first


@kernel
def _find_cells(row: np.ndarray, n_buckets: int, edges: np.ndarray, cells: np.ndarray) -> None:
    """Even buckets over the bulk of the values. The rest fall in the two at the ends, and NaN in one beyond."""
    lowest = low = np.inf
    highest = high = -np.inf
    for probe in range(_N_PROBES):
        value = row[probe * len(row) // _N_PROBES]
        if not np.isnan(value):
            # The second lowest and highest, so that one spike does not stretch the buckets.
            low, lowest = min(low, max(lowest, value)), min(lowest, value)
            high, highest = max(high, min(highest, value)), max(highest, value)
    low, width = (low - (high - low) / 2, 2 * (high - low)) if high > low else (lowest, 1e-3 * abs(lowest))
    number = row.dtype.type
    origin, scale = number(low), number(n_buckets / width)
    if not (abs(origin) < np.inf and 0 < scale < np.inf):
        origin, scale = number(0), number(n_buckets)
    first, last, beyond = number(0), number(n_buckets - 1), number(n_buckets)
    for step in range(len(row)):
        place = (row[step] - origin) * scale
        inside = first if place < first else last if place > last else place
        cells[step] = 2 * np.int32(inside if place == place else beyond)
    for stretch in range(1, len(edges) - 1, 2):
        odd = cells[edges[stretch] : edges[stretch + 1]]
        for step in range(len(odd)):
            odd[step] += 1


@kernel
def select(values: np.ndarray, start: int, stop: int, place: int) -> int:
    """Quickselect: put at `place` what a sort of values[start:stop] would, with no lower value after it.

    Returns a later place, up to which the values are the same.
    """
    if _is_constant(values[start:stop]):  # as most buckets of rounded readings are
        return stop
    while place > start:
        pivot = values[place]
        middle = _partition(values, start, stop, pivot, False)
        if middle == start:  # the pivot is the lowest
            middle = _partition(values, start, stop, pivot, True)
            if place < middle:
                return middle
        start, stop = (start, middle) if place < middle else (middle, stop)
    lowest, at = values[place], np.uint64(place)
    for other in range(np.uint64(place + 1), np.uint64(stop)):
        at, lowest = np.uint64(other) if values[other] < lowest else at, min(lowest, values[other])
    values[at], values[place] = values[place], lowest
    return place + 1


@kernel
def _partition(values: np.ndarray, start: int, stop: int, pivot: float, takes_ties: bool) -> int:
    """Lomuto's, without a branch: move the values below the pivot to the front, and return where they end."""
    end = np.uint64(start)
    for at in range(np.uint64(start), np.uint64(stop)):
        value = values[at]
        values[at], values[end] = values[end], value
        end += np.uint64(value <= pivot if takes_ties else value < pivot)
    return int(np.int64(end))


@kernel
def _is_constant(values: np.ndarray) -> bool:
    if not values[0] == values[len(values) // 2] == values[-1]:
        return False
    return count_up_to(values, values[0]) == len(values) and count_below(values, values[0]) == 0


@kernel
def count_below(row: np.ndarray, bound: float) -> int:
    count = np.int32(0)  # as wide as a value, so that twice as many fit in a vector
    for step in range(len(row)):
        count = np.int32(count + (row[step] < bound))
    return int(count)


@kernel
def count_up_to(row: np.ndarray, bound: float) -> int:
    count = np.int32(0)
    for step in range(len(row)):
        count = np.int32(count + (row[step] <= bound))
    return int(count)
