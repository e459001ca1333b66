import numpy as np
import pandas as pd
import pytest

import qcdstream as qs


def stations(column, east, west, time="time", spelling="%F %H:%M"):
    times = pd.date_range("2024-01-13", periods=24, freq="h").strftime(spelling)
    return pd.concat(
        pd.DataFrame({"station": name, time: times, "v": np.arange(24.0), column: zone})
        for name, zone in (("a", east), ("b", west))
    ).reset_index(drop=True)


def first_hours(array):
    assert array["variable"].values.tolist() == ["v"]
    firsts = array.time.values[np.isfinite(array.values[:, :, 0]).argmax(axis=1)]
    return ((firsts - np.datetime64("2024-01-13")) / np.timedelta64(1, "h")).tolist()


@pytest.mark.parametrize(
    "zones",
    [
        ("utc_offset", "+09:00", "-05:00"),
        ("offset", "+09:00", "-05:00"),
        ("GMT offset", 9, -5),
        ("utc_offset_seconds", 32400, -18000),
        ("timezone", "Asia/Tokyo", "America/New_York"),
        ("tz", "UTC+9", "-0500"),
        ("time_zone", "JST", "America/New_York"),
    ],
)
def test_a_column_gives_the_zone(zones, read_text):
    frame = stations(*zones)
    assert first_hours(qs.open_series(frame)) == [-9, 5]
    assert first_hours(read_text(frame.to_csv(index=False))) == [-9, 5]


@pytest.mark.parametrize(
    ("written", "options"),
    [({"time": "time_utc"}, {}), ({"spelling": "%FT%H:%MZ"}, {}), ({}, {"timezone": "UTC"})],
)
def test_times_in_utc_are_not_moved(written, options):
    array = qs.open_series(stations("timezone", "Asia/Tokyo", "America/New_York", **written), **options)
    assert first_hours(array) == [0, 0]
    assert array["timezone"].values.tolist() == ["Asia/Tokyo", "America/New_York"]


def test_unreadable_zones_get_a_warning():
    with pytest.warns(qs.QcdstreamWarning, match="'timezone'.*'Japan time'"):
        assert first_hours(qs.open_series(stations("timezone", "Japan time", "Eastern"))) == [0, 0]


def test_clocks_go_back_in_a_named_zone():
    instants = pd.date_range("2024-11-03", periods=24, freq="h", tz="UTC")
    local = instants.tz_convert("America/New_York").tz_localize(None)
    array = qs.open_series(pd.DataFrame({"id": "a", "time": local, "tz": "America/New_York", "v": range(24)}))
    np.testing.assert_array_equal(array.time.values, instants.tz_localize(None))
    np.testing.assert_allclose(array.values.ravel(), np.arange(24))
