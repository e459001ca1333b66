"""Sensors as they report: on change, in amounts and words, by wandering clocks, and with dead stretches."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.sources.series import rechunk

START = pd.Timestamp("2024-02-01")


def at(seconds):
    return START + pd.to_timedelta(np.asarray(seconds), "s")


def as_array(rows):
    """On one axis of all the times."""
    return rows.set_index(["id", "time"]).to_xarray()


def as_ragged(rows):
    codes, ids = pd.factorize(rows.id)
    data = {name: ("obs", rows[name].to_numpy()) for name in rows if name != "id"}
    data["index"] = ("obs", codes, {"instance_dimension": "station"})
    return xr.Dataset(data, {"id": ("station", np.array(ids, object), {"cf_role": "timeseries_id"})})


FORMS = {
    "table": lambda rows: rows.sample(frac=1, random_state=0).sort_values("id", kind="stable"),
    "array": as_array,
    "chunked": lambda rows: as_array(rows).chunk(time=50),
    "ragged": as_ragged,
}


@pytest.fixture(scope="module")
def changes():
    """Three switches over six hours, each on for a short while."""
    random, parts = np.random.default_rng(0), []
    for name in "abc":
        seconds = np.cumsum(random.integers(1, np.resize([500, 50], 400)))
        seconds = seconds[seconds < 6 * 3600]
        parts.append(
            pd.DataFrame({"id": name, "time": at(seconds), "x": np.resize([100.0, 0], len(seconds))})
        )
    return pd.concat(parts, ignore_index=True)


def second_by_second(rows, longest=None):
    """The mean of each ten minutes, worked out the slow way."""
    wide = rows.pivot(index="time", columns="id", values="x").reindex(at(range(6 * 3600)))
    return wide.ffill(limit=longest and longest - 1).resample("10min").mean().T.to_numpy()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("hold", "seconds"), [(True, None), ("2min", 120)])
def test_held_values_give_the_mean_over_time(changes, form, hold, seconds):
    expected = second_by_second(changes, seconds)
    found = qs.open_series(FORMS[form](changes), resample="10min", hold=hold)
    np.testing.assert_allclose(found[..., 0], expected)
    window = qs.open_series(FORMS[form](changes), resample="10min", hold=hold, start="2024-02-01T02:00")
    np.testing.assert_allclose(window[..., 0], expected[:, 12:])


def test_a_large_array_that_is_chunked_by_time_is_held_too(changes, monkeypatch):
    monkeypatch.setattr(rechunk, "SLAB_BYTES", 2000)
    found = qs.open_series(FORMS["chunked"](changes), resample="10min", hold=True)
    np.testing.assert_allclose(found[..., 0], second_by_second(changes))


@pytest.mark.parametrize("form", ["table", "array", "ragged"])
def test_logs_of_changes_are_recognised(changes, form):
    with pytest.raises(qs.QcdstreamError, match="hold=True"):
        qs.open_series(FORMS[form](changes))
    with pytest.warns(qs.QcdstreamWarning, match="only when the value changes.*hold=True"):
        qs.open_series(FORMS[form](changes), resample="1h")
    assert qs.open_series(FORMS[form](changes), resample="1h", hold=False).mean() > 45
    polled = changes.assign(x=np.random.default_rng(0).normal(size=len(changes)).cumsum())
    assert qs.open_series(FORMS[form](polled), resample="1h").shape == (3, 6, 1)


def test_a_word_for_a_gap_ends_a_hold_and_an_empty_cell_does_not(read_text):
    lines = ["time,a,b,c", "2024-02-01 00:00,1,1,1", "2024-02-01 01:00,,Bad,-999", "2024-02-01 03:00,3,3,3"]
    for options in ({}, {"resample": "1h"}):
        found = read_text(*lines, hold=True, missing_values="Bad,-999", **options)
        np.testing.assert_array_equal(found[..., 0], [[1, 1, 1, 3], *[[1, np.nan, np.nan, 3]] * 2])
    array = qs.open_series(np.float32([[1, np.nan, -999, np.nan, 2]]), hold=True, missing_values=-999)
    np.testing.assert_array_equal(array[0, :, 0], [1, 1, np.nan, np.nan, 2])
    rows = pd.DataFrame({"id": "a", "time": at([0, 60, 180]), "x": [1, np.nan, 3]})
    np.testing.assert_array_equal(qs.open_series(rows, hold=True)[0, :, 0], [1, np.nan, np.nan, 3])


def test_held_directions_are_weighted_around_the_circle():
    rows = pd.DataFrame({"id": "a", "time": at([0, 2700]), "wind_direction": [350.0, 20]})
    east, north = (np.dot([3, 1], f(np.radians([350, 20]))) for f in (np.sin, np.cos))
    found = qs.open_series(rows, resample="1h", hold=True)
    np.testing.assert_allclose(found, np.degrees(np.arctan2(east, north)) % 360)


@pytest.mark.parametrize("hold", [True, "2min"])
def test_appends_go_on_holding(changes, tmp_path, hold):
    store, cuts = tmp_path / "a.zarr", at([0, 1900, 2350, 2900, 9000, 6 * 3600])
    rows = changes[(changes.id != "a") | (changes.time < cuts[1])]  # a falls silent
    rows = rows[(rows.id != "c") | (rows.time > cuts[3])]  # and c comes late
    for first, stop in itertools.pairwise(cuts):
        batch = rows[rows.time.between(first, stop, "left")]
        stored = qs.ingest(
            batch, store, append=True, **({"resample": "10min", "hold": hold} if first == START else {})
        )
    np.testing.assert_allclose(stored[..., 0], second_by_second(rows, None if hold is True else 120))
    with pytest.raises(qs.QcdstreamError, match="before the store's last step, 2024-02-01 05:50"):
        qs.ingest(batch, store, append=True)
    np.testing.assert_allclose(qs.ingest(batch, store, append=True, start="2024-02-01 05:50"), stored)
    with pytest.raises(qs.QcdstreamError, match="was made with hold"):
        qs.ingest(batch, store, append=True, hold="1h")


@pytest.mark.parametrize("form", FORMS)
def test_amounts_are_summed(form):
    rows = pd.DataFrame(
        {"id": "a", "time": at([0, 600, 3600, 3 * 3600]), "rain": [1, 2, np.nan, 4], "temp": [1.0, 2, 3, 4]}
    )
    source = FORMS[form](rows)
    found = qs.open_series(source, resample="1h", sum_variables="Rain")
    np.testing.assert_array_equal(found[0].T, [[3, np.nan, np.nan, 4], [1.5, 3, np.nan, 4]])
    held = qs.open_series(source, resample="1h", sum_variables="rain", hold=True)
    np.testing.assert_allclose(held[0].T, [[3, 0, 0, 4], [11 / 6, 3, 3, 4]])
    for options, message in [({}, "Give resample"), ({"resample": "1h"}, "no 'snow'")]:
        with pytest.raises(qs.QcdstreamError, match=message):
            qs.open_series(source, sum_variables="snow", **options)


def test_switches_are_readings_where_asked_for_or_alone(read_text):
    rows = ["a,1,On,5", "a,2,off,6", "b,1,OPEN,7", "b,2,closed,8"]
    assert read_text("id,time,door,x", *rows)["variable"].values.tolist() == ["x"]
    assert read_text("id,time,door,x", *rows, variables="door").values.ravel().tolist() == [1, 0, 1, 0]
    assert read_text("id,time,door", *(row[:-2] for row in rows)).values.ravel().tolist() == [1, 0, 1, 0]
    assert read_text("time,a,b", "1,on,true", "2,off,false").values.ravel().tolist() == [1, 0, 1, 0]
    flags = pd.DataFrame({"id": "a", "time": [1, 2], "busy": [True, False]})
    assert qs.open_series(flags).values.ravel().tolist() == [1, 0]


@pytest.mark.parametrize("form", FORMS)
def test_states_give_words_their_numbers(form):
    rows = pd.DataFrame(
        {"id": "a", "time": at([0, 60, 120, 180, 240]), "rain": ["T", "none", "1.5", "on", "NA"]}
    )
    source = FORMS[form](rows.astype({"rain": object}))
    found = qs.open_series(source, states="t=0.05,None=0", variables="rain")
    np.testing.assert_array_equal(found.values.ravel(), [0.05, 0, 1.5, 1, np.nan])
    with pytest.raises(qs.QcdstreamError, match="'T', which is not a number"):
        qs.open_series(source, variables="rain").compute()
    coded = FORMS[form](rows.assign(rain=[-1.0, 0, 2, -1, 3]))
    assert qs.open_series(coded, states={"-1": 0.05}).values.ravel().tolist() == [0.05, 0, 2, 0.05, 3]


def test_one_error_lists_the_words_of_all_columns_and_files(read_files):
    texts = [
        "id,time,x,y\na,1,1,2\na,2,Bad,3\na,3,2,Comm Fail",
        "id,time,x,y\nb,1,1,2\nb,2,Shutdown,3\nb,3,2,1",
    ]
    with pytest.raises(qs.QcdstreamError, match=r"missing_values=\['Bad', 'Comm Fail', 'Shutdown'\].*states"):
        read_files(*texts)
    assert read_files(*texts, missing_values=["Bad", "Comm Fail", "Shutdown"]).isnull().sum() == 3


def clocked(offsets, jitter, step=300, length=60):
    """Each value is the number of its step."""
    random, slots = np.random.default_rng(1), np.arange(length)
    seconds = [slots * step + offset + random.integers(-jitter, jitter + 1, length) for offset in offsets]
    parts = [
        pd.DataFrame({"id": f"s{n:02}", "time": at(own), "x": slots * 1.0}) for n, own in enumerate(seconds)
    ]
    return pd.concat(parts, ignore_index=True)


def assert_on_steps(found, step=300, length=60, origin=0):
    np.testing.assert_array_equal(found.time, at(origin + np.arange(length) * step))
    assert (found[..., 0] == np.arange(length)).all()


@pytest.mark.parametrize("form", ["table", "ragged", "files"])
@pytest.mark.parametrize(
    ("offsets", "jitter", "origin"),
    [
        ([0] * 4, 3, 0),
        ([0], 50, 0),
        ([-20, 0, 25], 0, 0),
        ([150] * 3, 4, 150),
        ([0, 100, 200, 250], 5, 0),
        ([0, 60, 120], 0, 0),
    ],
)
def test_stamps_near_a_step_are_put_on_it(form, offsets, jitter, origin):
    rows = clocked(offsets, jitter)
    source = [as_array(own) for _, own in rows.groupby("id")] if form == "files" else FORMS[form](rows)
    assert_on_steps(qs.open_series(source), origin=origin)


@pytest.mark.parametrize("form", ["table", "ragged"])
def test_early_stamps_stay_out_of_the_step_before(form):
    rows = clocked([0] * 4, 3)
    assert_on_steps(qs.open_series(FORMS[form](rows), resample="5min"))
    hourly = qs.open_series(FORMS[form](rows), resample="1h")
    assert (hourly[..., 0] == np.arange(60).reshape(5, 12).mean(axis=1)).all()
    assert_on_steps(qs.open_series(FORMS[form](rows), end="2024-02-01T01:59:59"), length=24)


def test_consecutive_times_may_wander_too():
    rows = clocked([0] * 4, 3)
    found = qs.open_series(rows[~rows.x.between(20, 29)], consecutive=True)
    assert (found[..., 0] == np.r_[:20, 30:60]).all()


def test_a_store_on_a_fine_grid_takes_staggered_series_as_they_are(tmp_path):
    rows = clocked([0, 100, 200], 0)
    qs.ingest(
        xr.DataArray(np.zeros((1, 2)), {"series": ["s00"], "time": at([-200, -100])}), tmp_path / "a.zarr"
    )
    with pytest.warns(qs.QcdstreamWarning, match="sampled less often"):
        stored = qs.ingest(rows.rename(columns={"x": "value"}), tmp_path / "a.zarr", append=True)
    assert stored.sel(series="s02", time=at(500)) == 1


def test_wandering_numbers_wide_tables_and_variables_with_clocks_of_their_own():
    rows = clocked([0, 100, 200], 3)
    assert_on_steps(qs.open_series(rows.pivot(index="time", columns="id", values="x")))
    assert_on_steps(
        qs.open_series(rows.rename(columns={"id": "variable", "x": "value"}).assign(id="a"))[:, :, 2:]
    )
    rows = clocked([0] * 3, 20)
    found = qs.open_series(rows.assign(time=(rows.time - START).dt.total_seconds() / 600))
    np.testing.assert_allclose(found.time, np.arange(60) / 2)
    assert not found.isnull().any()


def test_a_series_outside_the_sample_is_measured_too():
    assert_on_steps(qs.open_series(clocked([0] * 79 + [100], 0, length=20)), length=20)
    rows = clocked([0] * 80, 3, length=400)
    rows = pd.concat([rows, rows[-5:-4].assign(time=rows.time.iloc[-5] + pd.Timedelta("7s"))])
    with pytest.warns(qs.QcdstreamWarning, match="step of 1s.*Give resample"):  # two readings would collide
        qs.open_series(rows)


@pytest.mark.parametrize(
    ("offsets", "options"), [([0] * 3, {}), ([0, 100, 270], {}), ([0] * 3, {"resample": "5min"})]
)
def test_appends_keep_the_clock_of_their_store(tmp_path, offsets, options):
    rows = clocked(offsets, 4, length=33)
    for first, stop in [(0, 30), (30, 31), (31, 33)]:
        stored = qs.ingest(
            rows[rows.x.between(first, stop, "left")], tmp_path / "a.zarr", append=True, **options
        )
    assert_on_steps(stored, length=33)


DAYS = pd.date_range("2019-01-01", "2021-12-31")


@pytest.mark.parametrize(
    ("dates", "step"),
    [
        (DAYS[DAYS.day_of_year % 16 == 1], "16D"),
        (DAYS[DAYS.day_of_year % 16 == 9], "16D"),
        (DAYS[DAYS.day_of_year % 8 == 1], "8D"),
        (DAYS[DAYS.day.isin([1, 11, 21])], "10D"),
        (DAYS[DAYS.day.isin([1, 16])], "15D"),
    ],
)
def test_composites_keep_their_dates(dates, step, tmp_path):
    rows = pd.DataFrame({"id": "a", "time": dates, "x": np.arange(len(dates), dtype=float)}).drop(30)
    qs.ingest(rows[:10], tmp_path / "a.zarr")
    for found in (
        qs.open_series(rows),
        qs.open_series(as_array(rows)),
        qs.ingest(rows[10:], tmp_path / "a.zarr", append=True),
    ):
        np.testing.assert_array_equal(found.time, dates)
        np.testing.assert_array_equal(found[0, :, 0], rows.x.reindex(range(len(dates))))
        assert found.attrs["time_step"] == step


@pytest.mark.parametrize("form", FORMS)
def test_radians_are_told_from_degrees(form):
    rows = pd.DataFrame({"id": "a", "time": at(np.arange(4) * 1800), "wind_direction": [6.2, 0.2, 6.1, 0.1]})
    found = qs.open_series(FORMS[form](rows), resample="1h")
    np.testing.assert_allclose(found.values.ravel(), [3.2 - np.pi, 3.1 + np.pi])


def test_sectors_are_not_averaged_as_degrees_in_silence():
    rows = pd.DataFrame({"id": "a", "time": at(np.arange(160) * 600), "wind_direction": np.arange(160) % 16})
    with pytest.warns(qs.QcdstreamWarning, match="never exceeds 15"):
        qs.open_series(rows, resample="1h")


@pytest.mark.parametrize("form", FORMS)
def test_long_runs_become_gaps_before_the_mean_is_taken(form):
    speeds = [50.0, 0, 0, np.nan, 0, 52, 54, 54]
    source = FORMS[form](
        pd.DataFrame({"id": "a", "time": at(np.arange(8) * 600), "speed": speeds, "rain": [0.0] * 7 + [1]})
    )
    for length in (3, "30min"):
        found = qs.open_series(source, stuck_after={"speed": length})
        np.testing.assert_array_equal(found[0].T, [[50, *[np.nan] * 4, 52, 54, 54], [0] * 7 + [1]])
    assert qs.open_series(source, stuck_after="31min").isnull().sum("time").values.tolist() == [[1, 7]]
    assert qs.open_series(source, stuck_after="speed=3", resample="1h")[0, :, 0].values.tolist() == [51, 54]


def test_the_means_of_a_stuck_sensor_are_equal():
    rows = pd.DataFrame({"id": "a", "time": at(np.arange(40) ** 2 * 10), "x": 21.7})
    assert np.unique(qs.open_series(rows, resample="1h")).tolist() == [21.7]


def test_frozen_stores_with_held_readings_and_a_clock_take_appends(tmp_path):
    """Never write the archive again: it stands for the stores that users have."""
    shutil.unpack_archive(Path(__file__).with_name("sensor-stores.zip"), tmp_path)
    later = pd.DataFrame({"id": "a", "time": at([6300, 7200]), "x": [0.0, 5]})  # a has read 100 since 4,500 s
    held = qs.ingest(later, tmp_path / "held.zarr", append=True)
    np.testing.assert_allclose(held[..., 0], [[0, 50, 5], [7, 7, 7]])
    later = pd.DataFrame({"id": ["s00", "s01", "s02"], "time": at([8998, 9103, 9272]), "x": 30.0})
    assert_on_steps(qs.ingest(later, tmp_path / "clock.zarr", append=True), length=31)
