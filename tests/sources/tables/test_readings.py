"""Cells that are more, or less, than a plain reading: flags, units, gap markers, directions and repeats."""

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs

NAN = np.nan


@pytest.mark.parametrize(
    "header",
    ["a,a_qc,b,b_qc", "a,Flag,b,Flag", "a,QC_a,b,QC_b", "a,a Status,b,b Status", "a (m),a Flag,b (m),b Flag"],
)
@pytest.mark.parametrize(("good", "bad"), [("0", "3"), ("A", "P:e"), ("", "Bad")])
def test_flags_are_no_variables_and_blank_their_readings(read_text, header, good, bad):
    rows = [f"1,1.5,{bad},2.5,{good}", f"2,3.5,{good},4.5,{bad}", f"3,5.5,{good},6.5,{good}"]
    long, wide = [f"id,day,{header}", *(f"s,{row}" for row in rows)], [f"day,{header}", *rows]
    np.testing.assert_array_equal(read_text(*long).values[0], [[1.5, 2.5], [3.5, 4.5], [5.5, 6.5]])
    blanked = [[NAN, 2.5], [3.5, NAN], [5.5, 6.5]]
    np.testing.assert_array_equal(read_text(*long, bad_flags="3,e,bad").values[0], blanked)
    np.testing.assert_array_equal(read_text(*wide, bad_flags=[3, "e", "bad"]).values[..., 0].T, blanked)


def test_one_flag_for_a_whole_row(read_text):
    lines = ["id,day,quality,a,b", "s,1,1,1.5,2.5", "s,2,9,3.5,4.5"]
    np.testing.assert_array_equal(read_text(*lines, bad_flags=9).values[0], [[1.5, 2.5], [NAN, NAN]])
    assert list(read_text(*lines, variables="quality").values.ravel()) == [1, 9]


def test_readings_that_are_named_like_flags(read_text, long):
    assert read_text("id,day,air,air_quality,quality", "s,1,1,0.5,0.7", "s,2,2,0.6,0.8").shape == (1, 2, 3)
    assert read_text("id,day,status", "s,1,0", "s,2,1").shape == (1, 2, 1)
    assert list(read_text("day,ON,QC", "1,5,6", "2,7,8").series.values) == ["ON", "QC"]
    with pytest.raises(qs.QcdstreamError, match=r"no column .* holds flags"):
        qs.open_series(long, bad_flags="X")


def test_a_value_and_its_flag_in_one_cell(read_text):
    cells = ["+0015,1", "-0020,1", "+9999,9", "+0031,2", "+0040,1"]
    lines = ["STATION,day,TMP", *(f's,{day},"{cell}"' for day, cell in enumerate(cells))]
    np.testing.assert_array_equal(read_text(*lines).values.ravel(), [15, -20, NAN, 31, 40])
    np.testing.assert_array_equal(read_text(*lines, bad_flags=2).values.ravel(), [15, -20, NAN, NAN, 40])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["31.4 °C", "-2°C", ""], [31.4, -2, NAN]),
        (["950 W", "1.25 kW", "0 W"], [950, 1250, 0]),
        (["1,5 kWh", "750 Wh", "2 kWh"], [1.5, 0.75, 2]),
        (["512 MiB", "1.5 GiB", "1 GiB"], [512, 1536, 1024]),
        (["30 s", "1.5 min", "500 ms"], [30, 90, 0.5]),
        (["950", "1.25 K", "2 Mil"], [950, 1250, 2e6]),
        (["290.5 K", "291 K", "292 K"], [290.5, 291, 292]),
        (["1.5 req/s", "2 req/s", "3 req/s"], [1.5, 2, 3]),
    ],
)
def test_units(read_text, cells, expected):
    for head, start in (("id;day;x;y", "a;"), ("day;x;y", "")):
        array = read_text(head, *(f"{start}{day};{cell};{day}" for day, cell in enumerate(cells)))
        np.testing.assert_allclose(array.values[0, :, 0], expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5 °C", "2.5 °F", "3 °C"], "in °C, but .* also in °F"),
        (["1.5", "2.5 E", "3.5"], "'2.5 E', which is not a number"),
        (["1 cow", "2 cows", "3 cows"], "no readings.*'3 cows'"),
    ],
)
def test_units_that_cannot_be_read(read_text, cells, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        read_text("id,day,x", *(f"a,{day},{cell}" for day, cell in enumerate(cells)))


def test_units_span_files_and_leave_labels_alone(read_files, read_text):
    array = read_files("id,day,x\na,1,5 W\na,2,6 W", "id,day,x\nb,1,1.5 kW\nb,2,2 kW")
    np.testing.assert_allclose(array.values.ravel(), [5, 6, 1500, 2000])
    rows = (f"{label},{day},{day}" for label in ("10 m", "50 m") for day in range(10))
    assert list(read_text("height,day,x", *rows).series.values) == ["10 m", "50 m"]


def test_a_column_of_detection_limits_is_not_dropped_in_silence(read_text):
    with pytest.warns(qs.QcdstreamWarning, match="'y' .* left out.*'<0.0'"):
        read_text("id,day,x,y", *(f"a,{day},{day},<0.{day}" for day in range(5)))


@pytest.mark.parametrize("marker", [99, 999, 9999.9, -999999, 32767, -6999, 1e20, -1, -200])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_gap_markers_are_pointed_out(marker, dtype):
    values = np.random.default_rng(0).uniform(0, 30, 200).round(1)
    values[::10] = marker
    frame = pd.DataFrame({"id": "a", "x": values.astype(dtype)})
    with pytest.warns(qs.QcdstreamWarning, match="10.0% of 'x'") as caught:
        qs.open_series(frame)
    advised = str(caught[0].message).partition("missing_values=[")[2].partition("]")[0]
    assert qs.open_series(frame, missing_values=advised).isnull().sum() == 20


@pytest.mark.parametrize(("low", "high"), [(60, 99), (980, 1020), (-5, 30), (-250, 250)])
def test_readings_that_equal_a_marker_by_chance(low, high):
    values = np.random.default_rng(0).integers(low, high + 10, 2000).clip(low, high)
    np.testing.assert_array_equal(
        qs.open_series(pd.DataFrame({"id": "a", "x": values})).values.ravel(), values
    )


@pytest.mark.parametrize(
    "name", ["wind_direction", "WindDir_Avg", "WDIR", "Windrichtung", "VENTO, DIREÇÃO (°)"]
)
def test_directions_are_averaged_around_the_circle(name):
    degrees = [350, 20, 90, 270, 100, 120, 360, NAN]
    frame = pd.DataFrame({"id": "a", "step": range(8), name: degrees, "wind_dir_std": degrees})
    expected = [[5, 185], [NAN, 180], [110, 110], [360, 360]]
    np.testing.assert_allclose(qs.open_series(frame, resample=2).values[0], expected)
    np.testing.assert_allclose(
        qs.open_series(frame.assign(step=frame.step // 2), duplicates="mean").values[0], expected
    )


def test_directions_in_other_shapes_and_ranges():
    frame = pd.DataFrame({"step": [0, 1], "wind dir": [350.0, 20], "speed": [350.0, 20]})
    np.testing.assert_allclose(qs.open_series(frame, resample=2).values.ravel(), [5, 185])
    signed = pd.DataFrame({"id": "a", "step": [0, 1], "heading (rad)": [-3.0, 3.1]})
    np.testing.assert_allclose(qs.open_series(signed, resample=2).values.ravel(), [0.05 - np.pi])
    with pytest.warns(qs.QcdstreamWarning, match="holds 990, so it was averaged as a plain number"):
        qs.open_series(frame.assign(id="a", **{"wind dir": [990, 20]}), resample=2)


def test_a_row_without_readings_is_never_off_the_grid_or_a_repeat(long, assert_same):
    empty = pd.DataFrame({"station": "007", "time": [long.time[3], long.time[3] + pd.Timedelta("1447s")]})
    assert_same(qs.open_series(pd.concat([empty, long])))


@pytest.mark.parametrize(
    ("change", "options", "remedy"),
    [
        (lambda f: f.assign(region="x"), {"series": "region"}, "'station' tells them apart"),
        (lambda f: f.melt(["station", "time"], var_name="what"), {}, "'what' tells them apart"),
        (lambda f: f.assign(time=f.time.dt.hour), {}, "Add whatever tells them apart"),
        (lambda f: pd.concat([f, f]), {}, "duplicates='first' loses nothing"),
    ],
)
def test_merging_is_not_advised_where_it_would_mix_things(long, change, options, remedy):
    with pytest.raises(qs.QcdstreamError, match=remedy) as caught:
        qs.open_series(change(long), **options)
    assert "mean" not in str(caught.value)


def test_a_marker_of_one_variable_is_a_reading_of_another(read_text):
    lines = ["id,step,WSPD,WDIR", *(f"a,{n},{99.0 if n % 5 == 0 else n / 4},{90 + n}" for n in range(20))]
    with pytest.warns(qs.QcdstreamWarning, match=r"missing_values=\['WSPD=99'\]"):
        read_text(*lines)
    assert list(read_text(*lines, missing_values="WSPD=99").isnull().sum(["series", "time"]).values) == [4, 0]


def test_a_marker_of_one_variable_in_an_array(truth, assert_same):
    marked = truth.fillna(99)
    marked[0, 0, 1] = truth[0, 0, 1] = 99
    for source in (marked, marked.chunk(series=1)):
        assert_same(qs.open_series(source, missing_values="temp=99"), truth)
