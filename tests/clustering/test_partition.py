import itertools
import json

import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import qcdstream as qs
from qcdstream.clustering.medoids import find_medoids
from qcdstream.clustering.partition import Partition, Points, Rule
from qcdstream.clustering.search import validity
from qcdstream.execution.runner import Runner
from qcdstream.pipeline import fuzzy_partition
from tests.tolerances import assert_close

CENTERS = np.array([[0, 0], [6, 0], [0, 8.0]])


def blobs(sizes, seed=0):
    return CENTERS.repeat(sizes, axis=0) + np.random.default_rng(seed).standard_normal((sum(sizes), 2))


def plain_memberships(squares, fuzziness):
    weights = np.maximum(squares, 1e-100) ** (-1 / (fuzziness - 1))
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(3))
def test_cmeans_matches_e1071(reference, seed):
    case = json.loads((reference / "cmeans.json").read_text())
    found = qs.fuzzy_partition(case["points"], n_clusters=3, fuzziness=case["fuzziness"], seed=seed)
    order = cdist(case["centers"], found.center).argmin(axis=1)
    np.testing.assert_allclose(found.center[order], case["centers"], atol=1e-6)
    np.testing.assert_allclose(found.membership[:, order], case["membership"], atol=1e-6)
    assert qs.metrics.fuzzy_adjusted_rand(case["truth"], found.membership) == pytest.approx(
        case["fuzzy_adjusted_rand"], abs=1e-6
    )


def test_cmedoids_finds_the_best_of_all_triples():
    points = blobs([6, 5, 4])
    squares = cdist(points, points, "sqeuclidean")

    def objective(triple):
        return np.sum(plain_memberships(squares[:, triple], 2) ** 2 * squares[:, triple])

    found = qs.fuzzy_partition(points, n_clusters=3, algorithm="cmedoids")
    assert tuple(found.medoid.values) == min(itertools.combinations(range(15), 3), key=objective)
    assert_close(found.membership[found.medoid.values], np.eye(3))


@pytest.mark.parametrize("robust", ["none", "noise", "trimmed", "metric"])
@pytest.mark.parametrize("algorithm", ["cmeans", "cmedoids"])
def test_blocks_and_a_sample_reach_a_fixed_point_of_all_the_points(monkeypatch, algorithm, robust):
    monkeypatch.setattr(fuzzy_partition, "POINTS_PER_BLOCK", 2800)
    points = blobs([2000, 4000, 3000])  # the sample holds 5,000
    found = qs.fuzzy_partition(
        da.from_array(points, (1333, 1)),
        n_clusters=3,
        fuzziness=1.7,
        algorithm=algorithm,
        robust=robust,
        n_init=8,
    )
    rule = Rule(**json.loads(found.attrs["rule"]))
    squares = cdist(points, found.center, "sqeuclidean")
    costs = 1 - np.exp(-rule.beta * squares) if robust == "metric" else squares
    np.testing.assert_allclose(found.membership, plain_memberships(costs, 1.7), atol=1e-9)
    shares = plain_memberships(np.column_stack([costs, np.full(len(points), rule.noise)]), 1.7)
    weights = shares[:, :3] ** 1.7 * np.exp(-rule.beta * squares)
    if robust == "noise":
        np.testing.assert_allclose(found.noise_membership, shares[:, 3], atol=1e-9)
    if robust == "trimmed":
        weights[found.trimmed.values] = 0
        assert found.trimmed.mean() == pytest.approx(0.1, abs=0.04)
    means = weights.T @ points / weights.sum(axis=0)[:, None]
    expected = means if algorithm == "cmeans" else points[cdist(means, points).argmin(axis=1)]
    np.testing.assert_allclose(found.center, expected, atol=1e-6)
    np.testing.assert_array_equal(found.medoid, cdist(found.center, points).argmin(axis=1))
    assert cdist(found.center, CENTERS).argmin(axis=1).tolist() == [1, 2, 0]  # largest first


@pytest.mark.parametrize("robust", ["noise", "trimmed", "metric"])
@pytest.mark.parametrize("algorithm", ["cmeans", "cmedoids"])
def test_outliers_do_not_move_robust_centres(algorithm, robust):
    points = np.vstack([blobs([40, 40, 40]), 80 + blobs([6, 0, 0])])
    plain, found = (
        qs.fuzzy_partition(points, n_clusters=3, algorithm=algorithm, robust=way) for way in (None, robust)
    )
    assert plain.center.max() > 70
    assert cdist(CENTERS, found.center).min(axis=1).max() < 0.8
    assert set(np.argsort(found.outlier_score.values)[-6:]) == set(range(120, 126))


def test_fuzziness_near_one_cannot_overflow():
    found = qs.fuzzy_partition(blobs([9, 8, 7]) * 1e-6, n_clusters=3, fuzziness=1.0001)
    np.testing.assert_allclose(found.membership, np.eye(3).repeat([9, 8, 7], axis=0))


def test_a_point_on_several_centres_belongs_to_them_equally():
    partition = Partition(np.array([[1.0], [1.0], [5.0]]), Rule(40.0))
    assert_close(partition.memberships(Points.of(np.array([[1.0], [5.0]]))), [[0.5, 0.5, 0], [0, 0, 1]])


def test_medoids_are_distinct_across_blocks():
    blocks = [Points.of(np.array(values)[:, None]) for values in ([9.0, 8, 7], [0.0, 6, 5], [4.0, 1])]
    found = find_medoids(Runner(), blocks, np.array([[0.1], [0.0]]), np.ones(2), np.inf)
    assert found.positions.tolist() == [7, 3]


def test_validity_indices_follow_their_formulas():
    points = blobs([5, 5, 5])
    squares, between = cdist(points, CENTERS, "sqeuclidean"), cdist(CENTERS, CENTERS, "sqeuclidean")
    shares = plain_memberships(squares, 1.5)
    compact = shares**2 * squares
    expected = [
        compact.sum() / (15 * 36),
        (compact.sum() + np.sum((CENTERS - points.mean(axis=0)) ** 2) / 3) / 36,
        (compact.sum() + between.sum() / 6) / (36 + 1 / 3),
        sum(compact[:, c].sum() / (shares[:, c].sum() * between[c].sum()) for c in range(3)),
    ]
    np.testing.assert_allclose(validity(Points.of(points), [Partition(CENTERS, Rule(1.5))])[0], expected)


def test_a_search_keeps_its_table():
    found = qs.fuzzy_partition(blobs([30, 30, 30]), n_clusters="2-5", fuzziness=[1.5, 2])
    assert found.n_clusters == 3
    assert found.validity.shape == (4, 2, 4)
    assert (
        found.validity_mean.sel(candidate_clusters=3, candidate_fuzziness=found.fuzziness)
        == found.validity_mean.min()
    )


def test_flat_memberships_and_unfinished_fits_are_reported():
    with pytest.warns(qs.QcdstreamWarning, match="collapsed towards 1/3.*fuzziness below 2"):
        qs.fuzzy_partition(np.random.default_rng(0).standard_normal((200, 50)), n_clusters=3)
    with pytest.warns(qs.QcdstreamWarning, match="did not converge in 2 iterations.*max_iter"):
        assert not qs.fuzzy_partition(blobs([9, 9, 9]), n_clusters=3, max_iter=2).converged


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 1], [2, np.nan], [3, 3]], "row 1 has nan in column 1"),
        ([1, 2, 3], r"shape \(3,\)"),
        ([["a", "b"]], "real numbers"),
        ([[0, 1]], "at least 2 points"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.fuzzy_partition(points, n_clusters=2)
