import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.inspection import sampling
from tests.incidental import may_find_no_structure


@pytest.fixture
def frame():
    """Four stations over twelve days, of which the last has no readings in the second half."""
    times = pd.date_range("2024-01-01", periods=288, freq="h")
    rows = pd.MultiIndex.from_product([list("abcd"), times], names=["station", "time"]).to_frame(index=False)
    temp = np.random.default_rng(0).uniform(-5, 25, len(rows)).round(1)
    temp[[0, 1]], temp[-144:] = (-5.5, 25.5), np.nan
    return rows.assign(temp=temp, temp_qc="A", lat=rows.station.map(ord), note=["dry", "wet"] * 576)


@pytest.fixture
def path(frame, tmp_path):
    frame.to_csv(path := tmp_path / "in $a.csv", index=False, sep=";", decimal=",")
    return path


def options_in(job):
    keys = tomllib.loads(job.read_text())
    assert (keys.pop("job"), keys.pop("output")) == ("discover", "job_out")
    return job.parent / keys.pop("source").replace("$$", "$"), keys


def test_what_it_shows(path, frame):
    found = qs.inspect(path)
    assert found.columns["role"].tolist() == ["id", "time", "variable", "flag", "coordinate", "not used"]
    assert found.columns.loc["station", "why"] == "named as an id"
    assert found.variables.loc["temp"].tolist() == ["", -5.5, 25.5, 0.125, 4]
    assert found.first_rows["temp"][:2].tolist() == [-5.5, 25.5]
    np.testing.assert_array_equal(found.coverage.loc["d"], [1] * 30 + [0] * 30)
    assert found.doubts == []
    for phrase in ("semicolons", "decimal commas", "step 1h", f"|{'█' * 30}{' ' * 30}|", "No doubts"):
        assert phrase in str(found)
    page = qs.inspect(frame.rename(columns={"temp": "<b>"}))._repr_html_()
    assert ("&lt;b&gt;" in page, "<svg" in page) == (True, True)


def test_every_obstacle_is_listed_at_once(frame, tmp_path, command):
    messy = pd.concat([frame, frame[:1]]).assign(site=lambda rows: rows.station + "!")
    messy = messy.assign(time=messy.time.dt.strftime("%d/%m/%Y %H:%M"), temp=messy.temp.fillna(-999))
    messy.to_csv(path := tmp_path / "a.csv", index=False)
    found = qs.inspect(path)
    assert [doubt.assumed for doubt in found.doubts if doubt.is_obstacle] == [
        {"series": ["station"]},
        {"date_order": "dmy"},
        {"duplicates": "first"},
    ]
    assert "missing_values=[-999]" in found.doubts[3].message
    code, shown, _ = command("inspect", path, "-o", tmp_path / "job.toml", "--date-order", "dmy")
    assert (code, shown.count("this was assumed"), "Wrote" in shown) == (0, 2, True)
    assert (tmp_path / "job.toml").read_text().count("A GUESS") == 2


def test_words_and_scattered_times_are_passed_too():
    seconds = np.random.default_rng(0).choice(10**6, 600, replace=False)
    rows = pd.DataFrame({"id": list("abc") * 200, "time": np.datetime64("2024-01-01T00:00:00") + seconds})
    found = qs.inspect(rows.assign(x=["Bad", "-9", *map(str, range(598))]), missing_values=-9)
    assert [doubt.assumed for doubt in found.doubts[:2]] == [
        {"missing_values": ["-9", "Bad"]},
        {"resample": "1h"},
    ]
    assert found.variables.loc["x", "lowest"] >= 0


def test_an_obstacle_that_cannot_be_passed_still_shows_the_columns(frame):
    found = qs.inspect(frame.assign(station=["", *frame.station[1:]]))
    assert [("is blank" in doubt.message, doubt.assumed) for doubt in found.doubts] == [(True, {})]
    assert found.columns.loc["temp", "role"] == "variable"
    assert "Nothing beyond it" in " ".join(str(found).split())


@may_find_no_structure
def test_the_job_runs_as_it_stands(path, tmp_path):
    qs.inspect(path, tmp_path / "job.toml")
    assert qs.run(tmp_path / "job.toml")["series"].values.tolist() == list("abcd")
    assert qs.open_result(tmp_path / "job_out")["lat"].values.tolist() == [97, 98, 99, 100]


def test_the_job_pins_what_was_detected(path, tmp_path):
    qs.inspect(path, tmp_path / "job.toml")
    source, options = options_in(tmp_path / "job.toml")
    pins = {"series": ["station"], "time": ["time"], "variables": ["temp"], "delimiter": ";", "decimal": ","}
    assert options.items() >= pins.items()
    xr.testing.assert_identical(qs.open_series(source, **options), qs.open_series(path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(wind=1), "the new column 'wind'"),
        (lambda rows: rows.drop(columns="lat"), "no longer has the column 'lat'"),
        (lambda rows: rows[::2], "now 2h, and no longer 1h"),
        (lambda rows: rows.assign(time=rows.time.dt.tz_localize("CET")), "now 'zoned'"),
        (
            lambda rows: rows.assign(temp=rows.temp.round().map("{:.0f} °F".format, na_action="ignore")),
            "now in '°F'",
        ),
    ],
)
def test_the_job_stops_when_the_files_change_their_form(frame, path, tmp_path, change, message):
    frame.assign(temp=frame.temp.round().map("{:.0f} °C".format, na_action="ignore")).to_csv(
        path, index=False
    )
    qs.inspect(path, tmp_path / "job.toml")
    change(frame).to_csv(path, index=False)
    source, options = options_in(tmp_path / "job.toml")
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.open_series(source, **options)


def test_a_job_for_a_file_whose_header_changes_is_pinned_too(frame, path, tmp_path):
    path.write_text(frame[:288].to_csv(index=False) + frame[288:].assign(wind=range(864)).to_csv(index=False))
    qs.inspect(path, tmp_path / "job.toml")
    source, options = options_in(tmp_path / "job.toml")
    assert options["series"] == ["station"]
    assert qs.open_series(source, **options)["variable"].values.tolist() == ["temp", "wind"]


def test_a_wide_job_takes_new_sensors_and_an_edited_job_is_kept(frame, path, tmp_path):
    wide = frame.pivot(index="time", columns="station", values="temp")
    wide.to_csv(path)
    (tmp_path / "job.toml").write_text("# mine")
    qs.inspect(path, tmp_path / "job.toml")
    wide.assign(e=wide.a).to_csv(path)
    source, options = options_in(tmp_path / "job.toml")
    assert len(qs.open_series(source, **options)) == 5
    assert (tmp_path / "job.toml.bak").read_text() == "# mine"


@pytest.mark.parametrize("kind", ["csv", "parquet", "frame", "files"])
def test_a_large_source_is_sampled_from_end_to_end(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(sampling, "SAMPLE_BYTES", 2**16)
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 6000)
    steps = np.repeat(np.arange(10_000), 3)
    source = frame = pd.DataFrame({"id": list("abc") * 10_000, "step": steps, "x": steps + 0.5})
    if kind == "files":
        for number in range(40):
            frame[750 * number :][:750].to_csv(tmp_path / f"{number}.csv", index=False)
        source = tmp_path
    elif kind != "frame":
        options = {"row_group_size": 300} if kind == "parquet" else {}
        getattr(frame, f"to_{kind}")(source := tmp_path / f"a.{kind}", index=False, **options)
    found = qs.inspect(source)
    assert found.form["Read"].startswith("a sample")
    assert found.variables.loc["x", "highest"] > 9900
    assert found.variables.loc["x", "missing"] < 0.05  # only where a stretch begins or ends amid a step
    assert found.coverage.isna().any(axis=None)
    assert found.doubts == []


def test_series_that_a_sample_cuts_have_no_gaps_for_that(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_CELLS", 6000)
    found = qs.inspect(
        pd.DataFrame({"id": np.arange(30_000) // 100, "step": [*range(100)] * 300, "x": range(30_000)})
    )
    assert (found.is_whole, found.variables.loc["x", "missing"]) == (False, 0)


def test_arrays():
    data = xr.DataArray(np.arange(120.0).reshape(5, 2, 12), dims=["link", "band", "time"], name="rx")
    found = qs.inspect(data)
    assert [doubt.assumed for doubt in found.doubts] == [{"series": ["link"]}]
    assert found.variables["highest"].tolist() == [107, 119]
