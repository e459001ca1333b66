"""Tables whose first rows mislead, and formats with a layout of their own."""

import json

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.sources.detection import sample
from qcdstream.sources.files.file import File
from qcdstream.sources.tables import sort

NAN = np.nan
HOURS = pd.date_range("2024-03-11", periods=48, freq="h")


def equal(array, expected):
    np.testing.assert_allclose(array.values.squeeze(), expected)


def labels(array, dim):
    return array[dim].values.tolist()


@pytest.mark.parametrize("column", ["Estado", "status_id"])
@pytest.mark.parametrize("resample", [None, "2h"])
@pytest.mark.parametrize("n_files", [1, 2])
def test_a_status_that_changes_late_is_no_id(read_files, monkeypatch, column, resample, n_files):
    monkeypatch.setattr(sample, "_ROWS", 10)
    rows = [f"{time},{n},{'Real' if n < 30 else 'Estimada'}" for n, time in enumerate(HOURS)]
    texts = ["\n".join([f"time,kW,{column}", *part]) for part in np.array_split(rows, n_files)]
    with pytest.raises(qs.QcdstreamError, match=f"whether the column '{column}'.*file_pattern"):
        read_files(*texts, resample=resample)
    assert read_files(*texts, series=column).sizes["series"] == 2


def test_a_meter_beside_its_status_is_the_id(read_files):
    texts = [
        "\n".join(
            ["Contador,time,kW,Estado", *(f"{meter},{time},{n},{status}" for n, time in enumerate(HOURS))]
        )
        for meter, status in ((551, "Real"), (552, "Estimada"))
    ]
    assert labels(read_files(*texts), "series") == ["551", "552"]


def test_ids_that_follow_each_other_are_still_ids(read_text, monkeypatch):
    monkeypatch.setattr(sample, "_ROWS", 10)
    rows = [f"{time},{n},{name}" for name in ("north", "south") for n, time in enumerate(HOURS)]
    assert labels(read_text("time,kW,where", *rows), "series") == ["north", "south"]


@pytest.mark.parametrize("order", ["%Y %m %d", "%d %m %Y", "%m %d %Y"])
def test_a_table_without_a_header_has_dates_and_a_flag(read_files, order):
    days = pd.date_range("2001-01-25", periods=20)
    texts = [
        "\n".join(f"{gauge} {day:{order}} {n}.5 {'A:e' if n % 7 else 'A'}" for n, day in enumerate(days))
        for gauge in ("09000100", "09001100")
    ]
    array = read_files(*texts)
    assert labels(array, "series") == ["09000100", "09001100"]
    np.testing.assert_array_equal(array["time"], days)
    equal(array, [np.arange(20) + 0.5] * 2)


def test_a_flag_in_a_table_without_times_is_no_id(read_text):
    with pytest.raises(qs.QcdstreamError, match="whether the column 'state'"):
        read_text(
            "flow,state", *(f"{n % 7}.5,{'est' if n in (3, 4, 11, 25, 26, 27) else 'ok'}" for n in range(40))
        )


@pytest.mark.parametrize(
    ("header", "ids"),
    [
        ("a Time,a Value,b Time,b Value", ["a Value", "b Value"]),
        ("Timestamp,a,Timestamp,b", ["a", "b"]),
        ("time,a,time.1,b", ["a", "b"]),
        ("a_time,value,b_time,value", ["a", "b"]),
        ("X_a,Y_a,X_b,Y_b", ["Y_a", "Y_b"]),
    ],
)
def test_each_tag_has_its_own_times(read_text, header, ids):
    rows = [f"{HOURS[n]},{n},{HOURS[n + 2]},{10 + n}" for n in range(3)] + [f"{HOURS[3]},3,,"]
    for options in ({}, {"time": header.split(",")[0]}):
        array = read_text(header, *rows, **options)
        assert labels(array, "series") == ids
        equal(array, [[0, 1, 2, 3, NAN], [NAN, NAN, 10, 11, 12]])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("a Time,b Time,a,b,note", "{0},{1},{2},{3},x"),
        ("a,Time,b,Time", "{2},{0},{3},{1}"),
        ("Time,a,,Time,b,note", "{0},{2},,{1},{3},x"),
    ],
)
def test_wherever_the_times_of_tags_stand(read_text, header, row):
    array = read_text(header, *(row.format(HOURS[n], HOURS[n + 1], n, 10 + n) for n in range(3)))
    assert labels(array, "series") == ["a", "b"]
    equal(array, [[0, 1, 2, NAN], [NAN, 10, 11, 12]])


def test_tags_beside_an_id_are_variables_and_keep_their_flags(read_text):
    header = "id,temp time,temp,temp flag,rh time,rh,rh flag"
    rows = [f"a,{HOURS[n]},{n},{'X' if n == 1 else ''},{HOURS[n + 1]},{50 + n}," for n in range(3)]
    array = read_text(header, *rows, bad_flags="X")
    assert labels(array, "variable") == ["temp", "rh"]
    equal(array, [[0, NAN], [NAN, 50], [2, 51], [NAN, 52]])


def test_tags_above_their_times_and_times_that_cannot_be_paired(read_text):
    rows = [f"{HOURS[n]},{n},{HOURS[n + 1]},{10 + n}" for n in range(3)]
    for tags in ("a,,b,", "a,a,b,b"):
        array = read_text(tags, "Time,Value,Time,Value", *rows)
        assert labels(array, "series") == ["a Value", "b Value"]
        equal(array, [[0, 1, 2, NAN], [NAN, 10, 11, 12]])
    with pytest.raises(qs.QcdstreamError, match="other times in 'b Hour'"):
        read_text(
            "a Date,a Hour,a,b Date,b Hour,b", *(row.replace(" ", ",") for row in rows), time="a Date,a Hour"
        )


def test_the_time_of_a_peak_is_no_second_tag(read_text):
    rows = [f"2024-01-0{n},{n},2024-01-0{n} 14:0{n},{10 + n}" for n in (1, 2, 3)]
    equal(read_text("date,mean,time of peak,peak", *rows, time="date"), [[1, 2, 3], [11, 12, 13]])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Year Mnth Day rain tmax", "2001 01 {0:02}\t{0}.5\t9.{0}"),
        ("Year Mnth Day\train\ttmax", "2001 01 {0:02}\t{0}.5\t9.{0}"),
        ("Year Mnth Day rain tmax", "2001,01,{0:02},{0}.5,9.{0}"),
        ("Year,Mnth,Day,rain,tmax", "2001\t01\t{0:02}\t{0}.5\t9.{0}"),
    ],
)
def test_a_header_with_another_delimiter_than_its_data(read_text, header, row):
    array = read_text("  40.1", header, *map(row.format, range(1, 10)), file_pattern="{series}")
    assert labels(array, "variable") == ["rain", "tmax"]
    np.testing.assert_array_equal(array["time"], pd.date_range("2001-01-01", periods=9))
    equal(array[..., 0], np.arange(1, 10) + 0.5)


def test_an_empty_cell_between_tabs(read_text):
    rows = [f"2001 01 {n:02}\t{'' if n == 8 else n}\t9.{n}" for n in range(1, 10)]
    equal(read_text("Year Mnth Day rain tmax", *rows, file_pattern="{series}")[0, 7], [NAN, 9.8])


def test_a_word_in_the_first_row_of_readings_does_not_make_it_the_header(read_text):
    rows = [f"{time},{n or 'inf'},{n}" for n, time in enumerate(HOURS)]
    assert labels(read_text("when,a,b", *rows), "series") == ["a", "b"]


def test_serial_dates(read_text):
    hourly = read_text("id,when,x", *(f"a,{45362 + n / 24:.8f},{n}" for n in range(48)))
    np.testing.assert_array_equal(hourly["time"], HOURS)
    daily = ["id,time,x", "a,45362,1", "a,45363,2"]
    with pytest.warns(qs.QcdstreamWarning, match="2024-03-11, give time_format='excel'"):
        assert labels(read_text(*daily), "time") == [45362, 45363]
    assert labels(read_text(*daily, time_format="number"), "time") == [45362, 45363]


def places(**columns):
    ids = np.repeat(list("abcd"), 6)
    return pd.DataFrame({"id": ids, "time": [*range(6)] * 4, "temp": np.arange(24.0), **columns})


def test_a_position_that_drifts_is_a_coordinate_and_one_that_travels_is_a_variable():
    sites, noise = np.repeat([50.0, 51, 52, 53], 6), np.tile([0, 1, 0, 2, 1, 1], 4) / 1000
    for drift in (noise, noise * (sites == 50)):
        array = qs.open_series(places(lat=sites + drift))
        assert labels(array, "variable") == ["temp"]
        equal(array["lat"], (sites + drift)[5::6])
    with pytest.warns(qs.QcdstreamWarning, match="'elevation' of 'a' changes by 20"):
        assert qs.open_series(places(elevation=sites + 1e4 * noise * (sites == 50))).sizes["variable"] == 1
    with pytest.warns(qs.QcdstreamWarning, match="'altitude' of .* kept as a coordinate"):
        assert qs.open_series(places(altitude=1000 * sites + 1e3 * noise)).sizes["variable"] == 1
    assert qs.open_series(places(elevation=1000 * sites + 1e3 * noise)).sizes["variable"] == 2  # as of water
    assert labels(qs.open_series(places(lat=sites + 100 * noise)), "variable") == ["temp", "lat"]


def station(number, n_empty):
    titles = [f"SITE:;Place {number}", f"LATITUDE:;-1{number},25", "LONGITUDE:;-42,125", "FOUNDED:;03/10/08"]
    times = pd.date_range("2024-01-01", periods=420, freq="h")
    rows = [f"{t:%Y/%m/%d;%H%M} UTC;" + (";;" if n < n_empty else f"{n},5;{n};") for n, t in enumerate(times)]
    return "\n".join([*titles, "day;hour;rain;temp;", *rows])


@pytest.mark.parametrize("outages", [(0, 410), (410, 0, 0), (410, 410), (410,)])
def test_files_that_begin_with_an_outage_and_their_titles(read_files, outages):
    array = read_files(*map(station, range(9), outages), file_pattern="{series}", decimal=",")
    assert labels(array, "variable") == ["rain", "temp"]
    assert array.count(["time", "variable"]).values.tolist() == [2 * (420 - n) for n in outages]
    assert labels(array, "site") == [f"Place {n}" for n in range(len(outages))]
    np.testing.assert_allclose(array["latitude"], -10.25 - np.arange(len(outages)))
    np.testing.assert_allclose(array["longitude"], -42.125)


def test_a_file_whose_header_is_in_doubt_takes_it_from_the_others(read_files):
    texts = [f"101,102\n{first},{first + 1}\n104,105" for first in (100, 102)]
    sure = "101,102\n" + "1.5,2.5\n" * 3
    with pytest.raises(qs.QcdstreamError, match="whether the first row"):
        read_files(*texts, layout="wide")
    assert labels(read_files(*texts, sure, sure, layout="wide"), "series") == ["101", "102"]


@pytest.mark.parametrize(
    "titles",
    [
        ["# Latitude: 12.5 S", "# Longitude = 4.25E"],
        ["Latitude,-12.5", "Longitude,4.25"],
        ["Latitude: -12.5 Longitude: 4.25"],
        ["Location: Latitude  -12.5   Longitude 4.25"],
        ["Latitude,Longitude", "-12.5,4.25"],
        ["Latitude: 12° 30' S", "Longitude: 4°15'E"],
    ],
)
def test_positions_in_titles_however_written(read_text, titles):
    rows = [f"{time},{n},{n},{n}" for n, time in enumerate(HOURS)]
    array = read_text(*titles, "time,x,y,z", *rows, file_pattern="{series}")
    found = {name.lower(): coordinate for name, coordinate in array.coords.items()}
    np.testing.assert_allclose([found["latitude"], found["longitude"]], [[-12.5], [4.25]])


def test_the_title_of_a_table_of_many_series_describes_none(read_text):
    rows = [f"{name},{time},{n}" for name in "ab" for n, time in enumerate(HOURS)]
    assert "Latitude" not in read_text("Latitude: 3", "id,time,x", *rows).coords


@pytest.mark.parametrize("padding", [",", "0,0", "NA,-999"])
def test_a_row_that_pads_the_skipped_hour(read_text, padding):
    rows = ["time,p,q", "2023-03-26 01:00,1,2", f"2023-03-26 02:00,{padding}", "2023-03-26 03:00,3,4"]
    equal(read_text(*rows, timezone="Europe/Paris", missing_values=-999), [[1, 3], [2, 4]])
    with pytest.raises(qs.QcdstreamError, match=r"readings at 2023-03-26 02:00.*timezone='UTC'"):
        read_text(*rows[:2], "2023-03-26 02:00,5,6", timezone="Europe/Paris")


def test_the_advice_for_rows_longer_than_their_header_leads_to_them(read_text):
    lines = ["time,x", *(f"{time},{n},{2 * n}" for n, time in enumerate(HOURS))]
    with pytest.raises(qs.QcdstreamError, match=r"3 cells for 2 columns.*header_row=0"):
        read_text(*lines)
    equal(read_text(*lines, header_row=0), [range(48), range(0, 96, 2)])


def test_prometheus(read_text):
    results = [
        {"metric": {"__name__": metric, "job": "node", "instance": host}, "values": [[60, "1"], [120, value]]}
        for host, value in (("a:9100", "2.5"), ("b:9100", "NaN"))
        for metric in ("load", "heat")
    ]
    for indent in (None, 2):
        array = read_text(json.dumps({"status": "success", "data": {"result": results}}, indent=indent))
        assert [labels(array, name) for name in ("series", "variable", "job")] == [
            ["a:9100", "b:9100"],
            ["load", "heat"],
            ["node", "node"],
        ]
        equal(array[..., 0], [[1, 2.5], [1, NAN]])
        assert array["time"][0] == np.datetime64("1970-01-01T00:01")
    with pytest.raises(qs.QcdstreamError, match="without series: too many points"):
        read_text(json.dumps({"status": "error", "errorType": "bad_data", "error": "too many points"}))


def test_nem12(read_text):
    def day(date, quality):
        return f"300,{date},{','.join(f'{n}.5' for n in range(48))},{quality},,,20240201000000,"

    meter = "200,{},E1B1,1,{},N1,M0,kWh,30,".format
    lines = ["100,NEM12,202401010000,A,B", meter("NMI0000001", "E1"), day(20240101, "A"), day(20240102, "V")]
    lines += ["400,1,2,N,,", "400,3,3,S14,,", "400,4,48,A,,", meter("NMI0000001", "B1"), day(20240101, "A")]
    array = read_text(*lines, meter("NMI0000002", "E1"), day(20240102, "A"), "900", bad_flags="S")
    assert (labels(array, "series"), labels(array, "variable")) == (
        ["NMI0000001", "NMI0000002"],
        ["E1", "B1"],
    )
    np.testing.assert_array_equal(array["time"], pd.date_range("2024-01-01", periods=96, freq="30min"))
    equal(array[0, 47:52, 0], [47.5, NAN, NAN, NAN, 3.5])
    assert json.loads(array.variable_units) == {"E1": "kWh", "B1": "kWh"}
    with pytest.raises(qs.QcdstreamError, match=r"Line 3 .* no valid NEM12 record"):
        read_text(*lines[:2], "300,20240101,1,2,A")


def test_tsf(read_text):
    tags = [
        "@relation r",
        "@attribute series_name string",
        "@attribute start date",
        "@frequency monthly",
        "@data",
    ]
    array = read_text("# a note", *tags, "T0:2020-01-01 00-00-00:1,2,?", "T1:2020-02-01 00-00-00:4,5")
    assert (labels(array, "series"), array.time_step) == (["T0", "T1"], "1MS")
    equal(array, [[1, 2, NAN], [NAN, 4, 5]])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"@problemName x\n@data\n1,2,3:a\n", "sktime"),
        (b"@relation x\n@attribute a numeric\n@data\n1,2\n", "ARFF"),
        (b"cpu,host=a load=1.5 1700000000\ncpu,host=a load=2 1700000060\n", "line protocol"),
        (b'// export\n[{"id": "a", "x": 1}]', "JSON below a comment"),
        (b"SQLite format 3\0", "read_sql"),
        (b'[{"id": "a", "values": [1, 2]}, {"id": "b", "values": [3, 4]}]', "Lists within a record"),
    ],
)
def test_a_foreign_format_is_named(tmp_path, content, name):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(qs.QcdstreamError, match=name):
        qs.open_series(tmp_path / "x")


@pytest.mark.parametrize("axes", [(1, 0, 2), (0, 2, 1), (2, 1, 0)])
def test_the_order_of_axes(tmp_path, axes):
    values = np.random.default_rng(0).normal(size=(5, 200, 2)).cumsum(axis=1)
    np.savez(tmp_path / "a.npz", data=values.transpose(axes), ids=list("abcde"))
    names = [("series", "time", "variable")[axis] for axis in axes]
    equal(qs.open_series(values.transpose(axes), axes=names), values)
    array = qs.open_series(tmp_path / "a.npz", axes=names)
    assert labels(array, "series") == list("abcde")
    equal(array, values)
    if axes[0] == 1:
        with pytest.warns(qs.QcdstreamWarning, match="give axes="):
            qs.open_series(tmp_path / "a.npz")


def test_a_staged_table_keeps_the_name_of_its_source(long, tmp_path, monkeypatch):
    monkeypatch.setattr(sort, "MEMORY_BYTES", 100)
    long.to_csv(tmp_path / "a.csv", index=False)
    assert qs.open_series(tmp_path / "a.csv").source == str(tmp_path / "a.csv")


@pytest.mark.parametrize("rows", [["a,1,1", "a,2,two", "a,3,3"], ["a,01/02/2024,1", "a,02/01/2024,2"]])
def test_a_refused_file_is_closed_and_the_error_points_to_inspect(read_text, monkeypatch, rows):
    streams, open_raw = [], File.open_raw
    monkeypatch.setattr(File, "open_raw", lambda *args: streams.append(open_raw(*args)) or streams[-1])
    with pytest.raises(qs.QcdstreamError, match="qcdstream inspect") as held:
        read_text("id,time,x", *rows)
    assert held.traceback
    assert streams
    assert all(stream.closed for stream in streams)
