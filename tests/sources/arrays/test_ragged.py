"""Random collections in CF's layouts of station data, beside the same readings as a table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.errors import InputError
from qcdstream.sources.arrays import netcdf as netcdf_files
from qcdstream.sources.series import labelled
from tests.tolerances import assert_close

SINCE = {"units": "minutes since 2024-05-01", "standard_name": "time"}
CLASSIC = "NETCDF3_CLASSIC"  # many times quicker to open, which each small chunk does
LAYOUTS = ["contiguous", "indexed", "incomplete", "incomplete by time"]


def readings(seed, *, repeats=False):
    random = np.random.default_rng(seed)
    n_stations = random.integers(2, 5)
    table = pd.DataFrame(
        {"station": np.repeat(np.arange(n_stations), 400), "minute": np.tile(np.arange(400) * 10, n_stations)}
    )
    table = table[table.minute >= 300 * table.station].sample(frac=0.9, replace=repeats, random_state=seed)
    return table.assign(temp=random.normal(size=len(table)), flow=random.normal(size=len(table)))


def laid_out(table, layout):
    n_stations = table.station.max() + 1
    variables = {
        "name": ("station", [f"S{n}" for n in range(n_stations)], {"cf_role": "timeseries_id"}),
        "height": ("station", np.arange(n_stations) / 2),
    }
    columns, dims = {name: table[name].to_numpy(float) for name in ("minute", "temp", "flow")}, "obs"
    if layout == "indexed":
        variables["index"] = ("obs", table.station, {"instance_dimension": "station"})
    elif layout == "contiguous":
        columns = {
            name: column[np.argsort(table.station.to_numpy(), kind="stable")]
            for name, column in columns.items()
        }
        variables["row_size"] = ("station", np.bincount(table.station), {"sample_dimension": "obs"})
    else:
        place, dims = (
            table.groupby("station").cumcount(),
            "station obs" if layout == "incomplete" else "obs station",
        )
        for name, column in columns.items():
            padded = np.full((n_stations, place.max() + 1), 9.969209968386869e36)
            padded[table.station, place] = column
            columns[name] = padded if layout == "incomplete" else padded.T
    time = (dims, columns.pop("minute"), SINCE)
    return variables | {"time": time} | {name: (dims, column) for name, column in columns.items()}


def expected(table, how="mean", minutes=10):
    once = table.groupby(["station", "minute"]).agg(how).reset_index()
    steps = (
        once.assign(minute=once.minute // minutes * minutes).groupby(["station", "minute"]).mean().to_xarray()
    )
    steps = steps.reindex(minute=np.arange(steps.minute[0], steps.minute[-1] + 1, minutes))
    return steps.to_dataarray().transpose("station", "minute", ...)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 14_000)
    monkeypatch.setattr(netcdf_files, "CHUNK_BYTES", 8000)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_reading_goes_to_its_station_and_time(netcdf, layout, seed):
    table = readings(seed)
    right = expected(table)
    path = netcdf(format=CLASSIC if seed else "NETCDF4", **laid_out(table, layout))
    for source in (path, xr.load_dataset(path, decode_times=False)):
        array = qs.open_series(source)
        assert_close(array, right)
        assert (array.series.values[1], array.height.values[1]) == ("S1", 0.5)
        assert set(array.coords) == {"series", "time", "variable", "height"}
        assert array.time[0] == pd.Timestamp("2024-05-01") + pd.Timedelta(minutes=table.minute.min())
    named = qs.open_series(path, series="name", time="time", variables="flow", end="2024-05-01 23:50")
    assert_close(named, right.sel(variable=["flow"], minute=slice(1430)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_repeats_and_resampling_stay_within_a_station(netcdf, layout):
    table = readings(7, repeats=True)
    path = netcdf(format=CLASSIC, **laid_out(table, layout))
    with pytest.raises(InputError, match="is repeated for 'S0'"):
        qs.open_series(path)
    assert_close(qs.open_series(path, duplicates="last", resample="1h"), expected(table, "last", 60))


@pytest.mark.parametrize("layout", LAYOUTS[:3])
def test_several_files(netcdf, layout):
    table = readings(1)
    files = [
        netcdf(f"{late}.nc", format=CLASSIC, **laid_out(rows, layout))
        for late, rows in table.groupby(table.minute > 2500)
    ]
    assert_close(qs.open_series(files), expected(table))


@pytest.mark.parametrize(("layout", "message"), [("contiguous", "counts"), ("indexed", "refers to entry")])
def test_a_file_that_lost_a_station_is_refused(netcdf, layout, message):
    data = xr.load_dataset(netcdf(**laid_out(readings(0), layout)))
    with pytest.raises(InputError, match=message):
        qs.open_series(data.isel(station=slice(1, None)))


def test_stations_along_one_dimension_are_not_advised_to_be_merged():
    data = xr.Dataset(
        {"x": ("time", np.arange(12.0))}, {"time": np.tile(pd.date_range("2024", periods=4), 3)}
    )
    with pytest.raises(InputError, match="must not be merged") as caught:
        qs.open_series(data)
    assert "duplicates=" not in str(caught.value)
