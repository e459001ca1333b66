import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.sources.series import labelled

NAN = np.nan


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("values were computed")


@pytest.mark.parametrize(
    ("given", "kept"), [("f4", "f4"), ("f8", "f8"), ("i2", "f4"), ("i4", "f8"), (">f4", "f4")]
)
def test_bare_array(given, kept):
    values = np.arange(24).reshape(2, 4, 3).astype(given)
    array = qs.open_series(values)
    assert isinstance(array.data, da.Array)
    assert array.dtype == kept
    np.testing.assert_array_equal(array.values, values)
    assert list(array.series.values) == [0, 1]
    assert list(array["variable"].values) == ["0", "1", "2"]
    assert "time_step" not in array.attrs


def test_a_large_array_is_viewed_in_blocks(monkeypatch):
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 64)
    values = np.arange(20.0).reshape(5, 4)
    array = qs.open_series(values)
    assert array.chunks == ((2, 2, 1), (4,), (1,))
    assert all(np.shares_memory(block, values) for block in dict(array.data.dask).values())


def test_masks_sentinels_and_infinities():
    values = np.ma.masked_array([[1, 2, -999.9, np.inf]], [[0, 1, 0, 0]], "float32")
    array = qs.open_series(values, missing_values=[-999.9])
    np.testing.assert_array_equal(array.values.ravel(), [1, NAN, NAN, np.inf])
    with pytest.warns(qs.QcdstreamWarning, match="-999 makes up"):
        qs.open_series(np.array([[1, -999, 2, -999]]))


def test_arrays_of_unequal_lengths():
    array = qs.open_series({"a": np.ones((3, 2)), "b": np.zeros((2, 2))})
    np.testing.assert_array_equal(array.sel(series="b").values, [[0, 0], [0, 0], [NAN, NAN]])
    np.testing.assert_array_equal(qs.open_series([[1, 2], [3]]).values[..., 0], [[1, 2], [3, NAN]])


def test_other_names_and_order_of_dimensions(truth, assert_same):
    data = truth.rename(series="station", time="when", variable="channel").transpose(
        "channel", "when", "station"
    )
    assert_same(qs.open_series(data))
    dataset = data.to_dataset("channel").assign(height=("station", [1, 2, 3]), sun=("when", np.ones(72)))
    array = qs.open_series(dataset)
    assert_same(array)
    assert set(array.coords) == {"series", "time", "variable", "height"}
    assert_same(qs.open_series(dataset, variables=["load"]), truth.sel(variable=["load"]))


def test_ids_in_a_variable_of_their_own(truth, assert_same):
    names = xr.Variable("n", [name.encode() for name in truth.series.values], {"cf_role": "timeseries_id"})
    assert_same(
        qs.open_series(truth.drop_vars("series").rename(series="n").to_dataset("variable").assign(code=names))
    )


def test_a_further_dimension_is_folded_into_variables():
    values = np.random.default_rng(0).normal(size=(2, 3, 2, 5))
    dims = ("link", "band", "time")
    data = xr.Dataset({"rx": (dims, values[0]), "tx": (dims, values[1])}, {"band": ["lo", "hi"]})
    array = qs.open_series(data, series="link")
    assert list(array["variable"].values) == ["rx_lo", "rx_hi", "tx_lo", "tx_hi"]
    np.testing.assert_array_equal(array.sel(variable="tx_lo"), values[1, :, 0])
    assert list(qs.open_series(data, series="link", variables="tx,rx_hi")["variable"]) == [
        "tx_lo",
        "tx_hi",
        "rx_hi",
    ]


def test_cells_of_a_map():
    data = xr.DataArray(
        np.arange(24.0).reshape(4, 2, 3), {"lat": [1.5, 2.5], "lon": [7, 8, 9]}, ("time", "lat", "lon")
    )
    with pytest.raises(qs.QcdstreamError, match=r"'lat', 'lon'.*give both"):
        qs.open_series(data)
    cell = qs.open_series(data, series=["lat", "lon"]).sel(series="2.5_8")
    np.testing.assert_array_equal(cell.values.ravel(), data.sel(lat=2.5, lon=8))
    assert (cell.lat, cell.lon) == (2.5, 8)


@pytest.mark.parametrize("chunks", [None, {"series": 2}, {"time": 7}])
def test_times_are_sorted_filled_merged_and_resampled(truth, assert_same, chunks):
    def opened(data, **options):
        with dask.config.set(scheduler=refuse_to_compute):
            return qs.open_series(data.chunk(chunks) if chunks else data, **options)

    holed = truth.drop_isel(time=[3, 4, 40])
    assert_same(opened(holed[:, ::-1]), holed.reindex(time=truth.time))
    doubled = xr.concat([truth, truth[:, 10:20] + 1], "time")
    with pytest.raises(qs.QcdstreamError, match=r"2024-01-11 10.* is repeated"):
        opened(doubled)
    assert_same(opened(doubled, duplicates="first"))
    np.testing.assert_allclose(opened(holed, resample="6h"), holed.resample(time="6h").mean())


@pytest.mark.parametrize(
    "spell",
    [
        lambda times: times.strftime("%d/%m/%Y %H:%M"),
        lambda times: (times - pd.Timestamp(0)) // pd.Timedelta("1s"),
        lambda times: times.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda times: times.as_unit("ns") + pd.to_timedelta(np.resize([-256, 0, 40_000], len(times))),
    ],
)
def test_other_time_coordinates(truth, assert_same, spell):
    assert_same(qs.open_series(truth.assign_coords(time=spell(truth.indexes["time"]))))


@pytest.mark.parametrize("form", ["regular", "consecutive", "untimed"])
def test_opening_again_changes_nothing(truth, form):
    data = truth.drop_isel(time=[3, 4]).assign_coords(region=("series", ["n", "s", "s"]))
    array = qs.open_series(
        data.drop_vars("time") if form == "untimed" else data, consecutive=form == "consecutive"
    )
    for part in (
        array,
        array.isel(series=[2, 0]),
        array.isel(time=slice(2, 4)),
        array.isel(time=slice(5, 6)),
    ):
        again = qs.open_series(part)
        xr.testing.assert_identical(again, part)
        assert again.data.name == part.data.name


def test_several_datasets_add_series_times_and_variables(truth, assert_same):
    data = truth.to_dataset("variable").assign_coords(region=("series", ["n", "s", "s"]))
    parts = [
        data[[name]].isel(series=series, time=times)
        for name in ("temp", "load")
        for series in ([0], [1, 2])
        for times in (slice(30, None), slice(0, 30))
    ]
    array = qs.open_series(parts)
    assert_same(array)
    assert list(array.region.values) == ["n", "s", "s"]
    assert_same(qs.open_series({name: data.sel(series=name, drop=True) for name in data.series.values}))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.zeros(5), r"shape \(5,\)"),
        (np.zeros((0, 5, 1)), "is empty"),
        (np.zeros((2, 5), complex), "real numbers"),
        ([np.zeros((5, 2)), np.zeros((5, 3))], r"series 1 has the shape \(5, 3\)"),
        (xr.DataArray(np.zeros((2, 5)), {"series": ["a", "a"]}, ("series", "time")), "id 'a' is repeated"),
        (xr.DataArray(np.zeros((2, 5)), dims=("x", "y")), "which dimension .* is the time"),
        ([], "empty"),
        (None, "from a NoneType"),
        (["a.csv", np.zeros((2, 2))], "mixes"),
    ],
)
def test_refusals_name_the_cause(source, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.open_series(source)
