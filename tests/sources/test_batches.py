"""However readings are cut into batches, the store equals one ingest of them all, or the append is refused."""

import json
import tempfile
import uuid
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qcdstream as qs
from qcdstream.store.folder import Folder

# The night on which clocks change, from two hours before, in UTC.
CHANGES = [
    ("Europe/Paris", "2024-10-26 23:00"),
    ("Europe/Paris", "2024-03-30 23:00"),
    ("America/New_York", "2024-11-03 04:00"),
    ("Australia/Lord_Howe", "2024-04-06 13:00"),
    ("Asia/Kolkata", "2024-06-30 17:30"),
]
NUMBERS = {
    "point": (",", lambda n: f"{n}.5"),
    "comma": (";", lambda n: f"{n},5"),
    "grouped": (";", lambda n: f"1.{n:03}" if n % 5 else f"{n},5"),  # 1.003 is 1003, as only some rows show
}


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def assert_equal(found, expected):
    xr.testing.assert_allclose(found.compute(), expected.compute())
    assert found["time"].attrs == expected["time"].attrs


@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(
    change=st.sampled_from(CHANGES),
    spelling=st.sampled_from(["local", "offset", "day first"]),
    numbers=st.sampled_from(list(NUMBERS)),
    layout=st.sampled_from(["wide", "lat", "capacity"]),  # or the name of a column that never changes
    cuts=st.sets(st.integers(1, 7), min_size=1, max_size=3),
    hold=st.sampled_from([None, True]),
)
@example(change=CHANGES[0], spelling="local", numbers="comma", layout="wide", cuts=set(range(8)), hold=None)
@example(change=CHANGES[2], spelling="offset", numbers="grouped", layout="lat", cuts=set(range(8)), hold=None)
@example(change=CHANGES[0], spelling="local", numbers="point", layout="capacity", cuts={3, 5}, hold=None)
@example(change=CHANGES[0], spelling="local", numbers="point", layout="capacity", cuts={1}, hold=None)
@example(change=CHANGES[2], spelling="local", numbers="point", layout="lat", cuts={1, 3}, hold=True)
def test_any_cut(change, spelling, numbers, layout, cuts, hold):
    (zone, start), (delimiter, spell) = change, NUMBERS[numbers]
    times = pd.date_range(start, periods=8, freq="30min", tz="UTC").tz_convert(zone)
    formats = {"local": "%Y-%m-%d %H:%M", "offset": "%Y-%m-%dT%H:%M%z", "day first": "%d/%m/%Y %H:%M"}
    stamps, options = times.strftime(formats[spelling]), {} if spelling == "offset" else {"timezone": zone}
    options |= {"hold": hold} | ({"date_order": "dmy"} if spelling == "day first" else {})

    def save(path, steps):
        wide = [[stamps[n], spell(n), spell(n + 10)] for n in steps]
        long = [
            [name, stamps[n], spell(n + 10 * at), spell(50 + 5 * at)]
            for n in steps
            for at, name in enumerate("ab")
        ]
        rows = (
            [["time", "a", "b"], *wide] if layout == "wide" else [["sensor", "time", "load", layout], *long]
        )
        path.write_text("\n".join(map(delimiter.join, rows)))
        return path

    with tempfile.TemporaryDirectory() as name:
        store = Path(name, "a.zarr")
        for first, stop in pairwise(sorted({0, *cuts, 8})):
            # Only the first call has options.
            batch = save(Path(name, f"{first}.csv"), range(first, stop))
            found = qs.ingest(batch, store, append=True, **({} if first else options))
        assert_equal(found, qs.open_series(save(Path(name, "all.csv"), range(8)), **options))
        assert found.shape == (2, 8, 1)


@pytest.fixture
def add(tmp_path):
    def add(*lines, **options):
        (path := tmp_path / f"{uuid.uuid4().hex}.csv").write_text("\n".join(lines))
        return qs.ingest(path, add.store, append=True, **options)

    add.store = tmp_path / "a.zarr"
    return add


def forget_description(store):
    """Leaves what a release without descriptions wrote."""
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["qcdstream_description"]
    (store / "zarr.json").write_text(json.dumps(root))


def rows(*cells, header="id,time,x"):
    return [header, *(f"a{header[2]}{cell}" for cell in cells)]


ZONED = rows("2024-06-01T00:00-04:00,1", "2024-06-01T01:00-04:00,2")
LOCAL = rows("2024-06-01 06:00,1", "2024-06-01 07:00,2")
CLOCKS = "id,date,hhmm,x"
PARIS = {"timezone": "Europe/Paris"}


@pytest.mark.parametrize(
    ("first", "options", "later", "message"),
    [
        (ZONED, {}, rows("2024-06-01 05:00,3"), "have no zone. Give their zone"),
        (LOCAL, {}, rows("2024-06-01T09:00+02:00,3"), "have no zone, and those"),
        (rows("2024-06-01,1", "2024-06-02,2"), PARIS, rows("2024-06-03 05:00,3"), "keep their local dates"),
        (
            rows("1;1.236", "2;1.301", header="id;time;x"),
            {},
            rows("3;987,5", header="id;time;x"),
            "decimal=','",
        ),
        (rows("13/01/2024,1", "14/01/2024,2"), {}, rows("01/15/2024,3"), "in the way of the others"),
        (
            rows("2024-06-01,0,1", "2024-06-01,15,2", header=CLOCKS),
            {"time": "date,hhmm"},
            rows("2024-06-02,600,3", header=CLOCKS),
            "written as hhmm",
        ),
        (LOCAL, {}, rows("2024-06-01 08:00,ERR"), "began with words|not a number"),
        (rows("10,1"), {"resample": 10}, rows("11,1", "15,1", "19,1"), "only a part of that step"),
        (rows("10,1", "20,2", "30,3"), {"resample": 10}, rows("25,4"), "only a part of that step"),
        (LOCAL, {"resample": "4h"}, rows("2024-06-01 05:00,3"), "only a part of that step"),
        (
            rows("1,1,0", "2,2,0", header="id,time,x,rain"),
            {"hold": True},
            rows("3,3,5", header="id,time,x,rain"),
            "'rain' never",
        ),
        (
            rows("1,1,0", header="id,time,x,rain"),
            {"resample": 1, "sum_variables": "rain"},
            rows("2,3,0", header="id,time,x,rain"),
            r"'rain' did not change.* variables=\['x', 'rain'\]",
        ),
        (rows("1,1"), {}, rows("2,1,5", "3,1,6", header="id,time,x,y"), "'x' did not change"),
        (
            rows(*(f"2024-06-01 0{n}:00,{n}" for n in range(6))),
            {},
            rows("1970-01-01 00:00,3"),
            "clock was reset",
        ),
    ],
)
def test_what_one_ingest_would_read_otherwise_is_refused(add, first, options, later, message):
    add(*first, **options)
    before = contents(add.store)
    with pytest.raises(qs.QcdstreamError, match=message):
        add(*later)
    assert contents(add.store) == before


@pytest.mark.parametrize(
    ("first", "options", "later", "value"),
    [
        (rows("11/01/2024,1", "12/01/2024,2"), {"date_order": "mdy"}, rows("01/01/2025,3"), 3),
        (rows("30/01/2024,1", "31/01/2024,2"), {}, rows("01/02/2024,3"), 3),
        (
            rows("2024-06-01,2330,1", "2024-06-01,2400,2", header=CLOCKS),
            {"time": "date,hhmm"},
            rows("2024-06-02,30,3", header=CLOCKS),
            3,
        ),
        (rows("1,950 W", "2,990 W"), {}, rows("3,1.2 kW"), 1200),
        (rows("45362.04167,1", "45362.08333,2"), {}, rows("45362.125,3"), 3),
        (["time,North Gate", "1,1", "2,2"], {}, ["time,north gate", "3,3"], 3),
        (["time,101,102", "1,1,1", "2,2,2"], {}, ["time,101,102", "3,3,3"], 3),
        (rows("1,1", "2,2"), {}, rows("3,3", header="ID,Time,X"), 3),
        (["time,a", "1,1", "2,2"], {}, ["sensor,time,value", "a,3,3"], 3),
    ],
)
def test_a_batch_of_one_time_is_read_as_those_before_it(add, first, options, later, value):
    before, after = add(*first, **options), add(*later)
    assert after.shape == (len(before), 3, 1)
    np.testing.assert_allclose(after[0, -1], value)


@pytest.mark.parametrize(
    ("batches", "options"),
    [
        # Hour by hour: all are variables, then rain and depth are coordinates, and then rain is a variable again.
        ([["a,1,0,1,7", "b,1,,5,8"], ["a,2,0,,7", "b,2,0,6,"], ["c,3,0,1,9", "a,3,0.5,3,7"]], {}),
        # It changes within a batch, which comes after a late one.
        ([["a,2,0,1,7", "a,3,,2,7"], ["a,1,0,,7"], ["a,4,0,3,7", "a,5,2,3,8"]], {}),
        ([["a,0,0,1,7", "a,1,0,2,7"], ["a,2,1,3,7", "a,3,2,3,7"]], {"resample": 2}),
    ],
)
def test_a_number_is_a_coordinate_for_just_as_long_as_in_one_ingest(add, read_text, batches, options):
    header, so_far = ["id,time,rain,x,depth", ",,mm,degC,m"], []
    for batch in batches:
        found, expected = (
            add(*header, *batch, **options),
            read_text(*header, *(so_far := so_far + batch), **options),
        )
        assert_equal(found, expected)
        assert json.loads(found.variable_units) == json.loads(expected.variable_units)
    assert found["variable"].values[0] == "rain"


def test_a_number_that_has_not_changed_is_a_variable_if_that_is_asked_for(add):
    header = "id,time,x,rain"
    assert "rain" in add(*rows("1,1,0", "2,2,", header=header)).coords
    add(*rows("3,2,0", header=header), variables="x,rain")
    found = add(*rows("4,3,0", header=header))
    np.testing.assert_array_equal(found[0], [[1, 0], [2, np.nan], [2, 0], [3, 0]])


@pytest.mark.parametrize("hold", [True, "3"])
def test_values_are_held_on_the_grid_of_the_store(add, read_text, hold):
    batches = [["a,0,1", "b,0,5", "a,1,2"], ["a,5,3"], ["b,5,NA"], ["b,7,6", "c,7,9"]]
    for batch in batches:
        found = add("id,time,x", *batch, hold=hold)
    assert_equal(found, read_text("id,time,x", *(row for batch in batches for row in batch), hold=hold))
    assert found[1, :, 0].notnull().values.tolist() == [1, 1, 1, hold is True, hold is True, 0, 0, 1]
    with pytest.raises(qs.QcdstreamError, match=r"irregular|do not lie on the grid"):
        add("id,time,x", "a,8.5,1")


def test_held_arrays_take_no_appends(truth, tmp_path):
    qs.ingest(truth[:, :3], tmp_path / "a.zarr", append=True, hold=True)
    with pytest.raises(qs.QcdstreamError, match="afresh without hold, and give hold when the store is read"):
        qs.ingest(truth[:, 3:6], tmp_path / "a.zarr", append=True)


def test_a_batch_may_be_sent_again_or_overlap_when_clocks_go_back(add):
    night = [f"2024-10-27 0{hour}:00,{n}" for n, hour in enumerate([0, 1, 2, 2, 3])]
    for first, stop in [(0, 3), (0, 3), (3, 4), (3, 4), (2, 5)]:
        found = add(*rows(*night[first:stop]), **PARIS)
        np.testing.assert_array_equal(found.values.ravel(), range(stop))


def test_readings_after_a_long_pause_are_kept(add):
    add(*rows(*(f"2024-05-01 {hour:02}:00,{hour}" for hour in range(24))))
    assert add(*rows("2025-05-01 00:00,7")).sel(time="2025-05-01 00:00").values.ravel().tolist() == [7]


def test_a_whole_step_may_be_sent_again_with_more(add):
    add(*LOCAL[:2], "a,2024-06-01 06:30,2", resample="2h")
    assert add(*LOCAL[:2], "a,2024-06-01 06:30,2", "a,2024-06-01 07:00,6").values.ravel().tolist() == [3]


def test_a_store_without_a_description(add):
    add(*rows("2024-10-27 01:00,0", "2024-10-27 02:00,1"), **PARIS)
    forget_description(add.store)
    with pytest.raises(qs.QcdstreamError, match="showed 2024-10-27 02:00 twice"):
        add(*rows("2024-10-27 02:00,2"))
    np.testing.assert_array_equal(add(*rows("2024-10-27 03:00,3")).values.ravel(), [0, 1, np.nan, 3])


def test_arrays_of_one_time_follow_the_zone(truth, tmp_path):
    for step in range(3):
        found = qs.ingest(truth[:, [step]], tmp_path / "a.zarr", append=True, **PARIS)
    assert_equal(found, qs.open_series(truth[:, :3], **PARIS))
    qs.ingest(truth[:, :3], tmp_path / "a.zarr")
    with pytest.raises(qs.QcdstreamError, match="have no zone, and those"):
        qs.ingest(truth[:, 3:6], tmp_path / "a.zarr", append=True, **PARIS)


def test_titles_that_change_and_positions_that_drift(add):
    for day, latitude in ((1, 50.1), (2, 50.1001)):
        lines = [
            f"Latitude: {latitude}",
            f"Export: run {day}",
            *rows(f"2024-01-0{day} 00:00,1", f"2024-01-0{day} 12:00,2"),
        ]
        if day == 1:
            assert "Export" in add(*lines).coords
    with pytest.warns(qs.QcdstreamWarning, match="'Latitude' of 'a' has changed"):
        found = add(*lines)
    assert ("Export" in found.coords, found["Latitude"].values[0]) == (False, 50.1001)


def test_storage_that_ignores_create_if_absent(long, monkeypatch):
    monkeypatch.setattr(Folder, "create", lambda folder, name, content: folder.write(name, content) or True)
    with pytest.warns(qs.QcdstreamWarning, match="two appends at once"):
        qs.ingest(long, f"memory://{uuid.uuid4().hex}/a.zarr", append=True)
