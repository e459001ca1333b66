"""The compiled kernel of the default method: lagged covariances of indicator rows by population counts.

Series are taken eight at a time, as arrays of (row, word, lane). Left to itself the compiler vectorises along a row,
and then spends most of its time on short tails and on adding up lanes. With one series in each lane there is neither.
LLVM lowers the vectors of eight words to whatever the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from qcdstream.features.indicators import pack, unpack
from qcdstream.features.ranks import is_odd_stretch
from qcdstream.jit import entry, kernel

N_LANES = 8
# Regular outages can leave one lag a handful of pairs, whose noise would pass for signal. So a lag needs this share
# of the pairs that as many gaps at random would leave it.
LEAST_EVIDENCE = 0.2
_LEAST_BALANCE = 0.4

_VECTOR = ir.VectorType(ir.IntType(64), N_LANES)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of `array[i, j, :]` in a C-ordered array of (row, word, lane), from the arguments (array, i, j)."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    position = builder.add(builder.mul(args[1], builder.extract_value(array.shape, 1)), args[2])
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [position])


def _zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


def _load(typing: Any, array: Any, i: Any, j: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, types.intp, types.intp), generate


def _store(typing: Any, array: Any, i: Any, j: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    return types.void(array, types.intp, types.intp, _LANES), generate


def _add_common_bits(typing: Any, total: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.ctpop.v{N_LANES}i64"
        )
        return builder.add(args[0], builder.call(count, [builder.and_(args[1], args[2])]))

    return _LANES(_LANES, _LANES, _LANES), generate


def _popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


zeros: Any = intrinsic(_zeros)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
add_common_bits: Any = intrinsic(_add_common_bits)
popcount: Any = intrinsic(_popcount)  # of a single word


def _plain_lagged_covariances(
    rows: np.ndarray, n_variables: int, lags: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    n_series, n_all, n_words = rows.shape
    n_rows, flags = n_all - n_variables, unpack(rows, 64 * n_words)
    a, b = np.ogrid[:n_rows, :n_rows]
    mask_a, mask_b = (n_rows + row // (n_rows // n_variables) for row in (a, b))
    ones = np.bitwise_count(rows).sum(axis=2)[:, None]
    mean_a, mean_b = ones[..., a] / ones[..., mask_a], ones[..., b] / ones[..., mask_b]

    def means_from(earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = np.empty((n_series, len(lags), n_all, n_all))
        for index, lag in enumerate(lags):
            later = pack(flags[..., lag:])
            for row in range(n_all):
                common = earlier[:, row, None, : later.shape[2]] & later
                counts[:, index, row] = np.bitwise_count(common).sum(axis=2)
        total = counts[..., a, b] - mean_b * counts[..., a, mask_b] - mean_a * counts[..., mask_a, b]
        return total / counts[..., mask_a, mask_b] + mean_a * mean_b, counts[..., mask_a, mask_b]

    whole, n_pairs = means_from(rows)
    is_enough = n_pairs >= LEAST_EVIDENCE / (64 * n_words) * ones[..., mask_a] * ones[..., mask_b]
    found = [np.where(is_enough, whole, np.nan)]
    if edges.shape[1] > 2:
        even, n_even = means_from(rows & pack(~is_odd_stretch(edges, 64 * n_words))[:, None])
        share = n_even / n_pairs
        balance = 4 * share * (1 - share)
        factor = 2 * share * np.sqrt(_LEAST_BALANCE / np.minimum(balance, _LEAST_BALANCE))
        found.append(np.where(balance > 0, factor * (even - found[0]), np.nan))
    return np.array(found, np.float32, order="C")


@entry(
    "uint64[3], int, int64[1], int64[2]",
    plain=_plain_lagged_covariances,
    work=lambda rows, _, lags, edges: rows.size * rows.shape[1] * len(lags) / 64,
)
def lagged_covariances(rows: np.ndarray, n_variables: int, lags: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(1 or 2, series, lag, a, b): covariances of row a at step t with row b at step t + lag, and their noise.

    Rows are centred on their observed means. Each covariance is a mean over the steps t at which both values are
    observed, and NaN where those are too few. The noise is there if `edges` (series, stretch + 1) has more than one
    stretch: see `lagged.with_noise`. The even and the odd stretches are counted apart, so it costs no second pass.
    """
    n_series, n_all, n_words = rows.shape
    n_rows, n_halves = n_all - n_variables, min(2, edges.shape[1] - 1)
    n_levels = n_rows // n_variables
    found = np.empty((n_halves, n_series, len(lags), n_rows, n_rows), dtype=np.float32)
    # The zero words after each row are what a shift brings in.
    whole, later = _aligned(n_all, n_words + lags.max() // 64 + 1), _aligned(n_all, n_words)
    halves, counts = _aligned(n_halves * n_all, n_words), _aligned(2 * n_all, n_all)
    even, odd = counts[:n_all], counts[n_all:]
    words, n_listed = np.empty((n_halves, n_words), np.int64), np.zeros(n_halves, np.int64)
    means, observed = np.empty((n_rows, N_LANES)), np.empty((n_variables, N_LANES))
    per_pair, even_factor = np.empty(N_LANES), np.empty(N_LANES)
    least_share = LEAST_EVIDENCE / (64 * n_words)
    for first in range(0, n_series, N_LANES):
        n_lanes = min(N_LANES, n_series - first)
        mask_step = 0  # where all variables have the same gaps, or none, one mask row serves them all
        for lane in range(n_lanes):
            own = rows[first + lane]
            mask_step |= _masks_differ(own, n_rows)
            for variable in range(n_variables):
                observed[variable, lane] = _count(own, n_rows + variable)
            for row in range(n_rows):
                means[row, lane] = _count(own, row) / observed[row // n_levels, lane]
            _fill_lane(own, edges[first + lane], lane, whole, halves)
        for half in range(n_halves):
            n_listed[half] = _list_words(halves[half * n_all + n_rows : (half + 1) * n_all], words[half])
        n_used = n_all if mask_step else n_rows + 1
        for index, lag in enumerate(lags):
            _shift(whole, lag, n_used, later)
            for half in range(n_halves):
                listed = words[half, : n_listed[half]]
                _count_pairs(halves[half * n_all :], later, listed, n_used, lag == 0, counts[half * n_all :])
            for one in range(n_variables):
                for other in range(n_variables):
                    mask_a, mask_b = n_rows + one * mask_step, n_rows + other * mask_step
                    for lane in range(n_lanes):
                        n_even = np.int64(even[mask_a, mask_b, lane])
                        n_pairs = n_even + np.int64(odd[mask_a, mask_b, lane])
                        is_enough = n_pairs >= least_share * observed[one, lane] * observed[other, lane]
                        per_pair[lane] = 1 / n_pairs if is_enough else np.nan
                        even_factor[lane] = _noise_factor(n_even, n_pairs)
                    for a in range(one * n_levels, (one + 1) * n_levels):
                        for b in range(other * n_levels, (other + 1) * n_levels):
                            for lane in range(n_lanes):
                                mean_a, mean_b = means[a, lane], means[b, lane]
                                of_even = (
                                    np.int64(even[a, b, lane])
                                    - mean_b * np.int64(even[a, mask_b, lane])
                                    - mean_a * np.int64(even[mask_a, b, lane])
                                )
                                of_odd = (
                                    np.int64(odd[a, b, lane])
                                    - mean_b * np.int64(odd[a, mask_b, lane])
                                    - mean_a * np.int64(odd[mask_a, b, lane])
                                )
                                mean = (of_even + of_odd) * per_pair[lane]
                                found[0, first + lane, index, a, b] = mean + mean_a * mean_b
                                if n_halves > 1:
                                    excess = of_even - np.int64(even[mask_a, mask_b, lane]) * mean
                                    found[1, first + lane, index, a, b] = excess * even_factor[lane]
    return found


@kernel
def _noise_factor(n_even: int, n_pairs: int) -> float:
    """What turns the even stretches' excess into a mean. Outages in step with the stretches would hide the noise."""
    balance = 4 * n_even * (n_pairs - n_even) / max(n_pairs, 1) ** 2
    if balance >= _LEAST_BALANCE:
        return 2 / n_pairs
    return 2 / n_pairs * np.sqrt(_LEAST_BALANCE / balance) if balance > 0 else np.nan


@kernel
def _fill_lane(rows: np.ndarray, edges: np.ndarray, lane: int, whole: np.ndarray, halves: np.ndarray) -> None:
    """Copy one series into its lane: whole, and cut into its even and its odd stretches."""
    n_all, at, ones = len(rows), 1, ~np.uint64(0)
    for word in range(rows.shape[1]):
        is_even = ones if at % 2 else np.uint64(0)
        while at < len(edges) - 1 and edges[at] < 64 * (word + 1):
            is_even ^= ones << np.uint64(edges[at] % 64)
            at += 1
        for row in range(n_all):
            whole[row, word, lane] = rows[row, word]
            halves[row, word, lane] = rows[row, word] & is_even
            if len(halves) > n_all:
                halves[n_all + row, word, lane] = rows[row, word] & ~is_even


@kernel
def _list_words(masks: np.ndarray, words: np.ndarray) -> int:
    """List the words in which any lane has a reading, and return their number."""
    count = 0
    for word in range(masks.shape[1]):
        seen = np.uint64(0)
        for row in range(len(masks)):
            for lane in range(N_LANES):
                seen |= masks[row, word, lane]
        words[count] = word
        count += seen != 0
    return count


@kernel
def _aligned(n_rows: int, n_words: int) -> np.ndarray:
    """Zeros whose vectors do not straddle cache lines."""
    size = n_rows * n_words * N_LANES
    spare = np.zeros(size + N_LANES, dtype=np.uint64)
    start = -np.int64(spare.ctypes.data) % 64 // 8
    return spare[start : start + size].reshape(n_rows, n_words, N_LANES)


@kernel
def _masks_differ(rows: np.ndarray, first_mask: int) -> bool:
    for row in range(first_mask + 1, len(rows)):
        for word in range(rows.shape[1]):
            if rows[row, word] != rows[first_mask, word]:
                return True
    return False


@kernel
def _count(rows: np.ndarray, row: int) -> int:
    total = 0
    for word in range(rows.shape[1]):
        total += popcount(rows[row, word])
    return total


@kernel
def _shift(rows: np.ndarray, lag: int, n_used: int, shifted: np.ndarray) -> None:
    """Move step t + lag of each row to step t."""
    source, target = rows.reshape(len(rows), -1), shifted.reshape(len(shifted), -1)
    skip, step = np.uint64(lag // 64 * N_LANES), np.uint64(N_LANES)
    down, up = np.uint64(lag % 64), np.uint64(63 - lag % 64)
    for row in range(n_used):
        for at in range(np.uint64(target.shape[1])):
            # Two steps up, because a shift by 64 is undefined.
            target[row, at] = (source[row, at + skip] >> down) | (
                source[row, at + skip + step] << up << np.uint64(1)
            )


@kernel
def _count_pairs(
    earlier: np.ndarray,
    later: np.ndarray,
    words: np.ndarray,
    n_used: int,
    is_symmetric: bool,
    counts: np.ndarray,
) -> None:
    """Count common bits in these words, two rows against two, so that each loaded word is used twice."""
    for a in range(0, n_used, 2):
        a2 = min(a + 1, n_used - 1)
        for b in range(a if is_symmetric else 0, n_used, 2):
            b2 = min(b + 1, n_used - 1)
            n11 = n12 = n21 = n22 = zeros()
            for word in words:
                x1, x2 = load(earlier, a, word), load(earlier, a2, word)
                y1, y2 = load(later, b, word), load(later, b2, word)
                n11, n12 = add_common_bits(n11, x1, y1), add_common_bits(n12, x1, y2)
                n21, n22 = add_common_bits(n21, x2, y1), add_common_bits(n22, x2, y2)
            store(counts, a, b, n11)
            store(counts, a, b2, n12)
            store(counts, a2, b, n21)
            store(counts, a2, b2, n22)
        for row in range(a, a2 + 1):
            for b in range(a if is_symmetric else 0):
                store(counts, row, b, load(counts, b, row))


def _plain_common_bits(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.bitwise_count(first[:, None] & second).sum(axis=2, dtype=np.int64)


@entry("uint64[2], uint64[2]", plain=_plain_common_bits, work=lambda first, second: len(first) * second.size)
def common_bits(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How many bits each row of the one shares with each row of the other."""
    counts = np.empty((len(first), len(second)), np.int64)
    for a in range(len(first)):
        for b in range(len(second)):
            total = 0
            for word in range(first.shape[1]):
                total += popcount(first[a, word] & second[b, word])
            counts[a, b] = total
    return counts


def _plain_stretch_edges(masks: np.ndarray, n_stretches: int) -> np.ndarray:
    seen = unpack(np.bitwise_or.reduce(masks, axis=1), 64 * masks.shape[2]).cumsum(axis=1, dtype=np.int64)
    before = -(-np.arange(n_stretches + 1) * seen[:, -1:] // n_stretches)
    end = (seen < seen[:, -1:]).sum(axis=1, keepdims=True) + (seen[:, -1:] > 0)
    return np.minimum((seen[:, None] <= before[..., None]).sum(axis=2), end)


@entry("uint64[3], int", plain=_plain_stretch_edges, work=lambda masks, count: 4 * masks[:, 0].size * count)
def stretch_edges(masks: np.ndarray, n_stretches: int) -> np.ndarray:
    """(series, stretch + 1): where each stretch begins, and the last ends. All hold as many steps with a reading."""
    n_series, n_variables, n_words = masks.shape
    edges, observed = np.empty((n_series, n_stretches + 1), np.int64), np.empty((1, n_words), np.uint64)
    one = np.uint64(1)
    for series in range(n_series):
        observed[:] = 0
        for variable in range(n_variables):
            for word in range(n_words):
                observed[0, word] |= masks[series, variable, word]
        total, word, seen, left = _count(observed, 0), 0, 0, observed[0, 0]
        for stretch in range(n_stretches + 1):
            before = -(-stretch * total // n_stretches)
            wanted = min(before, total - 1)
            while seen + popcount(left) <= wanted:
                seen, word = seen + popcount(left), word + 1
                left = observed[0, word]
            while seen < wanted:
                seen, left = seen + 1, left & (left - one)
            # The bits below the lowest that is set give its position.
            edges[series, stretch] = (
                64 * word + popcount(~left & (left - one)) + before - wanted if total else 0
            )
    return edges
