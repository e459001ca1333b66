import json
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.spatial.distance import cdist

import qcdstream as qs
from qcdstream.metrics import adjusted_rand, fuzzy_adjusted_rand
from qcdstream.pipeline import encode
from qcdstream.pipeline.cluster import fitting
from qcdstream.pipeline.cluster import result as assembly
from qcdstream.schema import VARIABLES
from tests.incidental import may_find_no_structure, may_leave_out, may_warn, undescribed
from tests.tolerances import OTHER_ROUTE, REFIT, assert_close


def test_the_result_follows_the_schema(fitted, three_kinds):
    assert adjusted_rand(fitted.truth, fitted.membership) == pytest.approx(1)
    assert all(array.dims == VARIABLES[name].dims for name, array in fitted.items())
    assert not fitted.chunks
    assert fitted.sizes["component"] == 2
    assert json.loads(fitted.attrs["settings"])["levels"] == [0.1, 0.5, 0.9]
    assert fitted.label.sel(series=fitted.medoid.values).values.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(fitted.medoid_series, three_kinds.sel(series=fitted.medoid.values))


@pytest.fixture(scope="module")
def sp500(real_data):
    return qs.open_series(real_data / "sp500_top20.csv", series="ticker", time="day").load()


@pytest.mark.parametrize("seed", range(10))
@may_find_no_structure
@undescribed
def test_the_papers_sp500_table(sp500, reference, seed):
    printed = pd.read_csv(reference / "sp500_memberships.csv", index_col="ticker")
    result = qs.cluster(sp500, method="paper", n_clusters=6, fuzziness=1.9, seed=seed)
    found = result.membership.sel(series=list(printed.index)).values
    np.testing.assert_allclose(found[:, cdist(printed.T, found.T).argmin(axis=1)], printed, atol=0.002)


def test_weather_stations_group_by_region(real_data, command, tmp_path):
    assert (
        command(
            "cluster", real_data / "inmet_2020.nc", "--series", "station", "--n-clusters", 4, "-o", tmp_path
        )[0]
        == 0
    )
    result = qs.open_result(tmp_path)
    assert (result.status == "ok").sum() == 85
    assert fuzzy_adjusted_rand(result.region, result.membership) >= 0.55
    np.testing.assert_allclose(result.membership.groupby("region").mean().sum("cluster"), 1)


@pytest.mark.parametrize("seed", range(2))
@undescribed
def test_gaps_cost_little(seed):
    series = qs.simulate(2, n_per_cluster=100, length=1000, seed=seed)
    random, gappy = np.random.default_rng(seed), series.copy()
    for values in gappy.values[::2]:
        values[random.integers(800) :][:200] = np.nan
        values[random.random(values.shape) < 0.1] = np.nan
    whole, blanked = (
        fuzzy_adjusted_rand(series.truth, qs.cluster(x, n_clusters=3).membership) for x in (series, gappy)
    )
    assert whole - blanked <= 0.03


def test_a_lag_that_a_series_never_observes_does_not_set_it_apart(three_kinds):
    series = three_kinds.copy()
    series[0, ::2] = np.nan
    result = qs.cluster(series, n_clusters=3)
    assert np.isfinite(result.membership).all()
    assert adjusted_rand(series.truth[1:], result.membership[1:]) == pytest.approx(1)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@undescribed
def test_increasing_transforms_and_the_order_of_series_change_nothing(three_kinds, method):
    changed = three_kinds.copy()
    changed[..., 0] = np.arcsinh(changed[..., 0]) ** 3
    changed = changed[np.random.default_rng(0).permutation(60)]
    first, second = (qs.cluster(series, n_clusters=4, method=method) for series in (three_kinds, changed))
    assert_close(second.membership.sel(series=first.series), first.membership, REFIT)


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "cmedoids"}, {"robust": "noise"}, {"method": "paper", "n_components": 4}]
)
@may_leave_out
def test_any_chunking_gives_the_same_memberships(monkeypatch, options):
    """With the sample and the result's chunks shrunk, 140 series take the routes of a million."""
    monkeypatch.setattr(encode, "_MOST_SAMPLED", 120)
    for module in (fitting, assembly):
        monkeypatch.setattr(module, "POINTS_PER_BLOCK", 50)
    series = qs.simulate(2, n_per_cluster=70, length=128)
    series[55:125] = np.nan
    expected = qs.cluster(series, n_clusters=3, n_init=10, **options)
    assert (expected.label >= 0).sum() == 140
    for chunks in ({"series": 31}, {"time": 30}, {"series": 110, "time": 64, "variable": 1}):
        found = qs.cluster(series.chunk(chunks), n_clusters=3, n_init=10, memory_limit="5MiB", **options)
        assert_close(found.membership, expected.membership, OTHER_ROUTE)
        np.testing.assert_array_equal(found.medoid, expected.medoid)


def test_a_store_chunked_by_time_is_read_once(three_kinds, fitted, tmp_path, monkeypatch):
    three_kinds.drop_vars("truth").chunk(time=50).to_dataset(name="value").to_zarr(tmp_path, zarr_format=2)
    reads, read = [], zarr.Array.__getitem__
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda array, key: reads.append(array.name) or read(array, key)
    )
    result = qs.cluster(tmp_path, n_clusters=3, memory_limit="2MiB")
    assert reads.count("/value") == 20
    assert_close(result.membership, fitted.membership, OTHER_ROUTE)


@may_find_no_structure
@may_warn("did not converge in 5")
def test_memory_follows_the_block_not_the_collection(monkeypatch):
    monkeypatch.setattr(encode, "_MOST_SAMPLED", 200)

    def peak(n_series):
        values = da.random.default_rng(0).random((n_series, 4096, 1), chunks=(100, -1, -1))
        tracemalloc.start()
        with dask.config.set(num_workers=2):  # more threads would be busy only with the larger collection
            qs.cluster(
                xr.DataArray(values),
                n_clusters=2,
                lags=[1, 2],
                max_iter=5,
                block_size=100,
                memory_limit="8MiB",
            )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(200)
    assert peak(2000) - peak(400) < 0.1 * 1600 * 4096 * 8


@pytest.mark.parametrize("scenario", ["toy", 1, 2])
@undescribed
def test_the_default_finds_three_clusters(scenario):
    result = qs.cluster(qs.simulate(scenario, n_per_cluster=50, seed=7))
    assert (result.n_clusters, result.sizes["component"]) == (3, 2)
    assert result.candidate_clusters.values.tolist() == list(range(2, 11))


def test_noise_is_called_noise():
    with pytest.warns(qs.QcdstreamWarning, match="no structure"):
        qs.cluster(np.random.default_rng(0).standard_normal((150, 500, 2)), n_clusters=2)


@may_find_no_structure
def test_twenty_variables():
    values = np.random.default_rng(0).standard_normal((12, 400, 20))
    values[:6, 1:, 19] += 2 * values[:6, :-1, 4]
    assert adjusted_rand(
        np.arange(12) < 6, qs.cluster(values, n_clusters=2).membership.values
    ) == pytest.approx(1)


@pytest.mark.parametrize("robust", ["noise", "trimmed", "metric"])
@undescribed
def test_faulty_sensors_take_over_neither_components_nor_clusters(robust):
    series = qs.simulate(2, n_per_cluster=60, length=1000, seed=3)
    sound = np.arange(180) % 20 > 0
    series[~sound] = (np.arange(1000) % 37.0)[:, None] + 0.1 * series[~sound]
    plain, result = (qs.cluster(series, n_clusters=3, robust=way) for way in ("none", robust))
    assert adjusted_rand(series.truth[sound], plain.membership[sound]) < 0.7
    assert adjusted_rand(series.truth[sound], result.membership[sound]) > 0.97
    assert result.outlier_score[~sound].min() > result.outlier_score[sound].max()


@pytest.mark.parametrize("method", ["wavelet", "structure", "vpca"])
def test_a_method_that_cannot_take_gaps_says_so(three_kinds, method):
    series = three_kinds.copy()
    series[5, 5] = np.nan
    with pytest.raises(qs.QcdstreamError, match=f"'{method}' method cannot take gaps"):
        qs.cluster(series, n_clusters=3, method=method)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((50, 1000, 60), {}, r"1,587,600 features \([\d.]+ MiB a series\).*fewer variables"),
        ((50_000, 8760, 3), {"method": "paper"}, r"6,000 components.*GiB.*smaller n_components"),
        ((50, 1000, 2), {"levels": np.linspace(0.01, 0.99, 40)}, "limit is 32 levels"),
        ((500, 1000, 2), {"n_clusters": 300}, "limit is 256 clusters"),
        ((50, 100, 2), {"lags": [100]}, "Lag 100 does not fit"),
        ((50, 10, 2), {}, "10 time steps"),
    ],
)
def test_limits_are_refused_before_reading(shape, options, message):
    unreadable = da.zeros(shape).map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0, 0)))
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.cluster(xr.DataArray(unreadable), **options)


def test_identical_series_are_refused(three_kinds):
    with pytest.raises(qs.QcdstreamError, match="same features"):
        qs.cluster(three_kinds.values[[0] * 7], n_clusters=2)


def test_a_coordinate_cannot_replace_a_result_variable(three_kinds, fitted):
    with pytest.warns(qs.QcdstreamWarning, match="'label' is called 'input_label'"):
        result = qs.cluster(three_kinds.rename(truth="label"), n_clusters=3)
    np.testing.assert_array_equal(result.input_label, three_kinds.truth)
    np.testing.assert_array_equal(result.label, fitted.label)
