"""`discover` on networks with the flaws of real ones."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.features.multiview.method import MultiView
from qcdstream.pipeline import encode, job
from qcdstream.pipeline.discover import scoring
from qcdstream.settings import discover as settings
from tests.incidental import may_find_no_structure, may_warn
from tests.networks import meters, with_broken, with_own_periods, worst_f1
from tests.tolerances import OTHER_ROUTE, assert_close


def test_kinds_of_any_sizes_are_found_unasked(unequal):
    assert (unequal.cluster_size.values.tolist(), worst_f1(unequal)) == ([120, 20, 8], 1)
    assert (unequal.verdict, unequal.recipe, unequal.format_version) == ("distinct", 1, 3)
    assert unequal.membership.max("cluster").min() > 0.9


def test_two_dozen_kinds_are_found_and_do_not_collapse():
    result = qs.discover(meters([16] * 24, days=21, seed=1))
    assert (result.n_clusters, result.verdict) == (24, "distinct")
    assert worst_f1(result) >= 0.9
    assert result.membership.max("cluster").median() > 0.95


def test_a_kind_that_the_random_sample_misses_is_found(monkeypatch):
    monkeypatch.setattr(encode, "_MOST_SAMPLED", 300)
    result = qs.discover(meters([2400, 590, 10], days=7, seed=2), block_size=1000)
    assert (result.truth.sel(series=result.sample_series[:300].values) == 2).sum() < 5
    assert result.cluster_size.values.tolist() == [2400, 590, 10]


def test_broken_sensors_take_no_cluster_and_rank_first():
    result = qs.discover(with_broken(meters([44, 30, 12], days=14), 4), n_clusters=3)
    assert worst_f1(result) == 1
    assert result.qcd.outliers(n=4).truth.values.tolist() == [-1] * 4


def test_an_absurd_reading_harms_only_its_own_series():
    series = meters([20, 10], days=7).astype("f4")
    series[0, 50], series["truth"][0] = 1e30, -1
    result = qs.discover(series, n_clusters=2, stability=True)
    assert (worst_f1(result), result.outlier_score.idxmax().item()) == (1, "m0")
    assert np.isfinite(result.membership_low).all()


@pytest.mark.parametrize("share", [1, 0.4])
def test_clusters_do_not_follow_the_period_recorded(share):
    result = qs.discover(with_own_periods(meters([50, 30, 20], days=112, season=0.5), share))
    assert (result.n_used, result.n_clusters, worst_f1(result)) == (100, 3, 1)


def test_a_kind_that_was_installed_late_is_still_a_kind():
    series = meters([40, 15], days=56)
    result = qs.discover(series.where((series.truth == 0) | (series.time >= series.time[1000])))
    assert worst_f1(result) == 1


def test_sensors_between_two_kinds_are_split_and_the_others_are_not(discovered):
    largest = discovered.membership.max("cluster")
    assert discovered.n_clusters == 3
    assert largest[discovered.truth < 0].max() < 0.85
    assert largest[discovered.truth >= 0].min() > 0.9


@pytest.mark.parametrize(
    "process", [np.asarray, lambda shocks: shocks.cumsum(axis=1)], ids=["white", "walks"]
)
def test_noise_is_called_noise(process):
    with pytest.warns(qs.QcdstreamWarning, match="no structure"):
        result = qs.discover(process(np.random.default_rng(0).standard_normal((40, 300))))
    assert (result.verdict, result.has_structure) == ("unrepeatable", 0)
    assert result.cluster_size.min() > 0


def test_one_kind_with_a_spread_of_levels_is_a_continuum():
    assert qs.discover(meters([80], days=14)).verdict == "continuum"


def test_chunks_and_order_change_nothing_and_the_source_is_read_once(unequal_meters, unequal):
    shuffled, reads = unequal_meters[np.random.default_rng(0).permutation(len(unequal_meters))], []

    def counted(block, block_id=None):
        reads.append(block_id)
        return block

    lazy = da.from_array(shuffled.values, (40, -1, -1)).map_blocks(counted, meta=shuffled.values[:0])
    result = qs.discover(shuffled.copy(data=lazy), block_size=40, stability=True).sel(series=unequal.series)
    assert sorted(reads) == [(block, 0, 0) for block in range(4)]
    for name in ("membership", "outlier_score", "confidence", "cluster_stability", "medoid_series"):
        assert_close(result[name], unequal[name], OTHER_ROUTE)


def test_scores_that_are_not_held_in_memory_give_the_same(unequal_meters, unequal, monkeypatch):
    monkeypatch.setattr(scoring, "keeping", lambda *_: "stored")
    monkeypatch.setattr(MultiView, "probe_limits", (30, 2**20))  # so that examples are read again
    result = qs.discover(unequal_meters, block_size=50)
    assert_close(result.membership, unequal.membership, OTHER_ROUTE)
    assert_close(result.medoid_series, unequal_meters.sel(series=result.medoid.values))
    means = unequal_meters.sel(series=result.exemplar_series.values).mean("time")
    assert_close(result.exemplar_trait.sel(trait="mean"), means, OTHER_ROUTE)
    assert np.bincount(result.exemplar_membership.argmax("cluster")).tolist() == [48, 20, 8]


def test_assign_track_and_stability_agree_with_the_fit(unequal_meters, unequal):
    placed, trust = qs.assign(unequal, unequal_meters), qs.stability(unequal, unequal_meters)
    for name in ("membership", "outlier_score", "score"):
        assert_close(placed[name], unequal[name], OTHER_ROUTE)
    assert_close(trust.membership_low, unequal.membership_low, OTHER_ROUTE)
    assert trust.verdict == "distinct"
    assert (trust.confidence >= 0.95).mean() > 0.9
    tracked = qs.track(unequal, unequal_meters[::10], window="7d", stride="7d")
    assert (tracked.label == unequal.label[::10]).mean() > 0.9


def test_series_of_another_year_are_placed(unequal):
    later = meters([120, 20, 8], days=21)
    later = later.assign_coords(time=later.time + np.timedelta64(364, "D"))
    assert (qs.assign(unequal, later).label == unequal.label).all()


def test_refine_repeats_the_fit_and_takes_another_count(unequal):
    assert_close(qs.refine(unequal).membership, unequal.membership, OTHER_ROUTE)
    more = qs.refine(unequal.sortby("label"), n_clusters=5)
    assert more.cluster_size.min() > 0
    assert (more.truth.groupby(more.label).max() == more.truth.groupby(more.label).min()).all()
    assert more.candidate_clusters[more.candidate_is_good].values[-1] == 3
    merged = more.merged_group.sel(merged_clusters=3, cluster=more.label)
    assert worst_f1(more.assign(label=merged.variable)) == 1
    assert "confidence" in more
    assert all(qs.explain(more).name != "")


def test_refine_refuses_what_it_cannot_fit(unequal, fitted):
    for result, message in ((fitted, "one of `cluster`"), (unequal.isel(series=slice(50)), "a selection")):
        with pytest.raises(qs.QcdstreamError, match=message):
            qs.refine(result)
    with pytest.raises(qs.QcdstreamError, match="200 clusters need"):
        qs.refine(unequal, n_clusters=200)


def test_an_output_resumes_keeps_its_numbers_and_its_recipe(tmp_path, monkeypatch):
    series, out = meters([12, 10], days=7), tmp_path / "out"
    first = qs.discover(series, output=out)
    assert qs.discover(series, output=out).run == first.run
    assert qs.refine(out, n_clusters=3, output=out).previous_run == first.run
    monkeypatch.setattr(settings, "NEWEST_RECIPE", 2)
    monkeypatch.setattr("qcdstream.pipeline.discover.plan.NEWEST_RECIPE", 2)
    again = job.run_job(series, settings.DiscoverSettings.parse({"output": out, "seed": 1}))
    assert (again.n_reused, again.result.recipe) == (again.n_blocks, 1)
    assert (again.result.label == first.label).all()
    assert qs.discover(series).recipe == 2


def test_the_command_and_the_job_file(tmp_path, command):
    meters([12, 10], days=7).rename("value").to_netcdf(tmp_path / "in.nc")
    (tmp_path / "known.csv").write_text("m0,home\nm15,shop\n")
    keys = 'source = "in.nc"\noutput = "out"\nknown = "known.csv"\nweights = {level = 0}'
    (tmp_path / "job.toml").write_text(keys)
    assert 'Add job = "discover"' in command("run", tmp_path / "job.toml")[2]
    (tmp_path / "job.toml").write_text(f'job = "discover"\n{keys}')
    summary = json.loads(command("run", tmp_path / "job.toml", "--json")[1])
    assert [(each["name"], each["size"]) for each in summary["clusters"]] == [("home", 12), ("shop", 10)]
    assert "level" not in summary["view_share"]
    assert "The groups are distinct" in command("discover", tmp_path / "in.nc", "--weights", "level=0.5")[1]
    assert "in 3 clusters" in command("refine", tmp_path / "out", "--n-clusters", 3)[1]
    assert len(json.loads(command("show", tmp_path / "out", "--to-label", "--limit", 4, "--json")[1])) == 4
    assert (
        json.loads(command("discover", tmp_path / "in.nc", "--dry-run", "--json")[1])["method"] == "discover"
    )


def test_the_estimator(unequal_meters):
    series = unequal_meters.values[100:140]
    fitted = qs.estimators.QCDDiscoverer(views=["dynamics", "comovement"]).fit(series)
    assert fitted.labels_.tolist() == [fitted.labels_[0]] * 20 + [1 - fitted.labels_[0]] * 20
    assert_close(fitted.predict_proba(series), fitted.membership_, OTHER_ROUTE)
    assert (fitted.predict(series) == fitted.labels_).all()


@may_find_no_structure
@pytest.mark.parametrize("shape", [(2, 16, 1), (3, 40, 2), (9, 17, 1)])
def test_the_smallest_collections(shape):
    result = qs.discover(np.random.default_rng(0).standard_normal(shape), stability=True)
    assert result.cluster_size.min() > 0
    assert_close(result.membership.sum("cluster"), 1)


def test_copies_of_two_series_are_two_clusters_and_no_more():
    twins = np.tile(meters([1, 1], days=7).values, (10, 1, 1))
    assert qs.discover(twins).cluster_size.values.tolist() == [10, 10]
    with pytest.raises(qs.QcdstreamError, match="need as many series that differ"):
        qs.discover(twins, n_clusters=3)
    with pytest.raises(qs.QcdstreamError, match="same features"):
        qs.discover(twins[::2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipe": 99}, "newest that this qcdstream has"),
        ({"n_clusters": [2, 3]}, "one number"),
        ({"n_clusters": 1}, "from 2"),
        ({"views": ["colour"]}, "one or more of dynamics"),
        ({"weights": {"levle": 0}}, "Did you mean 'level'"),
        ({"weights": {"load": 0}}, "every variable"),
        ({"weights": {"load": -1}}, "Invalid weights"),
        ({"facts": "area"}, "no coordinate 'area'"),
        ({"fuzziness": 2}, "Unknown option"),
    ],
)
def test_bad_options_are_named(unequal_meters, options, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.discover(unequal_meters, **options)


def two_habits():
    """`load` parts the first 16 series from the rest, and `flow` the even ones from the odd."""
    load, flow = meters([16, 16], days=14), meters([16, 16], days=14, seed=5)
    flow = flow.copy(data=flow.values[np.arange(32).reshape(2, 16).T.ravel()]).assign_coords(
        variable=["flow"]
    )
    return xr.concat([load, flow], "variable")


def test_a_weight_turns_a_variable_off():
    result = qs.discover(two_habits(), weights={"flow": 0})
    assert (result.n_clusters, worst_f1(result)) == (2, 1)
    assert_close(result.variable_share, [1, 0], OTHER_ROUTE)
    assert (
        qs.discover(two_habits(), weights={"flow": 3}, n_clusters=2).variable_share.sel(variable="flow") > 0.8
    )


def test_near_copies_of_a_variable_count_once():
    series = two_habits()
    copies = [
        (series.sel(variable=["load"]) * factor).assign_coords(variable=[name])
        for name, factor in (("low", 0.9), ("high", 1.1))
    ]
    once, thrice = qs.discover(series), qs.discover(xr.concat([series, *copies], "variable"))
    assert abs(thrice.variable_share.sel(variable="flow") - once.variable_share.sel(variable="flow")) < 0.1
    assert len(thrice.described) == 2


def test_a_variable_that_few_series_have_is_passed_over():
    series = two_habits()
    series[2:, :, 1] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match=r"Passed over .*flow \(2\)"):
        result = qs.discover(series)
    assert worst_f1(result) == 1
    assert_close(qs.assign(result, series).membership, result.membership, OTHER_ROUTE)


@may_warn("Placed")
def test_dozens_of_variables_of_which_no_series_has_all():
    random, habit = np.random.default_rng(0), meters([20, 10], days=7)
    values = np.concatenate([habit.values, random.standard_normal((30, 168, 59))], axis=2)
    values[np.arange(30), :, np.arange(30) + 1] = np.nan
    result = qs.discover(xr.DataArray(values, habit[..., 0].drop_vars("variable").coords, habit.dims))
    assert (worst_f1(result), int(result.variable_share.argmax("variable"))) == (1, 0)


def test_facts_are_a_view_of_their_own():
    east = np.arange(40) % 2
    places = {
        "lat": ("series", np.linspace(50, 50.1, 40)),
        "lon": ("series", np.where(east, 179.9, 170) + np.linspace(0, 0.2, 40)),
    }
    series = meters([40], days=7).assign_coords(places | {"truth": ("series", east)})
    result = qs.discover(series, facts=["lat", "lon"], n_clusters=2)
    assert (worst_f1(result), result.view_share.idxmax().item()) == (1, "facts")
    assert_close(qs.assign(result, series).membership, result.membership, OTHER_ROUTE)
    with pytest.raises(qs.QcdstreamError, match="the fact 'lat'"):
        qs.assign(result, series.drop_vars("lat"))


def test_the_headline_on_published_collections(real_data):
    from pipelines.studies.discovery import ami

    scores = []
    for name in ("labelled/uea_Epilepsy", "labelled_more/uea_ERing", "labelled_more/cwru_bearings"):
        series = xr.load_dataset(real_data.parent / f"{name}.nc").set_coords("truth")["value"][::2]
        scores.append(ami(qs.discover(series, n_clusters=len(np.unique(series.truth)))))
    assert np.mean(scores) > 0.8


@may_warn("(Left out|Placed)")
def test_weather_stations_that_lose_a_variable_keep_their_label(real_data):
    series = qs.open_series(real_data / "inmet_2020.nc", end="2020-03-01").load()
    result = qs.discover(series, n_clusters=5)
    whole = series[result.variable_used.all("variable").values]
    kept = [
        qs.assign(result, whole.drop_sel(variable=name)).label == result.label
        for name in whole["variable"].values
    ]
    assert np.mean(kept) >= 0.8
