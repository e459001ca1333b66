"""Views as users meet them: through `cluster`, `assign`, `track` and the command."""

import json

import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score

import qcdstream as qs
from tests.incidental import may_leave_out, may_warn, undescribed, undiagnosed
from tests.tolerances import OTHER_ROUTE, REFIT, assert_close

pytestmark = undescribed

BUT_LEVEL = ["dynamics", "changes", "roughness", "shape", "calendar", "comovement"]


def agreement(placed):
    return qs.metrics.adjusted_rand(placed.truth[placed.truth >= 0], placed.membership)


@pytest.fixture(scope="module")
def network():
    series = qs.simulate("sensors", n_per_cluster=10, length=960, seed=1)
    return series[series.notnull().mean(["time", "variable"]) > 0.5]


@pytest.fixture(scope="module")
def joined(network):
    return qs.cluster(network, n_clusters=3, views="all")


def test_kinds_are_found_and_sensors_between_them_stay_there(joined):
    largest = joined.membership.max("cluster")
    assert agreement(joined) == 1
    assert largest[joined.truth >= 0].min() > 0.9
    assert largest[joined.truth < 0].mean() < 0.75
    assert (joined.fuzziness, joined.format_version, joined.sizes["view"]) == (1.5, 2, 7)
    assert_close(joined.view_share.sum(), 1)


@pytest.mark.parametrize("scenario", [1, 2, 3])
@pytest.mark.parametrize(("n_per_cluster", "n_draws"), [(5, 6), (50, 1)])
@undiagnosed
def test_views_of_noise_do_no_harm(scenario, n_per_cluster, n_draws):
    draws = [qs.simulate(scenario, n_per_cluster=n_per_cluster, seed=seed) for seed in range(n_draws)]
    default, views = (
        np.mean([agreement(qs.cluster(series, n_clusters=3, n_init=12, views=views)) for series in draws])
        for views in (None, "all")
    )
    assert views >= default - 0.03


def test_units_matter_only_to_level(network, joined):
    random, shape = np.random.default_rng(0), (len(network), 1, 3)
    rounded = network.round()  # ties must survive too
    rescaled = rounded * random.lognormal(0, 2, shape) + random.normal(0, 100, shape)
    before, after = (qs.cluster(series, n_clusters=3, views=BUT_LEVEL) for series in (rounded, rescaled))
    assert_close(after.membership, before.membership, OTHER_ROUTE)
    assert abs(qs.assign(joined, rescaled).membership - joined.membership).max() > 0.01


@may_leave_out
@pytest.mark.parametrize("view", ["calendar", "comovement"])
def test_a_spread_of_calibrations_does_not_drown_real_groups(view):
    series = qs.simulate("sensors", planted=view, n_per_cluster=25)
    series = series * np.random.default_rng(0).lognormal(0, 0.25, (len(series), 1, 3))
    assert agreement(qs.cluster(series, n_clusters=3, views="all", n_init=16)) > 0.9


@pytest.mark.parametrize("factor", [1e-200, 1e150])
def test_no_size_of_reading_overflows(network, joined, factor):
    assert_close(
        qs.cluster(network * factor, n_clusters=3, views="all").membership, joined.membership, OTHER_ROUTE
    )


def test_blocks_and_order_change_nothing(network, joined):
    shuffled = network[np.random.default_rng(0).permutation(len(network))].chunk(series=7, time=300)
    again = qs.cluster(shuffled, n_clusters=3, views="all", block_size=11)
    assert_close(again.membership.sel(series=joined.series), joined.membership, OTHER_ROUTE)


@pytest.mark.parametrize(
    "blanked", [np.arange(960) >= 580, np.arange(960) % 24 >= 16], ids=["short", "nights"]
)
def test_clusters_do_not_follow_the_gaps(network, blanked):
    series, has_gaps = network.copy(), np.arange(len(network)) % 2 == 0
    series.values[np.ix_(has_gaps, blanked)] = np.nan
    result = qs.cluster(series, n_clusters=3, views="all", min_coverage=0.3)
    assert agreement(result) == 1
    assert adjusted_mutual_info_score(has_gaps, result.label) < 0.02


def test_a_stored_result_repeats_its_fit_however_it_is_sorted(network, joined, tmp_path):
    stored = qs.cluster(network, n_clusters=3, views="all", output=tmp_path)
    placed = qs.assign(
        stored.sortby(["view", "variable"], ascending=False).transpose(), network, block_size=9
    )
    for name in ("membership", "outlier_score"):
        assert_close(placed[name], joined[name], OTHER_ROUTE)
    assert qs.cluster(network, n_clusters=3, views="all", output=tmp_path).run == stored.run


def test_blocks_are_not_reused_at_other_times(network, tmp_path):
    network = network[..., :1]
    options = {"n_clusters": 3, "views": "calendar"}
    first = qs.cluster(network, output=tmp_path, **options)
    later = network.assign_coords(time=network.time + np.timedelta64(30, "h"))
    second = qs.cluster(later, output=tmp_path, **options)
    assert_close(second.score, qs.cluster(later, **options).score, REFIT)
    assert abs(second.score - first.score).max() > 0.01


@may_leave_out
def test_another_period_is_placed_by_the_views_that_carry_over(network, joined):
    later = qs.simulate("sensors", n_per_cluster=8, length=500, seed=9)
    later = later.assign_coords(time=later.time + np.timedelta64(364, "D"))
    numbers = joined.label[joined.truth >= 0].groupby("truth").median().values
    for series in (later, later.drop_vars("time")):
        placed = qs.assign(joined, series)
        sound = (placed.truth >= 0) & (placed.label >= 0)
        assert (placed.label[sound] == numbers[placed.truth[sound]]).all()
        assert placed.outlier_score[sound].median() < 2.5
    with pytest.raises(qs.QcdstreamError, match=r"comovement alone.*period of the fit"):
        qs.assign(qs.cluster(network, n_clusters=3, views="comovement"), later)


def test_a_window_is_placed_at_its_own_times(network, joined):
    tracked = qs.track(joined, network[:6], window=500, stride=230)
    alone = qs.assign(joined, network[:6, 230:730])
    assert_close(tracked.membership[:, 1], alone.membership, OTHER_ROUTE)
    assert (tracked.label == joined.label[:6]).all()


@may_warn("repeats one value")
@pytest.mark.parametrize("robust", ["none", "noise", "trimmed"])
def test_faulty_sensors_stand_out_and_take_no_cluster(robust):
    series = qs.simulate(2, n_per_cluster=25, length=600, faulty=0.04)
    result = qs.cluster(series, n_clusters=3, views="all", robust=robust, n_init=12)
    sound, broken = result.fault == "none", result.fault.isin(["stuck", "sawtooth"])
    assert agreement(result.sel(series=sound)) > 0.95
    assert result.outlier_score[broken].min() > result.outlier_score[sound].max()


def test_the_search_and_the_transformer(three_kinds):
    assert qs.cluster(three_kinds, views="all", n_init=8).n_clusters == 3
    transformer = qs.estimators.QCDTransformer(views=["changes", "shape"], n_components=3)
    assert_close(transformer.fit_transform(three_kinds), transformer.transform(three_kinds), OTHER_ROUTE)


def test_twenty_variables():
    series = np.concatenate(
        [qs.simulate(2, n_per_cluster=4, length=300, seed=seed) for seed in range(10)], axis=2
    )
    result = qs.cluster(series, n_clusters=3, views="all", n_init=8)
    assert qs.metrics.adjusted_rand(np.arange(12) // 4, result.membership) == 1


@may_warn("always 0")
def test_identical_series_and_dead_variables_give_finite_memberships(three_kinds):
    series = three_kinds.values[[0] * 20 + [25, 26, 45, 46], :300].copy()
    series[-1, :, 1] = 0
    result = qs.cluster(series, n_clusters=2, views="all", keep_zero_variables=True)
    assert np.isfinite(result.membership).all()
    assert result.label.values.tolist()[:22] == [0] * 20 + [1] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"views": ["calendar", "shape"]}, "no dates"),
        ({"views": ["shap"]}, "one or more of dynamics"),
        ({"views": []}, "one or more of dynamics"),
        ({"views": "all", "method": "paper"}, "not both"),
    ],
)
def test_impossible_views_are_refused(three_kinds, options, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.cluster(three_kinds, **options)


def test_a_coordinate_keeps_its_name_unless_the_option_needs_it(three_kinds):
    series = three_kinds[::3].assign_coords(view=("series", np.arange(20)))
    assert "view" in qs.cluster(series, n_clusters=3).coords
    with pytest.warns(qs.QcdstreamWarning, match="input_view"):
        assert qs.cluster(series, n_clusters=3, views="dynamics").input_view.size == 20


def test_the_command_prints_shares_and_suggests_views(command, network, tmp_path):
    network[:, :336].to_netcdf(tmp_path / "in.nc")
    (tmp_path / "job.toml").write_text('source = "in.nc"\nviews = ["shape", "calendar"]\nn_clusters = 3')
    assert list(json.loads(command("run", tmp_path / "job.toml", "--json")[1])["view_share"]) == [
        "shape",
        "calendar",
    ]
    printed = command("cluster", tmp_path / "in.nc", "--views", "all", "--n-clusters", 3)[1]
    assert "calendar" in printed
    assert "--views all" not in printed
    assert "--views all" in command("cluster", tmp_path / "in.nc", "--n-clusters", 9, "--fuzziness", 3)[1]
