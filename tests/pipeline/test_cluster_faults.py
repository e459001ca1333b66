"""What `cluster` does of the networks that it was not made for."""

import numpy as np
import pytest

import qcdstream as qs
from tests.incidental import may_find_no_structure, undescribed
from tests.networks import meters, worst_f1

pytestmark = undescribed


@may_find_no_structure
def test_it_warns_of_a_small_kind_that_it_passed_over():
    with pytest.warns(qs.QcdstreamWarning, match="small kind of series, about 8%.*discover"):
        result = qs.cluster(meters([92, 8], days=14), views="all", n_clusters=2, n_init=5)
    assert worst_f1(result) < 0.5


def test_its_search_does_not_slice_a_large_kind():
    result = qs.cluster(meters([42, 18], days=14), views=["calendar", "comovement"], n_init=5)
    assert result.cluster_size.values.tolist() == [42, 18]


def test_it_warns_of_clusters_that_follow_the_season_of_recording():
    series = meters([24], days=28)
    is_early = (np.arange(24) < 12)[:, None, None]
    series = (series * np.where(is_early, 50, 1)).where(is_early == (np.arange(672) < 336)[:, None])
    with pytest.warns(qs.QcdstreamWarning, match="nearly separate times"):
        qs.cluster(series, views="level", n_clusters=2, min_coverage=0.2, n_init=5)


@pytest.mark.parametrize("options", [{"views": "all"}, {"missing_variables": "use_rest"}])
def test_it_goes_on_without_a_variable_that_few_series_have(options):
    series = qs.simulate(2, n_per_cluster=6)
    series[2:, :, 1] = np.nan
    with pytest.warns(qs.QcdstreamWarning) as told:
        result = qs.cluster(series, n_clusters=2, n_init=5, **options)
    assert "Passed over variables" in str(told[0].message)
    assert (result.n_used, result["variable"].values.tolist()) == (18, ["x1"])
    assert (qs.assign(result, series).label == result.label).all()


@may_find_no_structure
def test_views_without_lags_take_many_variables():
    series = np.random.default_rng(0).standard_normal((8, 200, 48))
    assert qs.cluster(series, views=["level", "shape"], n_clusters=2, n_init=2).n_used == 8
