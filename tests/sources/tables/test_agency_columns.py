"""Columns as agencies and loggers name them: whose flag each is, and which hold no readings."""

import numpy as np
import pytest

import qcdstream as qs

NAN = np.nan


@pytest.mark.parametrize(
    "header",
    [
        "temp_C,temp_flag,rh_pct,rh_flag",
        "temp_C,rh_pct,temp_flag,rh_flag",
        "temp_C,temp_quality,rh_pct,rh_quality",
        "temperature,humidity,temp_qc,hum_qc",
        "temp_C,temp_soil_C,temp_flag,temp_soil_flag",
        "temperature,t_flag,humidity,rh_flag",
        "QC1,temp,QC2,rh",
        "temp,QC1,rh,QC2",
        "RR1,QRR1,FF,QFF",
        "Air Temperature in degrees C,Quality of air temperature,Humidity in %,Quality of humidity",
    ],
)
def test_a_flag_blanks_its_own_column_alone(read_text, header):
    names = header.split(",")
    is_flag = [name[0] == "Q" or name.endswith(("flag", "qc", "quality")) for name in names]
    lines = [f"id,day,{header}"]
    for day, codes in enumerate(["90", "09", "00"]):
        flags, values = iter(codes), iter([f"{day}.25", f"{day}.5"])
        lines.append(f"s,{day}," + ",".join(next(flags if flag else values) for flag in is_flag))
    np.testing.assert_array_equal(
        read_text(*lines, bad_flags=9).values[0], [[NAN, 0.5], [1.25, NAN], [2.25, 2.5]]
    )
    second = names[len(names) - 1 - is_flag[::-1].index(False)]
    np.testing.assert_array_equal(
        read_text(*lines, bad_flags=9, variables=second).values.ravel(), [0.5, NAN, 2.5]
    )


def test_a_flag_of_several_columns(read_text):
    lines = [
        "id,day,wind_speed,wind_dir,wind_flag,temp",
        "s,1,1.5,10,9,3.5",
        "s,2,2.5,20,0,4.5",
        "s,3,3,5,0,5",
    ]
    np.testing.assert_array_equal(
        read_text(*lines, bad_flags=9).values[0, :2], [[NAN, NAN, 3.5], [2.5, 20, 4.5]]
    )


def test_flags_that_may_speak_of_either_neighbour(read_text):
    lines = ["id,day,x7,QC1,temp,QC2,rh", "s,1,1.5,9,2.5,0,3.5", "s,2,4.5,0,5.5,0,6.5", "s,3,7,0,8,0,9"]
    with pytest.warns(UserWarning, match="'QC1' was taken to speak of 'x7'"):
        np.testing.assert_array_equal(read_text(*lines, bad_flags=9).values[0, 0], [NAN, 2.5, 3.5])


def test_readings_that_only_resemble_flags(read_text):
    lines = ["id,day,S,QS,air_temp,air_quality,temp_C,temp_F", "s,1,1,0.5,3,1,0,32", "s,2,2,0.7,4,2,5,41"]
    assert read_text(*lines).shape == (1, 2, 6)


@pytest.mark.parametrize(
    ("extra", "cells"),
    [
        ("SOUID", ["35381", "35382"]),
        ("TIMESTAMP_END", ["202401130100", "202401130200"]),
        ("temp_q,temp_j", ["6,0", "6,1"]),
    ],
)
def test_bookkeeping_is_no_variable(read_text, extra, cells):
    lines = [f"id,day,temp,{extra}", f"s,1,1.5,{cells[0]}", f"s,2,2.5,{cells[1]}"]
    assert list(read_text(*lines, series="id", time="day")["variable"].values) == ["temp"]


def test_a_flag_of_the_data_speaks_of_the_whole_row(read_text):
    lines = ["id,day,data_source,data_flag,a,b", "s,1,x,0,1.5,2.5", "s,2,x,9,3.5,4.5"]
    np.testing.assert_array_equal(read_text(*lines, bad_flags=9).values[0], [[1.5, 2.5], [NAN, NAN]])


def test_a_bad_flag_that_no_reading_has_is_named(read_text):
    rows = [f"a,2024-01-13 {hour:02}:00,{hour}.5,{'Bad' if hour == 3 else 'Good'}" for hour in range(24)]
    with pytest.warns(qs.QcdstreamWarning, match="bad_flags, 'Baad'"):
        assert read_text("id,time,temp,flag", *rows, bad_flags=["Baad"]).notnull().all()
