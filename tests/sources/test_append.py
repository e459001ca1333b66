"""An appended store is the one that a fresh ingest of all the rows gives."""

import json
import shutil
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.sources import append
from qcdstream.sources.arrays import tiles
from qcdstream.sources.series import labelled
from qcdstream.store.folder import Folder

TILE_BYTES = 1024


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_BYTES", TILE_BYTES)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a.zarr"


@pytest.fixture(params=["local", "remote"])
def anywhere(request, store):
    return store if request.param == "local" else f"memory://{uuid.uuid4().hex}/a.zarr"


def readings(stations, first, n_hours, seed=0):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(first + np.arange(n_hours), "h")
    rows = pd.MultiIndex.from_product([list(stations), times], names=["station", "time"]).to_frame(
        index=False
    )
    temp, rain = np.random.default_rng([seed, first + 1000]).random((2, len(rows)))
    return rows.assign(temp=temp, rain=rain, height=rows.station.map(ord), region="by " + rows.station)


def fresh(*batches, **options):
    return qs.open_series(pd.concat(batches, ignore_index=True), duplicates="last", **options)


def is_same(found, expected):
    return found.assign_attrs(source="").identical(expected.assign_attrs(source=""))


def check(found, expected):
    """Each is read once: a comparison of lazy arrays is a graph of its own."""
    xr.testing.assert_identical(*(array.compute().assign_attrs(source="") for array in (found, expected)))


def files(store):
    return {
        path.relative_to(store).as_posix(): path.stat().st_ino for path in store.rglob("*") if path.is_file()
    }


def test_times_sensors_and_late_and_corrected_readings(anywhere, monkeypatch):
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 2**14)
    batches = [
        readings("abc", 0, 200).drop(index=[7, 230]),
        pd.concat([readings("cbad", 200, 24), readings("a", 7, 1)]),  # one late reading is no stray
        pd.concat([readings("b", 30, 1), readings("c", 37, 1, seed=1), readings("c", 90, 1, seed=1)]),
        readings("aefg", 300, 24).assign(rain=0.0),  # after an outage, a dry day
        readings("abcdefg", 324, 1),
        readings("ab", -30, 10),
    ]
    for count, batch in enumerate(batches, start=1):
        check(qs.ingest(batch, anywhere, append=True), fresh(*batches[:count]))
    assert qs.open_series(anywhere).data.numblocks[1] == 1


def test_only_touched_chunks_are_written_and_a_repeat_writes_nothing(store, command, tmp_path):
    history, day = readings("abc", 0, 240), readings("abc", 240, 24)
    qs.ingest(history, store, append=True)
    before = {name: inode for name, inode in files(store).items() if name.startswith("readings/c")}
    day.to_parquet(tmp_path / "day.parquet")
    assert command("ingest", tmp_path / "day.parquet", "-o", store, "--append")[0] == 0
    after = files(store)
    assert len(before) > 10
    assert sum(after[name] != inode for name, inode in before.items()) <= 1
    for repeated in (day, history, day.assign(temp=day.temp.where(day.index > 5))):
        qs.ingest(repeated, store, append=True)
    assert files(store) == after
    plain = xr.open_zarr(store, consolidated=False).readings
    np.testing.assert_array_equal(plain.values, fresh(history, day).values)


def test_the_clusters_are_those_of_a_fresh_ingest(three_kinds, cluster, store, tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_BYTES", 2**16)
    monkeypatch.setattr(append, "MOST_BYTES_HELD", 0)
    series = three_kinds[:, :400]
    qs.ingest(series[:50, :300], store)
    qs.ingest(series[:, 280:], store, append=True)
    qs.ingest(series[50:, :280], store, append=True)
    check(qs.open_series(store), qs.ingest(series, tmp_path / "fresh.zarr"))
    grown, whole = (cluster(source, n_clusters=3) for source in (store, tmp_path / "fresh.zarr"))
    np.testing.assert_allclose(grown.membership, whole.membership, atol=1e-6)


def test_a_store_from_before_editions(store):
    history, day = readings("abc", 0, 100), readings("abcd", 100, 24)
    qs.ingest(history, store)
    shutil.rmtree(store / "_qcdstream")
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["qcdstream_edition"]
    root["attributes"]["qcdstream_series"].remove("_qcdstream")
    (store / "zarr.json").write_text(json.dumps(root))
    check(qs.ingest(day, store, append=True), fresh(history, day))


def test_a_reader_keeps_what_it_opened_through_one_append_and_then_stops(anywhere):
    history = readings("abc", 0, 100)
    opened = qs.ingest(history, anywhere, append=True)
    qs.ingest(readings("abcd", 50, 74, seed=1), anywhere, append=True)
    check(opened, fresh(history))
    qs.ingest(readings("abcd", 124, 24), anywhere, append=True)
    with pytest.raises(qs.StorageError, match="changed"):
        opened.compute()


def test_how_the_store_was_read_applies_again(store):
    options = {"timezone": "Asia/Tokyo", "resample": "2h", "missing_values": -999}
    history, day = readings("ab", 1, 100), readings("ab", 101, 24)
    day.loc[3, "temp"] = -999
    qs.ingest(history, store, **options)
    check(qs.ingest(day, store, append=True), fresh(history, day, **options))
    with pytest.raises(qs.QcdstreamError, match="only a part of that step"):
        qs.ingest(readings("a", 8, 1, seed=1), store, append=True)


def test_a_late_time_is_inserted_among_consecutive_ones(store):
    rows = readings("ab", 0, 120)
    rows = rows[rows.time.dt.hour < 20]
    late = rows.time == "2024-01-04 05:00"
    qs.ingest(rows[~late], store, consecutive=True, append=True)
    check(qs.ingest(rows[late], store, append=True), fresh(rows, consecutive=True))


def test_late_stamps_are_rounded_and_strays_left_out(store):
    history, day = readings("ab", 0, 100), readings("ab", 100, 24)
    qs.ingest(history, store, append=True)
    late = pd.to_timedelta(np.random.default_rng(0).integers(-3, 4, len(day)), "s")
    check(qs.ingest(day.assign(time=day.time + late), store, append=True), fresh(history, day))
    stray = readings("a", 0, 1).assign(time=pd.Timestamp("1970-01-01"))
    with pytest.warns(qs.QcdstreamWarning, match="1970"):
        check(qs.ingest(pd.concat([day, stray]), store, append=True), fresh(history, day))


def test_variables_and_coordinates_may_change(store):
    history, day = readings("ab", 0, 100), readings("abc", 100, 24).assign(wind=lambda rows: rows.temp * 2)
    qs.ingest(history.astype({"temp": "f4", "rain": "f4"}), store, append=True)
    day["region"] = "elsewhere"
    facts = pd.DataFrame({"station": list("abc"), "owner": list("xyz")})
    options = {"variables": "temp,rain,wind", "metadata": facts}
    with pytest.warns(qs.QcdstreamWarning, match="'region'.*dropped"):
        found = qs.ingest(day, store, append=True, **options)
    check(found, fresh(history.astype({"temp": "f4", "rain": "f4"}), day, **options))
    assert "region" not in xr.open_zarr(store, consolidated=False).variables


def test_a_coordinate_that_changes_becomes_a_variable(store):
    history = readings("ab", 0, 100).drop(index=7).assign(rain=0.0)
    day = readings("abc", 100, 24)
    qs.ingest(history, store)
    check(qs.ingest(day, store, append=True), fresh(history, day))


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda day: day.assign(time=day.time + pd.Timedelta("20min")), "do not lie on the grid"),
        (lambda day: day.assign(time=np.tile(np.arange(24), 2)), "are dates"),
        (lambda day: day.rename(columns={"temp": "heat"}), "not 'heat'"),
        (lambda day: day.assign(height=day.temp), "stored as a coordinate"),
        (lambda day: pd.concat([day, day[:1]]), "2 readings"),
    ],
)
def test_what_does_not_fit_is_refused_and_changes_nothing(store, alter, message):
    qs.ingest(readings("ab", 0, 100), store)
    before = files(store)
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.ingest(alter(readings("ab", 100, 24)), store, append=True)
    assert files(store) == before


@pytest.mark.parametrize("is_new", [False, True])
def test_of_two_appends_at_once_neither_is_lost(anywhere, is_new, monkeypatch):
    batches = [readings("ab", 0, 48), readings("ab", 48, 24), readings("ab", 72, 24)][is_new:]
    if not is_new:
        qs.ingest(batches[0], anywhere, append=True)
    create, both, arrivals = Folder.create, threading.Barrier(2, timeout=60), []

    def together(*arguments):
        arrivals.append(arguments)
        if len(arrivals) <= 2:
            both.wait()
        return create(*arguments)

    monkeypatch.setattr(Folder, "create", together)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda batch: qs.ingest(batch, anywhere, append=True), batches[-2:]))
    assert sum("after-" in name for _, name, _ in arrivals) == 3
    check(qs.open_series(anywhere), fresh(*batches))


def test_a_killed_append_leaves_the_store_before_or_after(store, tmp_path):
    history, day = readings("abc", 0, 60), readings("abcd", 45, 30, seed=1)
    before, after = fresh(history).load(), fresh(history, day).load()
    qs.ingest(history, store, append=True)
    day.to_pickle(tmp_path / "day")
    script = Path(__file__).with_name("killed_appends.py")
    killed = tmp_path / "killed"
    subprocess.run([sys.executable, script, store, tmp_path / "day", killed, str(TILE_BYTES)], check=True)
    seen, refused = [], 0
    for copy in sorted(killed.iterdir()):
        opened = qs.open_series(copy)
        seen.append(is_same(opened.compute(), after))
        check(opened, after if seen[-1] else before)
        try:
            plain = xr.open_zarr(copy, consolidated=False).readings.values
        except (ValueError, TypeError) as error:
            refused += "append_is_unfinished" in str(error)
        else:
            assert any(np.array_equal(plain, whole.values, equal_nan=True) for whole in (before, after))
        check(qs.ingest(day, copy, append=True), after)
        check(opened, after if seen[-1] else before)
        np.testing.assert_array_equal(xr.open_zarr(copy, consolidated=False).readings, after)
    assert seen == [False, False] + [True] * (len(seen) - 2)
    assert refused >= 2
