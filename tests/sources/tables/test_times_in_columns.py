"""Tables in which times or ids lie along the columns."""

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs

NAN = np.nan
DAYS = ["2024-03-14", "2024-03-15", "2024-03-16"]


def readings(*shape):
    return np.random.default_rng(0).normal(20, 5, shape).round(2)


def day_rows(names):
    values = readings(2, 3, len(names))
    keys = pd.MultiIndex.from_product([["a", "b"], DAYS], names=["meter", "date"])
    return pd.DataFrame(values.reshape(6, -1), keys, names).reset_index(), values.reshape(2, -1)


def clocks(minutes, first, spelling="%H:%M"):
    return list(
        pd.date_range(f"2000-01-01 {first}", periods=1440 // minutes, freq=f"{minutes}min").strftime(spelling)
    )


NAMES = {
    "half hours": ([f"hh_{n}" for n in range(48)], "00:00", "30min"),
    "hours ending": ([f"HE{n}" for n in range(1, 25)], "01:00", "1h"),
    "bare numbers": ([str(n) for n in range(96)], "00:00", "15min"),
    "clock": (clocks(15, "00:00"), "00:00", "15min"),
    "midnight last": (clocks(30, "00:30"), "00:30", "30min"),
    "hour 24": ([f"{n}:00" for n in range(1, 25)], "01:00", "1h"),
    "digits": (clocks(30, "00:00", "%H%M"), "00:00", "30min"),
    "am and pm": (clocks(60, "00:00", "%I %p"), "00:00", "1h"),
    "spans": (clocks(60, "00:00", "%H:00-%H:59"), "00:00", "1h"),
    "gas day": (clocks(60, "06:00"), "06:00", "1h"),
}


@pytest.mark.parametrize(("names", "first", "step"), NAMES.values(), ids=NAMES)
def test_a_row_a_day(tmp_path, names, first, step):
    frame, values = day_rows(names)
    frame.assign(total=frame[names].sum(axis=1)).to_csv(tmp_path / "a.csv", index=False)
    for source in (frame, tmp_path / "a.csv"):
        array = qs.open_series(source)
        np.testing.assert_array_equal(array.values, values[..., None])
        assert array.time.values[0] == pd.Timestamp(f"{DAYS[0]} {first}")
        assert array.time_step == step


def test_a_row_a_day_with_flags_and_a_code_for_the_variable(read_text):
    values = readings(2, 2, 3, 24)
    lines = ["PROVINCIA;ESTACION;MAGNITUD;ANO;MES;DIA;" + ";".join(f"H{h:02};V{h:02}" for h in range(1, 25))]
    for site, code, day in np.ndindex(2, 2, 3):
        cells = (f"{x};{'N' if h == 5 else 'V'}" for h, x in enumerate(values[site, code, day]))
        lines.append(f"28;{site + 4};{code + 7};2019;01;{day + 1:02};" + ";".join(cells))
    array = read_text(*lines)
    assert (list(array.series.values), list(array["variable"].values)) == (["4", "5"], ["7", "8"])
    np.testing.assert_array_equal(array, values.reshape(2, 2, -1).swapaxes(1, 2))
    values[..., 5] = NAN
    np.testing.assert_array_equal(read_text(*lines, bad_flags="N"), values.reshape(2, 2, -1).swapaxes(1, 2))


def test_flags_that_are_all_named_alike(read_text):
    header = "id,date," + ",".join(f"{hour}:00,Flag" for hour in range(24))
    rows = (f"a,{day}," + ",".join(f"{hour}.5,{int(hour == 2)}" for hour in range(24)) for day in DAYS)
    np.testing.assert_array_equal(
        read_text(header, *rows, bad_flags=1).values[0, :4], [[0.5], [1.5], [NAN], [3.5]]
    )


def test_several_variables_in_a_row_a_day():
    frame, values = day_rows([f"{name}_h{hour}" for name in ("temp", "rh") for hour in range(24)])
    array = qs.open_series(frame)
    assert list(array["variable"].values) == ["temp", "rh"]
    np.testing.assert_array_equal(array.values[:, :24, 1], values[:, 24:48])


def test_numbered_columns_that_may_be_variables_are_pointed_out():
    frame, values = day_rows([f"band{n}" for n in range(24)])
    with pytest.warns(qs.QcdstreamWarning, match="layout='days'"):
        assert qs.open_series(frame).shape == (2, 3, 24)
    np.testing.assert_array_equal(qs.open_series(frame, layout="days").values[..., 0], values)
    sensors = day_rows([str(n) for n in range(24)])[0][:3].drop(columns="meter")
    assert qs.open_series(sensors).shape == (24, 3, 1)


def test_the_day_on_which_clocks_go_back_has_25_hours():
    hours = np.arange(74.0)
    rows = [[*hours[:24], NAN], hours[24:49], [*hours[49:73], NAN]]
    frame = pd.DataFrame(rows, columns=[f"H{n}" for n in range(1, 26)])
    frame = frame.assign(id="a", date=["2024-10-26", "2024-10-27", "2024-10-28"])
    np.testing.assert_array_equal(qs.open_series(frame, timezone="Europe/Madrid").values.ravel(), hours[:73])
    with pytest.raises(qs.QcdstreamError, match=r"25th hour.*timezone"):
        qs.open_series(frame)


def test_a_row_a_month_or_a_year():
    frame = pd.DataFrame(readings(2, 31), columns=[f"d{n}" for n in range(1, 32)])
    frame.iloc[0, 28:] = [NAN, -9999, NAN]
    array = qs.open_series(frame.assign(station="a", year=2023, month=[2, 3]))
    np.testing.assert_array_equal(array.values.ravel(), [*frame.iloc[0, :28], *frame.iloc[1]])
    months = pd.DataFrame(
        readings(2, 12), columns=pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    )
    array = qs.open_series(months.assign(Year=[1990, 1991], Annual=[1.5, 2.5]))
    np.testing.assert_array_equal(array.values.ravel(), months.values.ravel())
    assert array.time_step == "1MS"


ROWS = {
    "dates": (pd.date_range("2024-01-05", periods=24).strftime("%Y-%m-%d"), "1D"),
    "american dates": (pd.date_range("2024-01-05", periods=24).strftime("%m/%d/%y"), "1D"),
    "years": (range(1990, 2014), "1"),
    "numbered": ([f"d_{n}" for n in range(1, 25)], "1"),
}


@pytest.mark.parametrize(("names", "step"), ROWS.values(), ids=ROWS)
def test_a_row_a_series(tmp_path, names, step):
    values = readings(3, 24)
    keys = pd.DataFrame({"id": ["x", "y", "z"], "region": ["n", "n", "s"], "lat": [1.5, 2.5, 3.5]})
    (frame := keys.join(pd.DataFrame(values, columns=names))).to_csv(tmp_path / "a.csv", index=False)
    for array in (qs.open_series(frame), qs.open_series(tmp_path), qs.open_series(tmp_path, layout="rows")):
        np.testing.assert_array_equal(array.values, values[..., None])
        assert (list(array.series.values), list(array.lat.values)) == (["x", "y", "z"], [1.5, 2.5, 3.5])
        assert array.time_step == step


def test_rows_without_a_header(read_text):
    values = readings(8, 30)
    lines = ["\t".join(map(str, row)) for row in values]
    np.testing.assert_array_equal(read_text(*lines, layout="rows").values[..., 0], values)
    np.testing.assert_array_equal(read_text(*lines).values[..., 0], values.T)
    classed = [f"{row % 2 + 1}\t{line}" for row, line in enumerate(lines)]
    with pytest.warns(qs.QcdstreamWarning, match="layout='rows'"):
        array = read_text(*classed)
    np.testing.assert_array_equal(array.values[..., 0], values)
    assert list(array["class"].values) == [1, 2] * 4


@pytest.mark.parametrize("ids_on_top", [True, False])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("ending", ["csv", "parquet", "feather", "xlsx", None])
def test_two_levels_of_labels(long, assert_same, tmp_path, ending, named, ids_on_top):
    frame = long.pivot(index="time", columns="station")
    frame = frame.swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False) if ids_on_top else frame
    source = frame = frame if named else frame.rename_axis(columns=[None, None], index=None)
    if ending:
        getattr(frame, f"to_{ending.replace('xlsx', 'excel')}")(source := tmp_path / f"a.{ending}")
    assert_same(qs.open_series(source))


def test_merged_cells_above_the_variables(read_text):
    lines = [",North,,South,", "Date,a,b,a,b", "2024-01-01,1,2,3,4", "2024-01-02,5,6,7,8"]
    with pytest.raises(qs.QcdstreamError, match=r"'level_0', 'level_1'. Give the one with the ids as series"):
        read_text(*lines)
    for options in ({"series": "level_0"}, {"variables": "a,b"}):
        np.testing.assert_array_equal(read_text(*lines, **options), [[[1, 2], [5, 6]], [[3, 4], [7, 8]]])


@pytest.mark.parametrize("names", [["instances", "timepoints"], ["case", "tick"], [None, None]])
def test_levels_of_an_index_are_the_id_and_the_time(names):
    values = readings(3, 5, 2)
    index = pd.MultiIndex.from_product([range(3), range(5)], names=names)
    np.testing.assert_array_equal(
        qs.open_series(pd.DataFrame(values.reshape(15, 2), index, ["u", "v"])), values
    )


def test_ids_under_the_first_of_the_numbered_names(read_text):
    array = read_text("V1,V2,V3,V4,V5", "a,1,2,3,4", "b,5,6,7,", layout="rows")
    assert list(array.series.values) == ["a", "b"]
    np.testing.assert_array_equal(array.values[..., 0], [[1, 2, 3, 4], [5, 6, 7, NAN]])


def test_a_time_after_two_levels_of_labels(read_text):
    array = read_text("s1,s1,s2,s2,", "temp,rh,temp,rh,date", "1,2,3,4,2024-01-01", "5,6,7,8,2024-01-02")
    np.testing.assert_array_equal(array, [[[1, 2], [5, 6]], [[3, 4], [7, 8]]])


def test_a_row_a_day_with_other_dates_or_a_total(read_text):
    frame, values = day_rows(NAMES["half hours"][0])
    serial = frame.assign(date=[45365, 45366, 45367] * 2)
    np.testing.assert_array_equal(qs.open_series(serial).values[..., 0], values)
    with pytest.warns(qs.QcdstreamWarning, match="Left out 1 of the rows"):
        assert read_text(frame.to_csv(index=False) + "Total," + ",9" * 48).shape == (2, 144, 1)
    with pytest.warns(qs.QcdstreamWarning, match="look like times of a day"):
        qs.open_series(frame.assign(date=[1, 2, 3] * 2))


def test_shapes_that_could_be_wide_tables_are_not_settled_in_silence(tmp_path):
    houses = day_rows([f"H{n}" for n in range(1, 25)])[0][:3].drop(columns="meter")
    with pytest.warns(qs.QcdstreamWarning, match="read as the times of a day"):
        assert qs.open_series(houses).shape == (1, 72, 1)
    assert qs.open_series(houses, layout="wide").shape == (24, 3, 1)
    forecasts = pd.DataFrame(readings(3, 3), columns=DAYS).assign(date=DAYS)
    with pytest.raises(qs.QcdstreamError, match="times both in the column 'date' and in the names"):
        qs.open_series(forecasts)
    forecasts.set_axis(["(1, 2)", "(1, 3)", "(2, 2)", "date"], axis=1).to_parquet(tmp_path / "a.parquet")
    assert qs.open_series(tmp_path).series.values[0] == "(1, 2)"


@pytest.mark.parametrize(
    "footer", [["Source: the city"], ["", "All figures are provisional,,,"], [",,,", "* estimated,,,", "End"]]
)
def test_a_footer_under_a_row_a_series_is_no_series(read_text, footer):
    lines = ["id,2024-01-01,2024-01-02,2024-01-03", "s1,1,2,3", "s2,4,5,6", "s3,,,"]
    assert list(read_text(*lines, *footer).series.values) == ["s1", "s2", "s3"]
    with pytest.warns(qs.QcdstreamWarning, match="Left out the row 'Confidential'"):
        assert len(read_text(*lines, "Confidential")) == 3
