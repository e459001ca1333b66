import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs


def with_units_row(unit, day):
    return f"id,time,power\n,,{unit}\n" + "\n".join(f"a,2024-01-{day} {h:02}:00,{h}.5" for h in range(24))


def with_unit_column(*units):
    rows = [f"a,2024-01-13 {h:02}:00,no2,{units[h * len(units) // 24]},{h}" for h in range(24)]
    rows += [f"a,2024-01-13 {h:02}:00,temp,°C,{h}" for h in range(24)]
    return ["location,datetime,parameter,unit,value", *rows]


def datasets(*units):
    return [
        xr.Dataset(
            {"temp": (("station", "time"), np.ones((2, 24)), {"units": unit})},
            {"station": ["a", "b"], "time": pd.date_range(f"2024-01-{13 + n}", periods=24, freq="h")},
        )
        for n, unit in enumerate(units)
    ]


@pytest.mark.parametrize("units", [("W", "kW"), ("degC", "degF"), ("degC", "K"), ("m s-1", "knots")])
def test_two_units_are_named(units, read_files, read_text):
    texts = with_units_row(units[0], 13), with_units_row(units[1], 14)
    message = f"'power' are in '{units[0]}' in .*0.csv.*'{units[1]}' in .*1.csv"
    with pytest.warns(qs.QcdstreamWarning, match=message):
        read_files(*texts)
    with pytest.warns(qs.QcdstreamWarning, match="'load' are in"):
        read_files(*texts, rename={"power": "load"})
    with pytest.warns(qs.QcdstreamWarning, match=f"'{units[1]}' in .*line 27"):
        read_text(*texts)
    with pytest.warns(qs.QcdstreamWarning, match=f"'temp' are in '{units[0]}'.*'{units[1]}'"):
        qs.open_series(datasets(*units))


@pytest.mark.parametrize(
    "units", [("degC", "°C"), ("Celsius", "degrees_C"), ("m s-1", "m/s"), ("ug/m3", "µg/m³"), ("hPa", "mbar")]
)
def test_spellings_of_one_unit_pass(units, read_files, read_text):
    array = read_files(with_units_row(units[0], 13), with_units_row(units[1], 14))
    np.testing.assert_allclose(array.values.ravel(), np.tile(np.arange(24) + 0.5, 2))
    assert read_text(*with_unit_column(*units)).shape == (1, 24, 2)
    assert qs.open_series(datasets(*units)).shape == (2, 48, 1)


def test_unknown_units_are_doubted():
    with pytest.warns(qs.QcdstreamWarning, match="'psu'.*'1e-3'"):
        assert qs.open_series(datasets("psu", "1e-3")).shape == (2, 48, 1)


def test_a_column_of_units(read_text):
    lines = with_unit_column("µg/m³", "ppm")
    with pytest.warns(qs.QcdstreamWarning, match=r"'no2' are in 'µg/m³'.*'ppm'"):
        read_text(*lines)
    np.testing.assert_allclose(read_text(*lines, variables=["temp"]).values.ravel(), np.arange(24))
    with pytest.warns(qs.QcdstreamWarning, match="Nothing was converted"):
        assert read_text(*lines, start="2024-01-13 12:00").shape == (1, 12, 2)


def test_sensors_with_a_unit_each(read_text):
    rows = [f"{s},2024-01-13 {h:02}:00,{u},{h}" for s, u in (("a", "W"), ("b", "°C")) for h in range(24)]
    with pytest.warns(qs.QcdstreamWarning, match="'W'.*'°C'"):
        assert read_text("sensor,time,unit,value", *rows).shape == (2, 24, 1)


def test_units_tell_variables_from_series(read_text):
    rows = [f"2024-01-13 {h:02}:00,{h % 5}.5,{h % 7}.5" for h in range(24)]
    logger = read_text("TIMESTAMP,AirTC,WS", "TS,Deg C,m/s", ",Avg,Avg", *rows)
    assert logger["variable"].values.tolist() == ["AirTC", "WS"]
    np.testing.assert_allclose(logger.values[0, 6], [1.5, 6.5])
    assert read_text("time,a,b", ",degC,°C", *rows).shape == (2, 24, 1)
    with pytest.warns(qs.QcdstreamWarning, match="in 'degC' .* also in 'm/s'"):
        assert read_text("time,a,b", ",degC,m/s", *rows, layout="wide").shape == (2, 24, 1)
    with pytest.warns(qs.QcdstreamWarning, match="'W'.*'kW'"):
        assert read_text("time,a,b", ",W,kW", *rows).shape == (2, 24, 1)


def test_a_variable_that_the_first_file_lacks(read_files):
    with pytest.warns(qs.QcdstreamWarning, match=r"'power' are in 'W' in .*1.csv.*'kW' in .*2.csv"):
        read_files(
            with_units_row("V", 13).replace("power", "u"), with_units_row("W", 14), with_units_row("kW", 15)
        )


def units(array):
    return json.loads(array.attrs.get("variable_units", "{}"))


def test_the_series_carry_their_units(read_files, read_text, tmp_path):
    assert units(read_files(with_units_row("[kW]", 13), with_units_row("kW", 14))) == {"power": "kW"}
    assert units(read_files(with_units_row("kW", 13), rename={"power": "load"})) == {"load": "kW"}
    assert units(read_text(*with_unit_column("ppb"))) == {"no2": "ppb", "temp": "°C"}
    assert units(read_text(*with_unit_column("ppb"), variables="temp")) == {"temp": "°C"}
    cells = [f"a,2024-01-13 {h:02}:00,{f'{h}.5 kW' if h else '950 W'},{h}" for h in range(24)]
    in_cells = read_text("id,time,power,count", *cells)
    assert units(in_cells) == {"power": "W"}
    assert in_cells.values[0, 1, 0] == 1500
    rows = [f"2024-01-13 {h:02}:00,{h},{h + 1}" for h in range(24)]
    assert units(read_text("time,a,b", ",kW,kW", *rows, layout="wide")) == {"value": "kW"}
    stored = qs.ingest(datasets("degC", "degC"), tmp_path / "a.zarr")
    assert units(stored) == units(qs.open_series(tmp_path / "a.zarr")) == {"temp": "degC"}
    assert units(qs.open_series(stored, rename={"temp": "air"})) == {"air": "degC"}
    assert units(read_text("time,load (kW),b", *rows, layout="long", rename={"load (kW)": "load"})) == {
        "load": "kW"
    }


def test_units_can_be_given_by_hand():
    series = qs.open_series(datasets("degC"))
    assert units(qs.open_series(series.assign_attrs(variable_units={"temp": "K"}))) == {"temp": "K"}
    with pytest.raises(qs.QcdstreamError, match="variable_units is 'K'"):
        qs.open_series(series.assign_attrs(variable_units="K"))


def without_units_row(column, cell, day):
    return f"id,time,{column}\n" + "\n".join(f"a,2024-01-{day} {h:02}:00,{h}.5{cell}" for h in range(24))


@pytest.mark.parametrize(
    ("texts", "options"),
    [
        ([with_units_row("W", 13), with_units_row("kW", 14), with_units_row("kW", 15)], {}),
        ([with_units_row("W", 13) + "\n" + with_units_row("kW", 14), with_units_row("W", 15)], {}),
        ([with_units_row("W", 13), without_units_row("power", " kW", 14)], {}),
        ([with_units_row("W", 13), without_units_row("P (kW)", "", 14)], {"rename": {"P (kW)": "power"}}),
        (["time,a,b\n,kW,MW\n1,2,3\n2,3,4\n3,5,6"], {"layout": "wide", "variables": "power"}),
    ],
)
def test_units_that_differ_are_told_once_and_not_carried(read_files, texts, options):
    with pytest.warns(qs.QcdstreamWarning, match="Nothing was converted") as caught:
        assert units(read_files(*texts, **options)) == {"power": "several units"}
    assert len(caught) == 1


def test_a_folder_before_the_window_has_no_say_in_the_unit(tmp_path):
    for day in range(10, 20):
        (folder := tmp_path / f"date=2024-01-{day}").mkdir()
        (folder / "0.csv").write_text(with_units_row("kW" if day < 12 else "W", day))
    assert units(qs.open_series(tmp_path, last="2d")) == {"power": "W"}


def test_an_append_must_keep_to_the_first_unit_that_was_declared(tmp_path):
    store, (unknown, first, second, other) = tmp_path / "a.zarr", datasets("", "degC", "°C", "degF")
    for batch in (unknown, first, second):
        before = qs.ingest(batch, store, append=True).compute()
    assert units(before) == {"temp": "degC"}
    with pytest.warns(qs.QcdstreamWarning, match="Nothing was converted"):
        mixed = qs.open_series([second, other])
    for batch in (other, other.assign_coords(station=["c", "d"]), mixed):
        with pytest.raises(
            qs.QcdstreamError, match=r"'temp' are in 'degC' in .*new ones are in '(degF|several)"
        ):
            qs.ingest(batch, store, append=True)
    xr.testing.assert_identical(qs.open_series(store), before)
    qs.ingest(mixed, store)
    assert units(qs.ingest(first, store, append=True)) == {"temp": "several units"}
