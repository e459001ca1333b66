import json
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn import metrics as crisp

from qcdstream import QcdstreamError, metrics
from tests.tolerances import assert_close

FUZZY = [
    metrics.fuzzy_rand,
    metrics.fuzzy_adjusted_rand,
    metrics.fuzzy_jaccard,
    metrics.fuzzy_fowlkes_mallows,
]


def by_definition(truth, membership):
    i, j = np.triu_indices(len(truth), 1)
    both = np.minimum(membership[i, :, None], membership[j, None, :])
    diagonal = np.eye(membership.shape[1], dtype=bool)
    together, apart = both[:, diagonal].max(axis=1), both[:, ~diagonal].max(axis=1)
    same = truth[i] == truth[j]
    a, b, c, d = together[same].sum(), apart[same].sum(), together[~same].sum(), apart[~same].sum()
    total = a + b + c + d
    chance = (a + b) * (a + c) / total
    adjusted = (a - chance) / ((2 * a + b + c) / 2 - chance)
    return [(a + d) / total, adjusted, a / (a + b + c), a / np.sqrt((a + b) * (a + c))]


@pytest.fixture
def labelled():
    rng = np.random.default_rng(0)
    ids = [f"s{i}" for i in range(40)]
    membership = rng.dirichlet([0.5] * 3, 40)
    truth = pd.Series(np.array(["a", "b", "c"])[(membership + 0.4 * rng.random((40, 3))).argmax(axis=1)], ids)
    return truth, xr.DataArray(membership, {"series": ids}, ("series", "cluster"))


@pytest.mark.parametrize("name", ["fuzzy_rand", "fuzzy_adjusted_rand", "fuzzy_jaccard"])
def test_indices_match_fclust(reference, name):
    case = json.loads((reference / "cmeans.json").read_text())
    assert getattr(metrics, name)(case["truth"], case["membership"]) == pytest.approx(case[name], abs=1e-9)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    ("n_series", "n_clusters"), [(6, 5), (150, 2), (150, 3), (200, 7), (60, 12), (40, 70)]
)
def test_indices_equal_the_pairwise_definition(n_series, n_clusters, ties):
    rng = np.random.default_rng(n_clusters)
    membership = rng.dirichlet([0.6] * n_clusters, n_series)
    if ties:
        membership = membership.round(1)
    truth = rng.integers(3, size=n_series)
    found = [index(truth, membership) for index in FUZZY]
    np.testing.assert_allclose(found, by_definition(truth, membership), atol=1e-12)


def test_crisp_memberships_give_the_ordinary_indices():
    truth, labels = np.random.default_rng(1).integers(4, size=(2, 300))
    labels[:150] = truth[:150]
    membership = np.eye(4)[labels]
    expected = crisp.adjusted_rand_score(truth, labels)
    assert metrics.fuzzy_adjusted_rand(truth, membership) == pytest.approx(expected)
    assert metrics.adjusted_rand(truth, 0.6 * membership + 0.1) == pytest.approx(expected)
    assert metrics.fuzzy_fowlkes_mallows(truth, membership) == pytest.approx(
        crisp.fowlkes_mallows_score(truth, labels)
    )


@pytest.mark.parametrize("truth", [[0, 0, 0], [0, 1, 2], [0, 1, 1]])
def test_the_true_partition_scores_one(truth):
    assert_close([index(truth, np.eye(3)[truth]) for index in [*FUZZY, metrics.adjusted_rand]], 1)


def test_memory_follows_the_memberships_and_not_the_pairs():
    truth = np.arange(200_000) % 4
    membership = 0.6 * np.eye(4)[truth] + 0.1
    metrics.fuzzy_rand(truth[:100], membership[:100])  # compile first
    tracemalloc.start()
    found = metrics.fuzzy_rand(truth, membership)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(0.7 / 0.8)
    assert peak < 6 * membership.nbytes


def test_all_containers_agree_and_ids_decide_the_order(labelled):
    truth, membership = labelled
    expected = metrics.fuzzy_adjusted_rand(truth.to_numpy(), membership.values)
    for pair in [
        (truth[::-1], membership),
        (truth.astype("category"), membership.to_pandas()[::-1]),
        (truth.rename_axis("station").to_xarray()[::-1], membership.T.chunk(series=7)),
        (truth.tolist(), da.from_array(membership.values, chunks=9)),
        (dd.from_pandas(truth, 2), membership),
    ]:
        assert metrics.fuzzy_adjusted_rand(*pair) == pytest.approx(expected)


def test_series_without_memberships_or_a_label_are_skipped(labelled):
    truth, membership = labelled
    expected = metrics.fuzzy_adjusted_rand(truth[5:], membership[5:])
    assert metrics.fuzzy_adjusted_rand(truth[5:], membership) == pytest.approx(expected)
    membership[:3], truth.iloc[3:5] = np.nan, None
    assert metrics.fuzzy_adjusted_rand(truth, membership) == pytest.approx(expected)
    assert metrics.fuzzy_adjusted_rand(truth.tolist(), membership) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("truth", "membership", "message"),
    [
        ([0, 1, 1], np.eye(2), "3 true labels but 2 rows"),
        ([0, 1], [0, 1], "must be a matrix"),
        (np.eye(2), np.eye(2), "one label per series"),
        ([0, 1], [["a", "b"], ["c", "d"]], "matrix of numbers"),
        ([0, 1], [[1, 0], [2, -1]], "Row 1"),
        ([0, 1], [[1, np.nan], [0, 1]], "Row 0"),
        ([0, None], np.eye(2), "at least 2 series"),
        ([0, 1], xr.Dataset(), "result.membership"),
        (pd.Series([0, 1]), pd.DataFrame(np.eye(2), ["a", "b"]), "different series"),
        (pd.Series([0, 1], ["a", "a"]), pd.DataFrame(np.eye(2), ["a", "b"]), "'a' appears twice"),
    ],
)
def test_bad_input_is_explained(truth, membership, message):
    with pytest.raises(QcdstreamError, match=message):
        metrics.fuzzy_adjusted_rand(truth, membership)
