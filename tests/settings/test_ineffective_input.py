"""Every input option against every kind of source: it is warned of just where it can have no effect."""

import tomllib
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from tests.incidental import may_find_no_structure

VALUES = np.random.default_rng(0).normal(size=(2, 6)).round(2)
TIMES = pd.date_range("2024-01-13", periods=6, freq="h")
TYPED = pd.DataFrame({"id": np.repeat(["a", "b"], 6), "time": np.tile(TIMES, 2), "flow": VALUES.ravel()})
SPELLED = TYPED.assign(time=TYPED["time"].dt.strftime("%d.%m.%Y %H:%M"), flow=TYPED["flow"].astype(str))
DATED = xr.Dataset({"flow": (("series", "time"), VALUES)}, {"series": ["a", "b"], "time": TIMES})

# A value of each option with which all the sources below can be read.
OPTIONS = {
    "layout": "long",
    "value_column": "flow",
    "variable_column": "id",
    "file_pattern": "{batch}",
    "axes": "series,time",
    "consecutive": True,
    "duplicates": "mean",
    "date_order": "dmy",
    "time_format": "%d.%m.%Y %H:%M",
    "timezone": "UTC",
    "encoding": "utf-8",
    "delimiter": ",",
    "decimal": ".",
    "header_row": 1,
    "sheet": "Sheet1",
}
# These act on any source, or say themselves what they did not find there.
FOR_ANY_SOURCE = {
    *("series", "time", "variables", "rename", "start", "end", "last", "as_of", "resample", "missing_values"),
    *("bad_flags", "hold", "sum_variables", "states", "stuck_after", "order_by", "metadata", "expect"),
    *("snapshot", "storage_options"),
}
TABLE = {"layout", "value_column", "variable_column"}
TIMED = {"consecutive", "duplicates"}
DATES = {*TIMED, "timezone"}
TEXT = {*DATES, "date_order", "time_format"}
CSV = {"file_pattern", "encoding", "decimal", "delimiter", "header_row"}


def delta(path):
    pytest.importorskip("deltalake").write_deltalake(path, TYPED.astype({"time": "datetime64[us]"}))


# The name of a file and how to write it, or a name and the source itself; then the options that count.
KINDS = {
    "a.csv": (lambda path: SPELLED.to_csv(path, index=False), TABLE | TEXT | CSV),
    "untimed.csv": (lambda path: TYPED[["id", "flow"]].to_csv(path, index=False), TABLE | CSV),
    "a.jsonl": (
        lambda path: SPELLED.to_json(path, orient="records", lines=True),
        TABLE | TEXT | {"file_pattern", "encoding", "decimal"},
    ),
    "a.xlsx": (
        lambda path: SPELLED.to_excel(path, index=False),
        TABLE | TEXT | {"file_pattern", "decimal", "header_row", "sheet"},
    ),
    "a.parquet": (TYPED.to_parquet, TABLE | DATES | {"file_pattern"}),
    "a.feather": (SPELLED.to_feather, TABLE | TEXT | {"file_pattern", "decimal"}),
    "a.delta": (delta, TABLE | DATES | {"file_pattern"}),
    "frame": (TYPED, TABLE | DATES),
    "frame of text": (SPELLED, TABLE | TEXT | {"decimal"}),
    "arrow": (pa.table(TYPED), TABLE | DATES),
    "a.nc": (DATED.to_netcdf, DATES | {"file_pattern"}),
    "a.zarr": (lambda path: qs.ingest(DATED, path), DATES | {"file_pattern"}),
    "bare.zarr": (lambda path: zarr.save_array(path, VALUES), {"file_pattern", "axes"}),
    "a.npz": (lambda path: np.savez(path, flow=VALUES), {"file_pattern", "axes"}),
    "xarray": (DATED, DATES),
    "xarray with text": (DATED.assign_coords(time=SPELLED["time"][:6].tolist()), TEXT),
    "numpy": (VALUES, {"axes"}),
    "list of arrays": (list(VALUES), set()),
}


def without_effect(function, *arguments, **options):
    """The options that a call warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return sorted(str(one.message).split()[0] for one in caught if "has no effect" in str(one.message))


def test_no_input_option_is_forgotten():
    assert OPTIONS.keys() | FOR_ANY_SOURCE == InputOptions.model_fields.keys()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("left_out", ["date_order", "time_format"])
def test_just_the_options_that_a_source_cannot_use_are_warned_of(tmp_path, kind, left_out):
    source, effective = KINDS[kind]
    if "." in kind:
        source(tmp_path / kind)
        source = tmp_path / kind
    options = {name: value for name, value in OPTIONS.items() if name != left_out}
    assert without_effect(qs.open_series, source, **options) == sorted(options.keys() - effective)


def test_a_zone_has_no_effect_on_times_that_are_numbers():
    frame = TYPED.assign(time=np.tile(np.arange(6), 2))
    with pytest.warns(qs.QcdstreamWarning, match="timezone has no effect.*dates.*none in the data frame"):
        qs.open_series(frame, timezone="Europe/Paris", time_format="number")


def test_an_option_counts_if_any_of_the_files_uses_it(tmp_path):
    TYPED[:6].to_parquet(tmp_path / "a.parquet")
    SPELLED[6:].to_csv(tmp_path / "b.csv", index=False)
    options = {name: OPTIONS[name] for name in ("delimiter", "date_order", "decimal", "sheet")}
    assert without_effect(qs.open_series, tmp_path, **options) == ["sheet"]


def test_inspect_lists_it_among_the_doubts():
    assert any("sheet has no effect" in doubt.message for doubt in qs.inspect(TYPED, sheet="one").doubts)


@may_find_no_structure
def test_what_a_fit_repeats_is_not_warned_of(three_kinds):
    values = three_kinds.values[::5, :64, 0]
    frame = pd.DataFrame(values.T, pd.date_range("2024", periods=64, freq="h"))
    options = {"layout": "wide", "timezone": "UTC", "duplicates": "mean"}
    result = qs.cluster(frame, n_clusters=2, fuzziness=1.2, n_init=1, **options)
    hourly = xr.DataArray(values, {"time": frame.index}, ("series", "time"))
    assert without_effect(qs.assign, result, values) == []
    assert without_effect(qs.track, result, hourly, window="48h") == []
    assert without_effect(qs.assign, result, hourly, layout="wide") == ["layout"]


def test_what_a_store_repeats_is_not_warned_of(tmp_path):
    SPELLED.to_csv(tmp_path / "a.csv", index=False)
    qs.ingest(tmp_path / "a.csv", tmp_path / "s.zarr", delimiter=",", decimal=".", date_order="dmy")
    later = TYPED.assign(time=TYPED["time"] + pd.Timedelta("6h"))
    assert without_effect(qs.ingest, later, tmp_path / "s.zarr", append=True) == []
    assert without_effect(qs.ingest, later, tmp_path / "s.zarr", append=True, sheet="one") == ["sheet"]


@pytest.mark.parametrize("kind", ["a.csv", "a.jsonl", "a.parquet", "a.nc", "a.npz"])
def test_what_inspect_pins_is_not_warned_of(tmp_path, kind):
    KINDS[kind][0](tmp_path / kind)
    qs.inspect(tmp_path / kind, output=tmp_path / "job.toml")
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    pinned = {name: job[name] for name in job.keys() & InputOptions.model_fields.keys()}
    assert "expect" in pinned
    assert without_effect(qs.open_series, tmp_path / kind, **pinned) == []
