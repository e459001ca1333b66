"""The values at a few ranks of each row, found without sorting it.

One pass counts the values into buckets, and a second gathers those of the buckets that hold a wanted rank. That is
several times quicker than a vectorised sort, and as quick on every processor.
"""

import numpy as np

from qcdstream.jit import entry, kernel

_N_PROBES = 32
_MOST_BUCKETS = 2048
_FEW = 24  # values that are quicker to sort than to count into buckets


def _plain_values_at_ranks(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    return np.take_along_axis(np.sort(values), ranks, axis=1)


@entry("real[2], int64[2]", plain=_plain_values_at_ranks)
def values_at_ranks(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each row, the values that a sort would put at its `ranks`, which ascend. NaN is last, and is never wanted."""
    n_rows, length = values.shape
    found = np.empty(ranks.shape, values.dtype)
    buckets, gathered = np.empty(length, np.uint16), np.empty(length + 1, values.dtype)
    counts, slots = np.empty(_MOST_BUCKETS + 1, np.uint32), np.zeros(_MOST_BUCKETS + 1, np.uint32)
    is_wanted = np.zeros(_MOST_BUCKETS + 1, np.uint8)
    homes, places = np.empty(ranks.shape[1], np.int64), np.empty(ranks.shape[1], np.int64)
    grouped, grouped_buckets = np.empty(length, values.dtype), np.empty(length + 1, np.uint16)
    n_buckets = min(_MOST_BUCKETS, max(8, length // 4))
    for index in range(n_rows):
        row = values[index]
        if ranks[index, 0] < 0:
            found[index] = np.nan
            continue
        _find_buckets(row, n_buckets, buckets)
        counts[: n_buckets + 1] = 0
        for step in range(length):
            counts[buckets[step]] += 1

        bucket = below = n_gathered = 0
        for wanted, rank in enumerate(ranks[index]):
            while below + counts[bucket] <= rank:
                below += counts[bucket]
                bucket += 1
            if not is_wanted[bucket]:
                is_wanted[bucket], slots[bucket] = 1, n_gathered
                n_gathered += counts[bucket]
            homes[wanted], places[wanted] = bucket, rank - below

        at = np.uint64(0)
        for step in range(length):  # without a branch, which the processor could not foresee
            gathered[at], grouped_buckets[at] = row[step], buckets[step]
            at += is_wanted[buckets[step]]
        for item in range(n_gathered):
            grouped[slots[grouped_buckets[item]]] = gathered[item]
            slots[grouped_buckets[item]] += 1
        for wanted, home in enumerate(homes):
            is_wanted[home] = 0
            found[index, wanted] = _select(grouped[slots[home] - counts[home] : slots[home]], places[wanted])
    return found


@kernel
def _find_buckets(row: np.ndarray, n_buckets: int, buckets: np.ndarray) -> None:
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
        buckets[step] = np.int32(inside if place == place else beyond)


@kernel
def _select(values: np.ndarray, rank: int) -> float:
    """Hoare's selection, in place. Equal values, of which a bucket may hold thousands, end it at once."""
    first, last = 0, len(values) - 1
    if last > _FEW and count_up_to(values, values[0]) == len(values) and count_below(values, values[0]) == 0:
        return values[0]
    while first < last:
        pivot, left, right = values[(first + last) // 2], first, last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if rank <= right:
            last = right
        elif rank >= left:
            first = left
        else:
            break
    return values[rank]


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
