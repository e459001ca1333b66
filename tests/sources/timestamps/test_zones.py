import numpy as np
import pandas as pd
import pytest

import qcdstream as qs


def hours_in_utc(spelling, name="time", **options):
    """Where the local hours 0 to 23 of a day in July land, counted from its midnight in UTC."""
    times = pd.date_range("2024-07-01", periods=24, freq="h").strftime(spelling)
    array = qs.open_series(pd.DataFrame({"id": "a", name: times, "x": np.arange(24.0)}), **options)
    np.testing.assert_array_equal(array.values.ravel(), np.arange(24))
    return (array.time.values[0] - np.datetime64("2024-07-01")) / np.timedelta64(1, "h")


@pytest.mark.parametrize("clock", ["%H:%M", "%I:%M %p"])
@pytest.mark.parametrize(
    ("zone", "timezone", "ahead"),
    [
        ("AEST", None, 10),
        ("ACST", None, 9.5),
        ("PKT", None, 5),
        ("PDT", None, -7),
        ("CST", "Asia/Shanghai", 8),
        ("CST", "America/Chicago", -6),
        ("EST", "Europe/Paris", -5),
        ("IST", "Asia/Kolkata", 5.5),
        ("IST", "Europe/Dublin", 1),
        ("BST", "Asia/Dhaka", 6),
        ("AMT", "America/Manaus", -4),
        ("+09:00", "Asia/Tokyo", 9),
    ],
)
def test_abbreviations(clock, zone, timezone, ahead):
    assert hours_in_utc(f"%Y-%m-%d {clock} {zone}", timezone=timezone) == -ahead


def test_abbreviations_with_several_meanings():
    with pytest.warns(qs.QcdstreamWarning, match="CST were taken as UTC-6"):
        assert hours_in_utc("%F %H:%M CST") == 6
    with pytest.raises(qs.QcdstreamError, match=r"'IST'.*timezone"):
        hours_in_utc("%F %H:%M IST")


@pytest.mark.parametrize(("ending", "code", "ahead"), [("+0900", "%z", 9), (" JST", " %Z", 9), ("Z", "Z", 0)])
@pytest.mark.parametrize("timezone", [None, "Asia/Tokyo"])
def test_a_zone_in_the_format_is_applied_once(ending, code, ahead, timezone):
    assert (
        hours_in_utc(f"%Y%m%d %H:%M{ending}", time_format=f"%Y%m%d %H:%M{code}", timezone=timezone) == -ahead
    )


def test_epoch_times_are_utc_whatever_the_timezone():
    frame = pd.DataFrame({"id": "a", "time": [1_700_000_000, 1_700_000_060], "x": [1, 2]})
    assert qs.open_series(frame, timezone="Asia/Tokyo").time.equals(qs.open_series(frame).time)


def test_offsets_in_the_name_of_the_column(read_files):
    assert hours_in_utc("%F %H:%M", "Time (UTC+05:30)") == -5.5
    files = [f'"Date Time, GMT-0{n}:00",x\n2024-01-01 {9 - n}:00,1\n2024-01-01 {10 - n}:00,2' for n in (7, 8)]
    for options in ({}, {"time": "Date Time"}, {"time": "Date Time, GMT-07:00"}):
        array = read_files(*files, file_pattern="{series}", **options)
        assert (array.shape, array.time.values[0]) == ((2, 2, 1), pd.Timestamp("2024-01-01 09:00"))


def test_a_column_of_zones(read_text):
    rows = ["a,2024-11-03 00:00,EDT,0", "a,2024-11-03 01:00,EDT,1", "a,2024-11-03 01:00,EST,2"]
    assert list(read_text("id,time,tz_cd,x", *rows).time.dt.hour) == [4, 5, 6]
