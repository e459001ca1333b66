"""What is distinct stays distinct, and what is one stays one."""

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.cli.main import main


def variables(array):
    return list(array["variable"].values)


def test_ids_whose_parts_join_to_the_same_text():
    frame = pd.DataFrame({"p": ["a_b", "a", "d"], "q": ["c", "b_c", "e"], "day": 1, "x": [1.0, 2, 3]})
    array = qs.open_series(frame, series="p,q", time="day", metadata=frame[["p", "q"]].assign(n=[7, 8, 9]))
    assert list(array.series.values) == ["a_b|c", "a|b_c", "d_e"]
    assert list(array.n.values) == [7, 8, 9]


@pytest.mark.parametrize("names", [["p_mW", "p_MW"], ["P (MWh)", "P (mWh)"], ["T", "t"]])
def test_variables_that_differ_in_case(names):
    frame = pd.DataFrame(
        {"id": "a", "day": [1, 2, 1, 2], "variable": np.repeat(names, 2), "value": [1.0, 2, 3, 4]}
    )
    np.testing.assert_array_equal(qs.open_series(frame).values[0], [[1, 3], [2, 4]])
    np.testing.assert_array_equal(qs.open_series(frame, variables=names[1]).values.ravel(), [3, 4])
    np.testing.assert_array_equal(qs.open_series(frame, variables=names[::-1]).values[0], [[3, 1], [4, 2]])


def test_milli_and_mega_in_two_files(read_files):
    files = [f"id,day,p_{unit}\na,1,1\na,2,2" for unit in ("mW", "MW")]
    assert variables(read_files(*files)) == ["p_mW", "p_MW"]
    assert read_files(*(f"day,p_{unit}\n1,1\n2,2" for unit in ("mW", "MW")), layout="wide").shape == (2, 2, 1)


@pytest.mark.parametrize(
    ("column", "name"),
    [
        ('"Temp, °C (LGR S/N: 5550{n}, SEN S/N: 5550{n})"', "Temp, °C"),
        ("Temp SN{n}A7", "Temp"),
        ("2048123{n}_temp", "temp"),
        ("{n}_temp", "temp"),
        ("temp ({n})", "temp"),
        ("700{n}_00060", "00060"),
    ],
)
def test_a_serial_number_or_the_id_in_a_name(read_files, column, name):
    files = [f"day,{column.format(n=n)}\n1,{n}.5\n2,7" for n in range(3)]
    for options in ({}, {"variables": [name]}):
        array = read_files(*files, file_pattern="{series}", **options)
        assert variables(array) == [name]
        np.testing.assert_array_equal(array.values[:, 0, 0], [0.5, 1.5, 2.5])


def test_a_name_that_all_tables_share_is_kept_whole(read_files):
    files = ["day,t_0,t_1,rh (S/N: 12)\n1,1,2,3\n2,4,5,6"] * 2
    array = read_files(*files, file_pattern="{series}")
    assert variables(array) == ["t_0", "t_1", "rh (S/N: 12)"]
    np.testing.assert_array_equal(array.values[1], array.values[0])


def test_rename_joins_what_cannot_be_inferred(read_files):
    files = [f"when,{site}_temp\n1,1\n2,2" for site in ("Oxford", "Leeds")]
    with pytest.warns(qs.QcdstreamWarning, match="'Oxford_temp' and 'Leeds_temp'.*rename"):
        read_files(*files, file_pattern="{series}", time="when")
    for rename in ("*_temp=temp,when=time", {"Oxford_temp": "temp", "leeds temp": "temp", "when": "time"}):
        assert read_files(*files, file_pattern="{series}", rename=rename, variables="temp").shape == (2, 2, 1)


def test_rename(long):
    melted = long.melt(["station", "time"])
    assert variables(qs.open_series(melted, rename={"temp": "t"})) == ["t", "load"]
    with pytest.warns(qs.QcdstreamWarning, match="called 'tmp', given in rename"):
        qs.open_series(long, rename='{"tmp": "t"}')
    with pytest.raises(qs.QcdstreamError, match="more than one column named 'load'"):
        qs.open_series(long, rename="temp=load")
    with pytest.raises(qs.QcdstreamError, match="old=new"):
        qs.open_series(long, rename="temp")


def test_coordinates_whose_names_are_stored_alike(long):
    array = qs.open_series(long.assign(**{"a/b": "x", "a_b": "y"}))
    assert {array["a_b"].values[0], array["a_b_"].values[0]} == {"x", "y"}


def test_rename_on_the_command_line(long, tmp_path):
    long.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["ingest", str(tmp_path / "a.csv"), "--rename", "temp=t,load=p", "-o", str(tmp_path / "a.zarr")])
    assert variables(qs.open_series(tmp_path / "a.zarr")) == ["t", "p"]
