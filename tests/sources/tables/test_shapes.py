import logging

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import qcdstream as qs


def wide(long, variable="temp"):
    return long.pivot(index="time", columns="station", values=variable)


def test_long_table_needs_no_options_and_says_how_it_was_read(long, assert_same, caplog):
    with caplog.at_level(logging.INFO, "qcdstream"):
        array = qs.open_series(long)
    assert_same(array)
    assert array.attrs["time_step"] == "1h"
    (line,) = caplog.messages
    for part in ("ids in 'station'", "time in 'time'", "3 series", "72 times", "step 1h", "0.2% missing"):
        assert part in line


@pytest.mark.parametrize(
    "convert",
    [
        lambda long: long.set_index(["station", "time"]),
        lambda long: long.set_index("time"),
        lambda long: long.astype({"station": pd.CategoricalDtype(["unused", "São Paulo", "NA", "007"])}),
        lambda long: long.convert_dtypes(),
        lambda long: long.astype(object),
        lambda long: long.sort_values("time", kind="stable"),
        lambda long: dd.from_pandas(long, npartitions=5),
        lambda long: dd.from_pandas(long.sort_values("time", kind="stable").set_index("time"), 2, sort=False),
        lambda long: [long[:100], long[100:]],
        lambda long: long.to_dict("list"),
        lambda long: long.pivot(index="time", columns="station"),
        pa.Table.from_pandas,
    ],
)
def test_frames(long, assert_same, convert):
    assert_same(qs.open_series(convert(long), series="station", time="time"))


def test_series_keep_their_order_of_first_appearance(long, truth, assert_same):
    shuffled = long.sample(frac=1, random_state=1)
    assert_same(qs.open_series(shuffled), truth.sel(series=list(shuffled.station.unique())))


def test_fully_long(long, truth, assert_same):
    melted = long.melt(["station", "time"]).dropna()
    assert_same(qs.open_series(melted))
    renamed = melted.rename(columns={"variable": "what", "value": "x"})
    assert_same(qs.open_series(renamed, variable_column="what", value_column="x"))
    assert_same(qs.open_series(melted, variables="load,temp"), truth.sel(variable=["load", "temp"]))
    with pytest.raises(qs.QcdstreamError, match=r"no 'tmp'.*'temp'"):
        qs.open_series(melted, variables="tmp")
    with pytest.raises(qs.QcdstreamError, match=r"'what' tells them apart.*variable_column"):
        qs.open_series(renamed)


def test_wide(long, truth, assert_same):
    expected = truth.sel(variable=["temp"]).assign_coords(variable=["value"])
    assert_same(qs.open_series(wide(long)), expected)
    assert_same(qs.open_series(wide(long).assign(unit="degC", weekday="Mon")), expected)
    assert_same(qs.open_series({name: wide(long, name) for name in ("temp", "load")}, layout="wide"))


def test_wide_with_a_file_per_variable_and_period(long, assert_same, tmp_path):
    for name in ("temp", "load"):
        wide(long, name)[:30].to_csv(tmp_path / f"{name}_1.csv")
        wide(long, name)[30:].iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / f"{name}_2.csv")
    assert_same(qs.open_series(tmp_path, file_pattern="{variable}_*", variables=["temp", "load"]))
    with pytest.raises(qs.QcdstreamError, match=r"file_pattern='\{series\}'.*layout='wide'"):
        qs.open_series(tmp_path)
    with pytest.raises(qs.QcdstreamError, match=r"2 readings.*file_pattern='\{variable\}'"):
        qs.open_series(tmp_path, layout="wide")


@pytest.mark.parametrize(
    "pattern", ["{region}_{series}_*.csv", "{region}_{series}_2024", r"(?P<region>\w)_(?P<series>.+)_"]
)
def test_a_file_per_series(long, assert_same, tmp_path, pattern):
    for region, (name, rows) in zip("abc", long.groupby("station"), strict=True):
        rows.drop(columns="station").to_csv(tmp_path / f"{region}_{name}_2024.csv", index=False)
    (tmp_path / "README.txt").write_text("Readings")
    array = qs.open_series(tmp_path, file_pattern=pattern)
    assert_same(array)
    assert list(array.region.values) == ["a", "b", "c"]
    with pytest.raises(qs.QcdstreamError, match="does not fit file_pattern"):
        qs.open_series(tmp_path, file_pattern="site{series}")


def test_mapping_and_list_of_frames(long, truth, assert_same):
    frames = {name: rows.drop(columns="station").set_index("time") for name, rows in long.groupby("station")}
    assert_same(qs.open_series(frames))
    assert_same(qs.open_series(list(frames.values())), truth.assign_coords(series=["0", "1", "2"]))
    columns = qs.open_series({name: frame.temp for name, frame in frames.items()})
    np.testing.assert_array_equal(columns.values, truth.values[:, :, :1])


def test_without_a_time_column_rows_count_within_each_series():
    array = qs.open_series(pd.DataFrame({"id": list("abaab"), "x": [1.0, 2, 3, 4, 5]}))
    np.testing.assert_array_equal(array.values[..., 0], [[1, 3, 4], [2, 5, np.nan]])
    assert "time_step" not in array.attrs


def test_a_counter_that_was_not_taken_as_time_is_pointed_out():
    frame = pd.DataFrame({"tick": np.arange(30), "a": np.sin(np.arange(30))})
    with pytest.warns(qs.QcdstreamWarning, match="time='tick'"):
        qs.open_series(frame)


def test_a_column_named_t_is_time_only_if_it_behaves_so():
    noise = np.random.default_rng(0).normal(size=40)
    assert qs.open_series(pd.DataFrame({"id": "a", "T": noise}))["variable"].values == ["T"]
    assert qs.open_series(pd.DataFrame({"id": "a", "t": np.arange(40) / 4, "x": noise})).time_step == "0.25"


def test_constant_columns_become_coordinates(long, assert_same):
    facts = {"007": ("north", 1.5, "01"), "NA": ("south", -2.5, "02"), "São Paulo": ("south", 3.0, "10")}
    long[["region", "lat", "zip"]] = [facts[name] for name in long.station]
    long["flag"] = ["ok", "check"] * 108
    array = qs.open_series(long, series="station")
    assert_same(array)
    assert list(array.region.values) == ["north", "south", "south"]
    assert list(array.lat.values) == [1.5, -2.5, 3.0]
    assert list(array.zip.values) == ["01", "02", "10"]
    assert "flag" not in array.coords


def test_ids_from_several_columns():
    frame = pd.DataFrame({"state": ["01", "01", "02"], "site": [1, 2, 1], "day": 1, "x": [1.0, 2, 3]})
    assert list(qs.open_series(frame, series="state,site", time="day").series.values) == [
        "01_1",
        "01_2",
        "02_1",
    ]


def test_precision_is_kept(long):
    assert qs.open_series(long.astype({"temp": "float32", "load": "float32"})).dtype == np.float32
    counts = long.assign(temp=long.temp.astype("float32"), load=2**40 + np.arange(len(long)))
    assert qs.open_series(counts).values[0, 1, 1] == 2**40 + 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(sensor=f.station), {}, "'station', 'sensor'.*Give it as series"),
        (lambda f: f.assign(date=f.time), {}, "'time', 'date'.*Give it as time"),
        (lambda f: f, {"series": "staton"}, "Did you mean 'station'"),
        (lambda f: f, {"variables": ["temp", "wind"]}, "no 'wind', given as variables"),
        (lambda f: f, {"series": "time", "time": "time"}, "given twice"),
        (lambda f: f, {"series": "station", "layout": "wide"}, "header names the series"),
        (lambda f: f[:0], {}, "no rows"),
        (lambda f: f[["station", "time"]], {}, "no readings"),
        (lambda f: f.replace({"NA": None}), {}, "'station'.*blank in 72"),
        (lambda f: pd.concat([f, f.temp], axis=1), {}, "more than one column named 'temp'"),
        (lambda f: f, {"serie": "station"}, "Unknown option 'serie'"),
    ],
)
def test_refusals_name_the_cause(long, change, options, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.open_series(change(long), **options)
