"""A rolling job on a lake."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from qcdstream.sources.files.file import File
from qcdstream.sources.open import read_series
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.resources import Resources
from qcdstream.store.folder import Folder

START = pd.Timestamp("2024-01-01")


def rows(day, sensors=range(6), seed=0):
    times = pd.date_range(START + pd.Timedelta(days=day), periods=24, freq="h")
    index = pd.MultiIndex.from_product([times, [f"s{n}" for n in sensors]], names=["time", "sensor"])
    return pd.DataFrame(
        {"x": np.random.default_rng([day, seed]).normal(size=len(index))}, index
    ).reset_index()


class Lake:
    def __init__(self, root, opened):
        self.path, self.scratch, self._opened = root / "lake", root / "scratch", opened
        self.frames = {}

    def put(self, day, frame=None, name="0"):
        (folder := self.path / f"date={START + pd.Timedelta(days=day):%F}").mkdir(parents=True, exist_ok=True)
        self.frames[day, name] = rows(day) if frame is None else frame
        self.frames[day, name].to_parquet(folder / f"{name}.parquet")

    def night(self, **options):
        """Check the array against that of all the rows in one frame, and give the days whose folders were opened."""
        options = {"last": "4d", "duplicates": "last", "variables": "x", **options}
        self._opened.clear()
        resources = Resources(lasting=lambda: Folder.at(self.scratch))
        array = read_series(self.path, InputOptions.parse(options), resources=resources)
        expected = qs.open_series(pd.concat(frame for _, frame in sorted(self.frames.items())), **options)
        xr.testing.assert_allclose(array.reset_coords(drop=True), expected)
        return sorted({(pd.Timestamp(Path(path).parent.name[5:]) - START).days for path in self._opened})


@pytest.fixture
def lake(tmp_path, monkeypatch):
    opened, original = [], File.only_grown
    monkeypatch.setattr(File, "only_grown", lambda file: opened.append(file.path) or original(file))
    lake = Lake(tmp_path, opened)
    for day in range(10):
        lake.put(day)
    return lake


def test_only_new_and_changed_files_are_opened(lake):
    # The first file settles the conventions, and the window begins just after 23:00 of day 5.
    assert lake.night() == [0, 5, 6, 7, 8, 9]
    assert lake.night() == []
    lake.put(10, rows(10, [7, 5, 4, 3, 2]))
    assert lake.night() == [10]
    lake.put(8, rows(8, seed=1))  # corrected in place
    lake.put(10, rows(9, [1, 9], seed=2), "late")
    assert lake.night() == [8, 10]
    lake.put(11, rows(11)[:60])
    assert lake.night() == [7, 11]  # the window now begins within a file


def test_scratch_that_is_no_local_disk(lake):
    lake.scratch = "memory://rolling-scratch"
    try:
        lake.night()
        assert lake.night() == []
    finally:
        Folder.at(lake.scratch).remove()


@pytest.mark.filterwarnings("ignore:The collection shows no structure")
def test_scratch_that_is_deleted_while_tables_are_read(lake, cluster, tmp_path, monkeypatch):
    original = Segments.to_sort_again

    def after_deleting(*args):
        monkeypatch.setattr(Segments, "to_sort_again", original)
        shutil.rmtree(tmp_path / "out" / "features")
        return original(*args)

    expected = cluster(lake.path, last="8d", n_clusters=2)
    monkeypatch.setattr(Segments, "to_sort_again", after_deleting)
    result = cluster(lake.path, last="8d", n_clusters=2, output=tmp_path / "out")
    assert Segments.to_sort_again is original
    np.testing.assert_allclose(result.membership, expected.membership, atol=1e-4)


def test_late_readings_in_folders_after_the_window(lake):
    lake.put(9, rows(5, seed=3), "late")
    assert 1 not in lake.night(as_of="2024-01-07")
    assert lake.night(as_of="2024-01-07") == []


def test_folders_whose_date_is_not_that_of_the_readings_are_not_skipped(lake):
    for day in range(10):
        lake.put(day, rows(20, [day]))
    assert lake.night() == list(range(10))


def test_a_stray_folder_does_not_move_the_window(lake):
    lake.put(9000, rows(9000)[:1])
    with pytest.warns(qs.QcdstreamWarning, match="Left out the readings at 2048"):
        lake.night()


def test_other_options_and_damaged_scratch_are_not_reused(lake):
    lake.put(9, rows(9).round({"x": 0}))
    lake.night()
    assert lake.night(missing_values=[0]) == [0, 5, 6, 7, 8, 9]
    for block in lake.scratch.iterdir():
        if block.read_bytes()[1:6] != b"NUMPY":  # the readings
            block.write_bytes(bytes(block.stat().st_size))
    assert lake.night() == [6, 7, 8, 9]


def test_a_kept_file_warns_again(lake):
    (lake.path / "date=2024-01-10" / "more.csv").write_text("time,sensor,x\n2024-01-10 00:00,s1,1\n,s1,2\n")
    lake.frames[9, "more"] = rows(9)[1:2].assign(x=1.0)
    for expected in ([0, 5, 6, 7, 8, 9], []):
        with pytest.warns(qs.QcdstreamWarning, match="no time"):
            assert lake.night() == expected


@pytest.mark.filterwarnings("ignore:The collection shows no structure")
def test_the_scratch_of_a_job_does_not_grow(lake, cluster, tmp_path):
    output, counts = tmp_path / "out", []
    for day in range(10, 13):
        lake.put(day)
        result = cluster(lake.path, last="8d", n_clusters=2, output=output)
        counts.append(len(list((output / "features").iterdir())))
    assert counts[0] == counts[1] == counts[2]
    qs.prune(output, keep=1)
    assert len(list((output / "features").iterdir())) == counts[0]
    shutil.rmtree(output)
    fresh = cluster(lake.path, last="8d", n_clusters=2)
    np.testing.assert_allclose(np.sort(result.membership), np.sort(fresh.membership), atol=1e-4)
