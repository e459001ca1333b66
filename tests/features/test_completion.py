"""Series that lack a variable."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score

import qcdstream as qs
from qcdstream.features.completion import N_AXES, PrincipalAxes, completed_scores
from tests.incidental import may_warn, undescribed
from tests.tolerances import OTHER_ROUTE, ROUNDING, assert_close

pytestmark = undescribed

USE_REST = {"missing_variables": "use_rest"}


def test_missing_features_take_what_the_others_predict():
    random = np.random.default_rng(0)
    rows = (random.normal(size=(200, 2)) @ random.normal(size=(2, 30))).astype(np.float32)
    axes, partial = PrincipalAxes.of(rows), np.where(np.arange(30) < 15, rows, np.nan)
    whole, seen = axes.project(rows).scores, axes.project(partial)
    completed = completed_scores([axes], [seen], np.diag(axes.variances[:N_AXES]))[:, 0]
    assert abs(completed - whole).max() < 0.01 * abs(whole).max() < 0.1 * abs(seen.scores - whole).max()


@pytest.fixture(scope="module")
def whole():
    return qs.simulate(1, n_per_cluster=25, length=400)


@pytest.fixture(scope="module")
def broken(whole):
    """In 30% of the series, the second variable is dead or stuck."""
    series, is_broken = whole.copy(), np.arange(len(whole)) % 10 < 3
    series[is_broken, :, 1] = np.nan
    series[0, :, 1] = 7
    return series.assign_coords(is_broken=("series", is_broken))


@pytest.mark.parametrize(
    "options",
    [
        {"views": "all"},
        USE_REST,
        USE_REST | {"method": "correlation"},
        USE_REST | {"method": "paper", "n_components": 3},
    ],
)
def test_they_join_their_kind_and_say_what_they_used(broken, options, tmp_path):
    placed_without = pytest.warns(qs.QcdstreamWarning, match=r"Placed 24 of 75 .*'x2' in 23.*'x2' in 1\b")
    with placed_without:
        result = qs.cluster(broken, n_clusters=3, n_init=12, output=tmp_path, **options)
    assert qs.metrics.adjusted_rand(result.truth, result.membership) == 1
    assert result.membership.max("cluster")[result.is_broken].min() > 0.7
    assert (result.qcd.to_frame().used_x2 == ~broken.is_broken.values).all()
    with placed_without:
        placed = qs.assign(tmp_path, broken)
    assert_close(placed.membership, result.membership, OTHER_ROUTE)
    assert placed.variable_used.equals(result.variable_used)


def test_it_changes_nothing_where_nothing_is_missing(whole):
    plain, allowing = (qs.cluster(whole, n_clusters=3, **options) for options in ({}, USE_REST))
    assert_close(allowing.membership, plain.membership, ROUNDING)
    assert (plain.format_version, allowing.format_version) == (1, 2)


def test_a_window_uses_the_variables_that_it_has(whole):
    result, series = qs.cluster(whole, n_clusters=3, views="all"), whole[::25].copy()
    series[0, 200:, 2] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match=r"Placed 1 of 6 windows"):
        tracked = qs.track(result, series, window=200, stride=200)
    assert tracked.variable_used[0].values.tolist() == [[True] * 3, [True, True, False]]
    assert (tracked.label == result.label[::25]).all()


def test_leaving_out_names_the_variables_and_the_option(broken):
    message = (
        r"out 24 of 75.*'x2' in 23 .too sparse.*'x2' in 1 .constant.* 24 of them.*use_rest.*--variables x1,x3"
    )
    with pytest.warns(qs.QcdstreamWarning, match=message):
        result = qs.cluster(broken, n_clusters=3)
    assert ((result.label < 0) == broken.is_broken).all()


def test_a_variable_that_no_series_has_is_named(whole):
    with pytest.warns(qs.QcdstreamWarning, match="Passed over .*'x3' in 75"):
        qs.cluster(whole.where(whole["variable"] != "x3"), n_clusters=3, views="all", n_init=4)
    lacking = np.arange(len(whole))[:, None, None] % 3 == np.arange(3)
    with pytest.raises(qs.QcdstreamError, match=r"Only 0 of 75 .*'x1' in 25.*with variables"):
        qs.cluster(whole.where(~lacking), n_clusters=3, views="all")
    with pytest.raises(qs.QcdstreamError, match="cannot take gaps"):
        qs.cluster(whole, method="wavelet", **USE_REST)


@may_warn("(Placed|Kept)")
def test_weather_stations_without_a_variable_do_not_gather(real_data):
    series = qs.open_series(real_data / "inmet_2020.nc", series="station").load()
    series = series[(series.notnull().mean("time") >= 0.5).all("variable")]
    before, is_out = qs.cluster(series, n_clusters=4, views="all", n_init=20), np.arange(len(series)) % 10 < 3
    series[is_out, :, 2] = np.nan
    after = qs.cluster(series, n_clusters=4, views="all", n_init=20)
    same = (before.membership.values.T @ after.membership.values).argmax(axis=1)
    assert adjusted_mutual_info_score(is_out, after.label) < 0.02
    assert (qs.assign(before, series).label == before.label)[is_out].mean() >= 0.8
    assert (same[before.label] == after.label)[is_out].mean() >= 0.8
