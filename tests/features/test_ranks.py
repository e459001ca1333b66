import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qcdstream.features.indicators import indicator_rows, unpack
from qcdstream.features.preparation import Prepared
from qcdstream.features.ranks import values_at_ranks

SHAPES = {
    "normal": lambda x: x,
    "heavy tails": lambda x: x**9,
    "few values": np.round,
    "mostly off": lambda x: np.where(x > 1.8, x, 0),
    "constant": lambda x: 0 * x + 3,
    "ascending": np.sort,
    "a wide range": lambda x: np.sign(x) * 10 ** (12 * np.clip(x, -3, 3)),
    "nearly overflowing": lambda x: np.clip(x, -3, 3) * 1e38,
    "denormal": lambda x: x * 1e-42,
    "far from 0": lambda x: 1e6 + x,
}


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    shape=st.sampled_from(list(SHAPES)),
    length=st.sampled_from([1, 5, 33, 601, 9000]),
    gaps=st.sampled_from([0, 0.3, 0.98, 1]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 1000),
)
def test_the_values_at_ranks_are_those_of_a_sort(shape, length, gaps, dtype, seed):
    random = np.random.default_rng(seed)
    values = SHAPES[shape](random.standard_normal((2, 2, length))).astype(dtype)
    values[random.random(values.shape) < gaps] = np.nan
    prepared = Prepared.of(values, np.zeros((2, 2), bool), np.zeros((2, 2)))
    ranks = (np.array([0, 1, *random.random(5)]) * np.maximum(prepared.observed[..., None] - 1, 0)).astype(
        int
    )
    np.testing.assert_array_equal(
        prepared.at_ranks(ranks), np.take_along_axis(np.sort(values), ranks, axis=2)
    )

    rows, edges = values.reshape(4, length), np.sort(random.integers(0, length + 2, (4, 7)))
    is_odd = np.array([np.searchsorted(each[1:-1], np.arange(length), "right") % 2 == 1 for each in edges])
    edges[:, 0], edges[:, -1] = 0, length + 1
    spans = np.sort(np.stack([rows, np.where(is_odd, np.nan, rows), np.where(is_odd, rows, np.nan)], axis=1))
    ranks = (
        np.ceil(np.array([1, *random.random(5)]) * (spans == spans).sum(axis=2, keepdims=True)).astype(int)
        - 1
    )
    np.testing.assert_array_equal(
        values_at_ranks(rows, ranks, edges), np.take_along_axis(spans, ranks, axis=2)
    )


def test_ties_that_reach_on_to_lower_values_are_followed():
    # Within 1.5 of each other: 10 and 11, and 11 and 12. The median is 12, whose ties begin at 11.
    values = np.array([[[0.0] * 3 + [10] * 2 + [11] + [12] * 10]])
    rows = indicator_rows(Prepared.of(values, np.zeros((1, 1), bool), np.full((1, 1), 1.5)), [0.5])
    assert unpack(rows, 16)[0, 0].tolist() == [1] * 6 + [0] * 10
