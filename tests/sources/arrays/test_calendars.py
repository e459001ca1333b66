import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.errors import InputError
from tests.tolerances import assert_close


@pytest.fixture
def year(netcdf):
    """A file whose readings count its steps."""

    def write(units, calendar, times, first=0):
        return netcdf(
            f"from{first}.nc",
            format="NETCDF4" if first else "NETCDF3_CLASSIC",  # which is quicker to open
            time=("time", times, {"units": units, "calendar": calendar}),
            station=("station", [7]),
            tas=("station time", [first + np.arange(len(times), dtype=float)]),
        )

    return write


def days(array):
    return np.datetime_as_string(array.time.values, "D")


@pytest.mark.parametrize(("calendar", "n"), [("noleap", 365), ("360_day", 360), ("all_leap", 366)])
def test_years_with_origins_of_their_own_join_without_a_gap(year, tmp_path, calendar, n):
    files = [year(f"days since {2003 + i}-01-01", calendar, np.arange(n) + 0.5, i * n) for i in (0, 1)]
    array = qs.open_series(files)
    assert_close(array.values.ravel(), np.arange(2 * n))
    assert (days(array)[[0, n]].tolist(), array.time_step) == (["2003-01-01", "2004-01-01"], "1D")
    xr.testing.assert_equal(qs.ingest(files, tmp_path / "a.zarr"), array)
    assert_close(qs.open_series(files, start="2004-01-01", end="2004-01-03").values.ravel(), n + np.arange(3))
    monthly = qs.open_series(files, resample="1month")
    assert_close(monthly.values[0, [0, 23], 0], [14.5, 704.5] if n == 360 else [15, 2 * n - 16])
    assert qs.open_series(files, resample="5d").notnull().all()


def test_steps_that_are_absent_stay_gaps(year):
    array = qs.open_series(year("days since 2000-02-27", "noleap", [0, 1, 2, 4, 5]))
    assert_close(array.values.ravel(), [0, 1, 2, np.nan, 3, 4])
    assert days(array)[1:3].tolist() == ["2000-02-28", "2000-03-01"]


@pytest.mark.parametrize(
    ("units", "calendar", "times", "first", "step"),
    [
        ("days since 0001-01-01", "noleap", [15.5, 45, 74.5, 105], "0001-01-16", "1MS"),
        ("days since 1850-01-01", "360_day", [15, 45, 75, 105], "1850-01-16", "1MS"),
        ("months since 1960-01-01", "standard", [0.5, 1.5, 2.5], "1960-01-16", "1MS"),
        ("years since 1900", "standard", [1, 2, 3], "1901-01-01", "12MS"),
        ("hours since 1-1-1 00:00:0.0", "standard", [17067072.0, 17067078], "1948-01-01", "6h"),
        ("days since 2290-01-01", "proleptic_gregorian", [0, 1, 2], "2290-01-01", "1D"),
        ("hours since 2020-01-01", "standard", [0, 1, 9.969209968386869e36], "2020-01-01", "1h"),
    ],
)
def test_other_origins_and_units(year, units, calendar, times, first, step):
    array = qs.open_series(year(units, calendar, times))
    assert (days(array)[0], array.time_step) == (first, step)
    assert array.notnull().all()


def test_cftime_objects():
    times = xr.date_range("2000-02-28", periods=4, calendar="360_day", use_cftime=True)
    array = qs.open_series(xr.DataArray([[1.0, 2, 3, 4]], {"when": times}, ("station", "when")))
    assert (array.values.ravel().tolist(), days(array)[-1]) == ([1, 2, 3, 4], "2000-03-01")


def test_times_that_cannot_be_brought_together_are_refused(year):
    files = [
        year("days since 2000-01-01", calendar, [0, 1], n)
        for n, calendar in enumerate(["noleap", "standard"])
    ]
    with pytest.raises(InputError, match=r"'noleap'.*'standard'"):
        qs.open_series(files)
    files = [year(f"sols since landing {n}", "none", [0, 1], n) for n in (1, 2)]
    with pytest.warns(qs.QcdstreamWarning, match="plain numbers"):
        assert qs.open_series(files[0]).time_step == "1"
    with (
        pytest.warns(qs.QcdstreamWarning, match="plain numbers"),
        pytest.raises(InputError, match="landing 2"),
    ):
        qs.open_series(files)


def test_a_zone_is_applied_once_to_several_files(truth):
    data = truth.to_dataset("variable")
    whole = qs.open_series(data, timezone="Asia/Tokyo")
    parts = qs.open_series(
        [data.isel(time=slice(30)), data.isel(time=slice(30, None))], timezone="Asia/Tokyo"
    )
    pd.testing.assert_index_equal(parts.indexes["time"], whole.indexes["time"])
