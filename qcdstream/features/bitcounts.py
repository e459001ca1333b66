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
from qcdstream.jit import entry, kernel

N_LANES = 8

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
    rows: np.ndarray, n_variables: int, lags: np.ndarray, window: np.ndarray, least_evidence: float
) -> tuple[np.ndarray, np.ndarray]:
    n_series, n_all, n_words = rows.shape
    n_rows = n_all - n_variables
    flags, earlier = unpack(rows, 64 * n_words), rows & window[:, None]
    counts = np.empty((n_series, len(lags), n_all, n_all))
    for index, lag in enumerate(lags):
        later = pack(flags[..., lag:])
        for row in range(n_all):
            common = earlier[:, row, None, : later.shape[2]] & later
            counts[:, index, row] = np.bitwise_count(common).sum(axis=2)

    a, b = np.ogrid[:n_rows, :n_rows]
    mask_a, mask_b = (n_rows + row // (n_rows // n_variables) for row in (a, b))
    ones = np.bitwise_count(rows).sum(axis=2)[:, None]
    mean_a, mean_b = ones[..., a] / ones[..., mask_a], ones[..., b] / ones[..., mask_b]
    total = counts[..., a, b] - mean_b * counts[..., a, mask_b] - mean_a * counts[..., mask_a, b]
    n_pairs = counts[..., mask_a, mask_b]
    is_enough = n_pairs >= least_evidence / (64 * n_words) * ones[..., mask_a] * ones[..., mask_b]
    covariances = np.where(is_enough, total / n_pairs + mean_a * mean_b, np.nan)
    return covariances.astype(np.float32, order="C"), counts[..., n_rows:, n_rows:].astype(np.float32)


@entry(
    "uint64[3], int, int64[1], uint64[2], float",
    plain=_plain_lagged_covariances,
    work=lambda rows, _, lags, *rest: rows.size * rows.shape[1] * len(lags) / 64,
)
def lagged_covariances(
    rows: np.ndarray, n_variables: int, lags: np.ndarray, window: np.ndarray, least_evidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Covariances (series, lag, a, b) of row a at step t with row b at step t + lag.

    Rows are centred on their observed means. Each covariance is a mean over the steps t at which both values
    are observed and the series' packed `window` is set. It is NaN where there are none, or under the
    share `least_evidence` of what gaps at random would leave. Also returns the numbers of those steps, as
    (series, lag, variable, variable).
    """
    n_series, n_all, n_words = rows.shape
    n_rows = n_all - n_variables
    n_levels = n_rows // n_variables
    covariances = np.empty((n_series, len(lags), n_rows, n_rows), dtype=np.float32)
    pairs = np.empty((n_series, len(lags), n_variables, n_variables), dtype=np.float32)
    # The zero words after each row are what a shift brings in.
    whole = _aligned(n_all, n_words + lags.max() // 64 + 1)
    earlier, later, counts = _aligned(n_all, n_words), _aligned(n_all, n_words), _aligned(n_all, n_all)
    means, observed = np.empty((N_LANES, n_rows)), np.empty((N_LANES, n_variables))
    least_share = least_evidence / (64 * n_words)
    for first in range(0, n_series, N_LANES):
        n_lanes = min(N_LANES, n_series - first)
        mask_step = 0  # where all variables have the same gaps, or none, one mask row serves them all
        for lane in range(n_lanes):
            own = rows[first + lane]
            mask_step |= _masks_differ(own, n_rows)
            for variable in range(n_variables):
                observed[lane, variable] = _count(own, n_rows + variable)
            for row in range(n_rows):
                means[lane, row] = _count(own, row) / observed[lane, row // n_levels]
            for row in range(n_all):
                for word in range(n_words):
                    whole[row, word, lane] = own[row, word]
                    earlier[row, word, lane] = own[row, word] & window[first + lane, word]
        n_used = n_all if mask_step else n_rows + 1
        for index, lag in enumerate(lags):
            _shift(whole, lag, n_used, later)
            _count_pairs(earlier, later, n_used, counts)
            for lane in range(n_lanes):
                for one in range(n_variables):
                    for other in range(n_variables):
                        mask_a, mask_b = n_rows + one * mask_step, n_rows + other * mask_step
                        n_pairs = pairs[first + lane, index, one, other] = counts[mask_a, mask_b, lane]
                        is_enough = n_pairs >= least_share * observed[lane, one] * observed[lane, other]
                        per_pair = 1 / n_pairs if is_enough else np.nan
                        for a in range(one * n_levels, (one + 1) * n_levels):
                            for b in range(other * n_levels, (other + 1) * n_levels):
                                mean_a, mean_b = means[lane, a], means[lane, b]
                                total = (
                                    counts[a, b, lane]
                                    - mean_b * counts[a, mask_b, lane]
                                    - mean_a * counts[mask_a, b, lane]
                                )
                                covariances[first + lane, index, a, b] = total * per_pair + mean_a * mean_b
    return covariances, pairs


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
def _count_pairs(earlier: np.ndarray, later: np.ndarray, n_used: int, counts: np.ndarray) -> None:
    """Count common bits, two rows against two, so that each loaded word is used twice."""
    for a in range(0, n_used, 2):
        a2 = min(a + 1, n_used - 1)
        for b in range(0, n_used, 2):
            b2 = min(b + 1, n_used - 1)
            n11 = n12 = n21 = n22 = zeros()
            for word in range(earlier.shape[1]):
                x1, x2 = load(earlier, a, word), load(earlier, a2, word)
                y1, y2 = load(later, b, word), load(later, b2, word)
                n11, n12 = add_common_bits(n11, x1, y1), add_common_bits(n12, x1, y2)
                n21, n22 = add_common_bits(n21, x2, y1), add_common_bits(n22, x2, y2)
            store(counts, a, b, n11)
            store(counts, a, b2, n12)
            store(counts, a2, b, n21)
            store(counts, a2, b2, n22)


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


def _plain_alternate_stretches(rows: np.ndarray, n_variables: int, n_stretches: int) -> np.ndarray:
    observed = np.bitwise_or.reduce(rows[:, -n_variables:], axis=1)
    seen = unpack(observed, 64 * rows.shape[2]).cumsum(axis=1, dtype=np.int64)
    stretches = (seen - 1) * n_stretches // np.maximum(seen[:, -1:], 1)
    return observed & pack(stretches % 2 == 0)


@entry("uint64[3], int, int", plain=_plain_alternate_stretches, work=lambda rows, *rest: 64 * rows[:, 0].size)
def alternate_stretches(rows: np.ndarray, n_variables: int, n_stretches: int) -> np.ndarray:
    """For each series, a packed window that covers every other stretch of the steps with an observation."""
    n_series, n_all, n_words = rows.shape
    window = np.zeros((n_series, n_words), dtype=np.uint64)
    observed = np.empty((1, n_words), dtype=np.uint64)
    for series in range(n_series):
        for word in range(n_words):
            observed[0, word] = 0
            for mask in range(n_all - n_variables, n_all):
                observed[0, word] |= rows[series, mask, word]
        total, seen = _count(observed, 0), 0
        for word in range(n_words):
            left = observed[0, word]
            while left:
                stretch = seen * n_stretches // total
                # Most words lie within one stretch, and are taken whole.
                whole = (seen + popcount(left) - 1) * n_stretches // total == stretch
                taken = left if whole else left & ~(left - np.uint64(1))
                if stretch % 2 == 0:
                    window[series, word] |= taken
                seen += popcount(taken)
                left ^= taken
    return window
