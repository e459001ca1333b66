import datetime

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs

NAN = np.nan


def one_series(times, **options):
    frame = pd.DataFrame({"id": "a", "time": times, "x": np.arange(len(times), dtype=float) ** 2})
    return qs.open_series(frame, time="time", **options)


def times_of(array):
    return list(pd.DatetimeIndex(array.time.values).strftime("%Y-%m-%d %H:%M"))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M UTC",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y %H.%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H",
        "%Y%m%d%H%M",
        "%Y-%m-%d %H",
        "%d/%m/%Y %Hh%M",
    ],
)
def test_spellings(long, assert_same, spelling):
    assert_same(qs.open_series(long.assign(time=long.time.dt.strftime(spelling))))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("kind", [int, float, str])
def test_epoch_times(long, assert_same, unit, kind):
    epoch = (long.time - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    assert_same(qs.open_series(long.assign(time=epoch.astype(kind))))


def test_time_format(long, assert_same):
    assert_same(qs.open_series(long.assign(time=long.time.dt.strftime("%Y:%j:%H")), time_format="%Y:%j:%H"))
    serial = (long.time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert_same(qs.open_series(long.assign(time=serial.round(6)), time_format="excel"))
    assert one_series([1_700_000_000, 1_700_000_010], time_format="number").time_step == "10"
    assert times_of(one_series([0, 3600], time_format="epoch")) == ["1970-01-01 00:00", "1970-01-01 01:00"]


SPREAD = {
    "numbers": lambda t: {"year": t.year, "month": t.month, "day": t.day, "hour": t.hour},
    "other order": lambda t: {"Day": t.day, "Month": t.strftime("%b"), "Year": t.year, "Hour": t.hour},
    "day of year": lambda t: {"year": t.year, "doy": t.day_of_year, "hour": t.hour * 100},
    "date and hour": lambda t: {"date": t.strftime("%d/%m/%Y"), "hour": t.hour},
    "date and time": lambda t: {"date": t.date, "time": t.time},
    "digits": lambda t: {"date": t.strftime("%Y%m%d").astype(int), "hour": t.strftime("%H%M UTC")},
    "spans": lambda t: {"date": t.floor("D"), "hour": t.strftime("%H:00-%H:59")},
    "1 to 24": lambda t: {"date": (t - pd.Timedelta("1h")).date, "hour": (t.hour - 1) % 24 + 1},
}


@pytest.mark.parametrize("spread", SPREAD.values(), ids=SPREAD)
def test_time_in_several_columns(long, assert_same, spread, tmp_path):
    columns = spread(pd.DatetimeIndex(long.time))
    frame = long.drop(columns="time").assign(**columns)
    frame.to_csv(tmp_path / "readings.csv", index=False)
    assert_same(qs.open_series(frame, time=list(columns)))
    assert_same(qs.open_series(tmp_path / "readings.csv"))


def test_a_date_that_fits_both_orders_needs_date_order(tmp_path):
    days = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(qs.QcdstreamError, match=r"'01/02/2024'.*date_order='dmy' or 'mdy'"):
        one_series(days)
    assert one_series(days, date_order="dmy").time_step == "1D"
    assert one_series(days, date_order="mdy").time_step == "1MS"


def test_a_later_file_settles_the_order_of_earlier_dates(tmp_path):
    for number, day in enumerate(["01/01/2024", "01/02/2024", "01/13/2024"]):
        (tmp_path / f"{number}.csv").write_text(f"id,date,x\na,{day},{number}\n")
    assert qs.open_series(tmp_path, consecutive=True).sel(time="2024-01-02").values == [[1]]


@pytest.mark.parametrize("odd", ["2024-02-30", "soon", "2024-01-03 25:00"])
def test_an_unreadable_time_is_named(odd):
    with pytest.raises(qs.QcdstreamError, match=f"Cannot read '{odd}'"):
        one_series(["2024-01-01", "2024-01-02", odd])


def test_two_digit_years_that_may_come_first_need_date_order(tmp_path):
    for day in (13, 14):
        (tmp_path / f"{day}.csv").write_text(f"id,date,x\na,24/01/{day},{day}\n")
    with pytest.raises(qs.QcdstreamError, match="date_order='dmy' or 'ymd'"):
        qs.open_series(tmp_path)
    assert times_of(qs.open_series(tmp_path, date_order="ymd"))[0] == "2024-01-13 00:00"


def test_tables_with_different_kinds_of_time_are_refused(long):
    with pytest.raises(qs.QcdstreamError, match="dates in some tables and plain numbers in others"):
        qs.open_series([long.assign(time=long.index), long], series="station")


def test_mixed_orders_are_refused():
    with pytest.raises(qs.QcdstreamError, match="01/15/2024"):
        one_series(["13/01/2024", "14/01/2024", "01/15/2024"])


@pytest.mark.parametrize("night", ["2024-03-30 22:00", "2024-10-26 22:00"])
def test_daylight_saving(night):
    utc = pd.date_range(night, periods=8, freq="h")
    local = utc.tz_localize("UTC").tz_convert("Europe/Paris")
    for array in (
        one_series(local),
        one_series(local.astype(str)),
        one_series(local.strftime("%d/%m/%Y %H:%M %Z")),
        one_series(
            [stamp.to_pydatetime().astimezone(datetime.timezone(stamp.utcoffset())) for stamp in local]
        ),
        one_series(local.tz_localize(None), timezone="Europe/Paris"),
    ):
        np.testing.assert_array_equal(array.time.values, utc.values)
        np.testing.assert_array_equal(array.values.ravel(), np.arange(8) ** 2)
    backwards = one_series(local.tz_localize(None)[::-1], timezone="Europe/Paris")
    np.testing.assert_array_equal(backwards.values.ravel(), np.arange(8)[::-1] ** 2)


def test_daylight_saving_faults_name_the_option():
    with pytest.raises(qs.QcdstreamError, match="give the zone as timezone"):
        one_series(["2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 02:00"])
    with pytest.raises(qs.QcdstreamError, match=r"2024-03-31 02.*skipped"):
        one_series(["2024-03-31 01:00", "2024-03-31 02:00"], timezone="Europe/Paris")
    with pytest.raises(qs.QcdstreamError, match="Give its zone as timezone"):
        one_series(["2024-01-01 01:00+01:00", "2024-01-01 02:00"])
    with pytest.raises(qs.QcdstreamError, match="Invalid timezone='Paris'"):
        one_series(["2024-01-01"], timezone="Paris")


def test_daily_readings_keep_their_local_dates():
    local = pd.date_range("2024-03-29", periods=5, tz="Europe/Paris")
    for times in (local, local.astype(str)):
        array = one_series(times, start="2024-03-30")
        np.testing.assert_array_equal(array.time.values, local.tz_localize(None)[1:].values)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2024", periods=9, freq="900s"), "15min"),
        (pd.date_range("2024", periods=9, freq="24h"), "1D"),
        (pd.date_range("2024", periods=9, freq="W"), "7D"),
        (pd.date_range("2024", periods=9, freq="28D"), "28D"),
        (pd.date_range("2024", periods=9, freq="20ms"), "20ms"),
        (pd.date_range("2024", periods=9, freq="MS"), "1MS"),
        (pd.date_range("2024", periods=9, freq="ME"), "1MS"),
        (pd.date_range("2024", periods=9, freq="QE"), "3MS"),
        (pd.date_range("2024", periods=9, freq="YS"), "12MS"),
        (pd.Index(np.arange(9) * 5 + 2), "5"),
        (pd.Index(np.arange(9) / 8), "0.125"),
    ],
)
def test_steps_and_absent_rows(times, step):
    array = one_series(times.delete([3, 4]))
    assert array.time_step == step
    np.testing.assert_array_equal(array.time.values, times.values)
    np.testing.assert_array_equal(array.values.ravel(), [0, 1, 4, NAN, NAN, 9, 16, 25, 36])


def test_times_rounded_in_print_stay_on_their_grid():
    array = one_series((np.arange(3000) / 30).round(3))
    assert array.sizes["time"] == 3000
    assert not array.isnull().any()


def test_irregular_times_are_refused_until_resampled():
    times = pd.Timestamp("2024") + pd.to_timedelta([0, 60, 120, 150, *range(180, 900, 60)], "min")
    with pytest.raises(qs.QcdstreamError, match=r"02:30 is off that grid.*resample='1h'"):
        one_series(times)
    np.testing.assert_array_equal(one_series(times, resample="1h").values.ravel()[:4], [0, 1, 6.5, 16])


@pytest.mark.parametrize(
    ("rule", "pandas_rule"), [("3h", "3h"), ("1d", "D"), ("1w", "W-MON"), ("1month", "MS")]
)
def test_resample_agrees_with_pandas(rule, pandas_rule):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024") + pd.to_timedelta(random.choice(10**7, 500, replace=False), "s")
    expected = (
        pd.Series(np.arange(500.0) ** 2, times).resample(pandas_rule, closed="left", label="left").mean()
    )
    array = one_series(times, resample=rule)
    np.testing.assert_array_equal(array.time.values, expected.index.values)
    np.testing.assert_allclose(array.values.ravel(), expected.values)


def test_mixed_rates_are_pointed_out(long):
    with pytest.warns(
        qs.QcdstreamWarning, match=r"1 of 3 series.*'NA' has a reading every 3 steps.*resample"
    ):
        qs.open_series(long[(long.station != "NA") | (long.time.dt.hour % 3 == 0)])


def test_consecutive():
    days = pd.bdate_range("2024-01-01", periods=10)
    assert one_series(days).sizes["time"] == 12
    array = one_series(days, consecutive=True)
    np.testing.assert_array_equal(array.time.values, days.values)
    assert array.time_step == "1D"


@pytest.mark.parametrize(("how", "merged"), [("mean", 3), ("first", 2), ("last", 4)])
def test_duplicates(how, merged):
    frame = pd.DataFrame({"id": "a", "day": [1, 1, 2, 1, 1], "x": [NAN, 2, 7, 4, NAN]})
    with pytest.raises(qs.QcdstreamError, match=r"'a' has 4 readings at 1 .*duplicates="):
        qs.open_series(frame)
    with pytest.raises(qs.QcdstreamError, match="4 readings"):
        qs.open_series(frame, resample=10)
    assert list(qs.open_series(frame, duplicates=how).values.ravel()) == [merged, 7]
    assert qs.open_series(frame, duplicates=how, resample=10).values == (merged + 7) / 2


@pytest.mark.parametrize("stray", ["1970-01-01 00:00:01", "2099-12-31 00:00:00", "9999-12-31 23:59:59"])
@pytest.mark.parametrize("options", [{}, {"resample": "1h"}])
def test_a_stray_date_is_named_and_left_out(long, assert_same, stray, options):
    frame = long.astype({"time": str})
    frame.loc[len(frame)] = ["007", stray, 1.0, 2.0]
    with pytest.warns(qs.QcdstreamWarning, match=stray[:10]):
        assert_same(qs.open_series(frame, **options))
    assert_same(qs.open_series(frame, start="2024", end="2024"))


def test_a_stray_date_is_not_the_newest_reading(long, truth, assert_same):
    long.loc[len(long)] = ["007", pd.Timestamp("2099-01-01"), 1.0, 2.0]
    with pytest.warns(qs.QcdstreamWarning, match="2099"):
        assert_same(qs.open_series(long, last="1d"), truth[:, -24:])


def test_a_vast_hole_is_refused():
    times = pd.date_range("2000", periods=50, freq="s").append(pd.date_range("2024", periods=50, freq="s"))
    with pytest.raises(qs.QcdstreamError, match="longest jump is from 2000-01-01 00:00:49 to 2024-01-01"):
        one_series(times)


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"start": "2024-01-12", "end": "2024-01-12"}, slice(24, 48)),
        ({"start": datetime.date(2020, 1, 1), "end": pd.Timestamp("2024-01-11 05:00")}, slice(0, 6)),
        ({"start": "2024-01-13T02:00+01:00"}, slice(49, None)),
        ({"last": "1d"}, slice(48, None)),
        ({"last": datetime.timedelta(hours=5)}, slice(67, None)),
        ({"last": "1d", "as_of": "2024-01-12"}, slice(24, 48)),
        ({"last": "3months", "as_of": "2024-01-11T03:00"}, slice(0, 4)),
        ({"as_of": "2024-01-11"}, slice(0, 24)),
    ],
)
def test_windows(long, truth, assert_same, options, kept):
    assert_same(qs.open_series(long, **options), truth[:, kept])
    assert_same(qs.open_series(truth, **options), truth[:, kept])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030"}, "No reading lies within start='2030'.*run from 2024-01-11"),
        ({"start": "2025", "end": "2024"}, "later than"),
        ({"start": "01/02/2024"}, "Invalid start.*2024-01-31"),
        ({"last": "90"}, "Invalid last='90'"),
        ({"resample": "1m"}, "Invalid resample='1m'.*15min"),
        ({"last": "1d", "start": "2024"}, "not both"),
    ],
)
def test_bad_windows(long, truth, options, message):
    for source in (long, truth):
        with pytest.raises(qs.QcdstreamError, match=message):
            qs.open_series(source, **options)


@pytest.mark.parametrize(("spelling", "step"), [("%Y%m%d", "D"), ("%Y%m", "MS"), ("%Y%m%d%H", "h")])
def test_dates_in_digits_before_1800(spelling, step):
    times = pd.date_range("1790", periods=40, freq=step)
    np.testing.assert_array_equal(one_series(times.strftime(spelling).astype(int)).time.values, times.values)
