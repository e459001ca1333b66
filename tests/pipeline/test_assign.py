import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from tests.tolerances import SINGLE_PRECISION, assert_close


def hourly(series):
    return series.assign_coords(time=pd.date_range("2024-01-01", periods=series.sizes["time"], freq="h"))


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "difference", "lags": [1, 2, 70], "levels": [0.8, 0.2]},
        {"algorithm": "cmedoids", "robust": "metric"},
        {"robust": "noise"},
        *({"method": method} for method in ("paper", "wavelet", "correlation", "structure")),
        {"method": "vpca", "fuzziness": 1.1},  # at 2 its memberships are all 1/3
    ],
)
def test_a_stored_result_gives_its_own_series_their_memberships(three_kinds, tmp_path, options):
    series = three_kinds[::2, :300]
    result = qs.cluster(series, n_clusters=3, output=tmp_path, **options)
    placed = qs.assign(tmp_path, series[::-1, :, ::-1], block_size=7).sel(series=result.series)
    for name in ("membership", "label", "outlier_score"):
        assert_close(placed[name], result[name], SINGLE_PRECISION)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_new_and_shorter_series_join_their_kind(three_kinds, method):
    result = qs.cluster(three_kinds, n_clusters=3, method=method)
    new = qs.simulate(2, n_per_cluster=10, length=480, seed=9)
    new[0] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="Left out 1 of 30"):
        placed = qs.assign(result, new)
    expected = result.label.groupby("truth").median().sel(truth=new.truth.values)
    assert placed.label[0] == -1
    assert (placed.label.values == expected.values)[1:].mean() > 0.85


def test_other_variables_steps_and_lengths_are_refused(three_kinds):
    series = hourly(three_kinds)
    result = qs.cluster(series[:, :400], n_clusters=3, method="paper")
    with pytest.raises(qs.QcdstreamError, match=r"fitted to the variables.*\"rain\""):
        qs.assign(result, series.assign_coords(variable=[series["variable"].values[0], "rain"]))
    with pytest.raises(qs.QcdstreamError, match="step of 1h, and these series have 2h"):
        qs.assign(result, series[:, :800:2])
    with pytest.raises(qs.QcdstreamError, match="fitted to 400 time steps"):
        qs.assign(result, series)
    with pytest.raises(qs.QcdstreamError, match="not a whole result"):
        qs.assign(result[["membership"]], series)


def test_a_table_is_read_as_it_was_for_the_fit(three_kinds, tmp_path):
    table = three_kinds[::3, :200].drop_vars("truth").to_dataset("variable").to_dataframe().reset_index()
    table.iloc[::7, 2] = -5000
    table.rename(columns={"series": "k", "time": "n"}).to_csv(tmp_path / "table.csv", index=False)
    result = qs.cluster(tmp_path / "table.csv", series="k", time="n", missing_values=[-5000], n_clusters=3)
    assert_close(qs.assign(result, tmp_path / "table.csv").membership, result.membership, SINGLE_PRECISION)


def test_flags_and_renaming_apply_as_they_did_in_the_fit(three_kinds):
    table = three_kinds[::3, :300].drop_vars("truth").to_dataset("variable").to_dataframe().reset_index()
    table["x1_flag"] = np.where(np.arange(len(table)) % 5, "ok", "bad")
    table.loc[table.x1_flag == "bad", "x1"] = 50.0
    result = qs.cluster(table, series="series", bad_flags=["bad"], rename={"x2": "wind"}, n_clusters=3)
    assert_close(qs.assign(result, table).membership, result.membership, SINGLE_PRECISION)


def test_track_finds_where_a_sensor_changes_process(three_kinds):
    result = qs.cluster(hourly(three_kinds), n_clusters=3)
    long = qs.simulate(2, n_per_cluster=1, length=4800, seed=5)
    long[0, 2400:] = long[1, 2400:].values
    before, after = result.label.groupby("truth").median().values[:2].astype(int)
    tracked = qs.track(result, hourly(long), window=pd.Timedelta("20D"), stride=48, block_size=2)
    assert tracked.membership.dims == ("series", "window", "cluster")
    lead = (tracked.membership[0].sel(cluster=after) > tracked.membership[0].sel(cluster=before)).values
    offsets = (tracked.window.values - hourly(long).time.values[2400]) / np.timedelta64(1, "h")
    assert not lead[offsets < -480].any()
    assert lead[offsets > 480].all()
    alone = qs.assign(result, hourly(long)[:, 96:576])
    assert_close(tracked.membership[:, 2], alone.membership)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "parquet"])
def test_track_writes_a_file(fitted, three_kinds, tmp_path, suffix):
    path = tmp_path / f"windows.{suffix}"
    tracked = qs.track(fitted, three_kinds, window=500, output=path, block_size=25)
    if suffix == "parquet":
        assert_close(pd.read_parquet(path).membership_1, tracked.membership[..., 1].values.ravel())
    else:
        with xr.open_dataset(path, engine="zarr" if suffix == "zarr" else None) as stored:
            assert_close(stored.membership, qs.track(fitted, three_kinds, window=500).membership)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'window' is required"),
        ({"window": 2000}, "longer than"),
        ({"window": "3d"}, "no dates"),
        ({"window": 8}, "at least 16"),
    ],
)
def test_bad_windows(fitted, three_kinds, options, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.track(fitted, three_kinds, **options)


def test_a_result_is_read_by_label(fitted, three_kinds):
    shuffled = (
        fitted.sortby(["variable", "level2", "component"], ascending=False).transpose().isel(time=slice(9))
    )
    assert_close(qs.assign(shuffled, three_kinds).membership, fitted.membership, SINGLE_PRECISION)
    for part in ({"cluster": [0, 1]}, {"component": [0]}, {"lag": [0, 1]}):
        with pytest.raises(qs.QcdstreamError, match="not a whole result"):
            qs.assign(fitted.isel(part), three_kinds)


def test_the_output_cannot_replace_the_input(fitted, three_kinds, tmp_path):
    three_kinds.to_netcdf(tmp_path / "in.nc")
    with pytest.raises(qs.QcdstreamError, match="also the input"):
        qs.assign(fitted, [tmp_path / "in.nc"], output=f"{tmp_path}/./in.nc")


@pytest.mark.parametrize("layout", ["fully long", "wide"])
def test_an_array_is_placed_under_a_result_fitted_to_a_table(three_kinds, layout):
    series = hourly(three_kinds[::3, :200, :1]).drop_vars("truth").assign_coords(variable=["value"])
    table = (
        series.rename("x").to_dataframe().reset_index().rename(columns={"series": "k", "variable": "what"})
    )
    if layout == "wide":
        result = qs.cluster(series[..., 0].to_pandas().T, layout="wide", n_clusters=3)
    else:
        result = qs.cluster(table, series="k", variable_column="what", value_column="x", n_clusters=3)
        with pytest.raises(qs.QcdstreamError, match="duplicates"):
            qs.assign(
                result, pd.concat([table, table[:1].assign(x=9.0)]).assign(sensor_id=lambda rows: rows.k)
            )
    assert_close(qs.assign(result, series).membership, result.membership, SINGLE_PRECISION)
