import importlib
import pickle
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import qcdstream as qs
from qcdstream.estimators import FuzzyCMeans, FuzzyCMedoids, QCDTransformer
from tests.incidental import may_leave_out
from tests.tolerances import REFIT, SINGLE_PRECISION, assert_close

CLUSTERERS = pytest.mark.parametrize(
    ("clusterer", "algorithm"), [(FuzzyCMeans, "cmeans"), (FuzzyCMedoids, "cmedoids")]
)


@pytest.fixture(scope="module")
def series():
    return qs.simulate(1, n_per_cluster=10, length=400)


@pytest.fixture(scope="module")
def points():
    return np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[0, 0], [8, 0], [4, 7]], 20, axis=0)


@pytest.mark.parametrize("clusterer", [FuzzyCMeans, FuzzyCMedoids])
def test_scikit_learn_accepts_the_clusterers(clusterer):
    checks = check_estimator(clusterer(n_clusters=2, n_init=3), on_skip=None)
    assert sum(check["status"] == "passed" for check in checks) > 40


@CLUSTERERS
@pytest.mark.parametrize("robust", ["none", "noise"])
def test_clusterers_match_fuzzy_partition(points, clusterer, algorithm, robust):
    options = {"n_clusters": [2, 3, 4], "fuzziness": 1.7, "robust": robust, "n_init": 5}
    fitted = clusterer(random_state=3, **options).fit(points)
    expected = qs.fuzzy_partition(points, algorithm=algorithm, seed=3, **options)
    assert_close(fitted.cluster_centers_, expected.center)
    np.testing.assert_array_equal(fitted.medoid_indices_, expected.medoid)
    np.testing.assert_allclose(fitted.predict_proba(points[::7]), expected.membership[::7])
    assert_close(fitted.objective_, expected.objective)
    assert fitted.n_iter_ == expected.iterations


def test_one_cluster_is_the_mean_or_the_row_nearest_to_it():
    rows = [[0], [1], [8]]
    assert_close(FuzzyCMeans(n_clusters=1).fit(rows).cluster_centers_, [[3]])
    assert FuzzyCMedoids(n_clusters=1).fit(rows).cluster_centers_.tolist() == [[1]]


@CLUSTERERS
def test_a_pipeline_is_cluster_followed_by_assign(series, clusterer, algorithm):
    pipeline = make_pipeline(QCDTransformer(), clusterer(n_clusters=3)).fit(series[::2])
    pipeline = pickle.loads(pickle.dumps(pipeline))
    expected = qs.assign(qs.cluster(series[::2], n_clusters=3, algorithm=algorithm), series[1::2])
    assert_close(pipeline.predict_proba(series[1::2]), expected.membership, REFIT)
    assert adjusted_rand_score(series.truth[1::2], pipeline.predict(series[1::2])) == pytest.approx(1)


@pytest.mark.parametrize("options", [{"method": "paper", "n_components": 12}, {"differencing": "difference"}])
def test_fit_transform_is_fit_then_transform(series, options):
    transformer = clone(QCDTransformer(**options))
    scores = transformer.fit_transform(series.values)
    assert_close(transformer.transform(series.values), scores, SINGLE_PRECISION)
    assert len(transformer.get_feature_names_out()) == scores.shape[1] == options.get("n_components", 2)


def test_scores_feed_a_classifier_under_cross_validation(series):
    pipeline = make_pipeline(QCDTransformer().set_output(transform="pandas"), LogisticRegression())
    assert cross_val_score(pipeline, series.values, series.truth.values, cv=2).min() == pytest.approx(1)


@may_leave_out
def test_a_series_without_scores_is_named(series):
    with pytest.raises(qs.QcdstreamError, match=r"1 of 30 series.*'s04' \(constant\)"):
        QCDTransformer().fit_transform(series.where(series.series != "s04", 1))


def test_misuse_is_explained(series, points):
    with pytest.raises(NotFittedError):
        QCDTransformer().transform(series)
    with pytest.raises(qs.QcdstreamError, match="fuzziness must be greater than 1") as caught:
        FuzzyCMeans(fuzziness=1).fit(points)
    assert isinstance(caught.value, ValueError)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "qcdstream.estimators")
    with pytest.raises(qs.QcdstreamError, match=r"pip install .*\[sklearn\]"):
        importlib.import_module("qcdstream.estimators")
