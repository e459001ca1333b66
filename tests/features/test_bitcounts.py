"""The packed kernels against plain statements of their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata

from qcdstream.features import lagged
from qcdstream.features.bitcounts import LEAST_EVIDENCE
from qcdstream.features.indicators import indicator_rows, unpack
from qcdstream.features.preparation import prepare

seeded = settings(derandomize=True, deadline=None, max_examples=120, database=None)


@st.composite
def cases(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    length = draw(st.sampled_from([17, 63, 64, 65, 100, 128, 129, 200, 700]))
    values = random.standard_normal((length, draw(st.integers(1, 3)))).cumsum(axis=0)
    if coarseness := draw(st.sampled_from([0, 0.5, 5])):
        values = np.round(values / coarseness)
    gaps = random.random(values.shape) < draw(st.sampled_from([0, 0.1, 0.6]))
    gaps[: draw(st.integers(0, length // 2)), 0] = True
    gaps = np.broadcast_to(gaps[:, :1], gaps.shape).copy() if draw(st.booleans()) else gaps
    gaps[-1] = False
    values = np.where(gaps, np.nan, values).astype(draw(st.sampled_from([np.float32, np.float64])))
    levels = draw(st.lists(st.integers(1, 99), min_size=1, max_size=4, unique=True))
    lags = draw(st.lists(st.integers(0, length - 1), min_size=1, max_size=4))
    return values, [level / 100 for level in levels], np.array([0, 64, *lags])


def plain_indicators(values, levels):
    shares = rankdata(values.astype(float), axis=0, nan_policy="omit") / np.isfinite(values).sum(axis=0)
    return np.array(
        [np.where(np.isnan(share), np.nan, share <= level) for share in shares.T for level in levels]
    )


def plain_products(values, levels, lag):
    rows = plain_indicators(values, levels)
    rows -= np.nanmean(rows, axis=1, keepdims=True)
    return rows[:, None, : max(len(values) - lag, 0)] * rows[None, :, lag:]


def observed_mean(products):
    return np.ma.masked_invalid(products).mean(axis=-1).filled(np.nan)


@seeded
@given(cases())
def test_indicators_follow_midranks(case):
    values, levels, _ = case
    flags = unpack(indicator_rows(prepare(values[None]), levels)[0], len(values))
    np.testing.assert_array_equal(flags[: -values.shape[1]], plain_indicators(values, levels) == 1)
    np.testing.assert_array_equal(flags[-values.shape[1] :], np.isfinite(values).T)


@seeded
@given(cases())
def test_covariances_and_their_noise_follow_the_definition(case):
    values, levels, lags = case
    signal, noise = lagged.with_noise(indicator_rows(prepare(values[None]), levels), values.shape[1], lags)
    seen = np.isfinite(values).any(axis=1)
    signs = np.where((np.cumsum(seen) - 1) * 16 // seen.sum() % 2, -1, 1)
    for index, lag in enumerate(lags):
        products = plain_products(values, levels, lag)
        n_pairs, observed = (
            np.isfinite(products).sum(axis=2),
            np.isfinite(values).sum(axis=0).repeat(len(levels)),
        )
        by_chance = np.outer(observed, observed) / (-(-len(values) // 64) * 64)
        expected = np.where(n_pairs >= LEAST_EVIDENCE * by_chance, observed_mean(products), np.nan)
        np.testing.assert_allclose(signal[0, index], expected, atol=1e-7)
        signed = (products - expected[..., None]) * signs[: products.shape[-1]]
        balance = 1 - observed_mean(0 * products + signs[: products.shape[-1]]) ** 2
        made_up = observed_mean(signed) / np.sqrt(np.where(balance > 0, np.minimum(balance / 0.4, 1), np.nan))
        np.testing.assert_allclose(noise[0, index], made_up, atol=3e-6)


@pytest.mark.parametrize("length", [16, 49, 100, 187])
def test_a_level_that_equals_a_rank_includes_it(length):
    levels = [rank / length for rank in range(1, length)]
    flags = unpack(indicator_rows(prepare(np.arange(length, dtype=float)[None, :, None]), levels)[0], length)
    assert flags[:-1].sum(axis=1).tolist() == list(range(1, length))
