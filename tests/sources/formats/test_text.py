import unicodedata

import numpy as np
import pytest

import qcdstream as qs
from qcdstream.sources.formats import text as text_files

NAN = np.nan


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def below_header(extra):
    return lambda text: text.replace("\n", f"\n{extra}\n", 1)


def amid(extra):
    return lambda text: text.replace("\nNA,", f"\n{extra}\nNA,", 1)


RESAVED = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "declared delimiter": lambda text: "sep=;\n" + text.replace(",", ";"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "titles": lambda text: "Report, January 2024\nLatitude:,-15.5\n\n" + text,
    "padded titles": lambda text: "Report,,,\n,,,\n" + text,
    "comments": lambda text: "# from, the, north, mast\n" + amid("# restarted")(text),
    "units": below_header(",UTC,°C,kW"),
    "empty rows": lambda text: amid("\n,,,\n  ")(text) + ",,,\n\n",
    "joined files": amid("station,time,temp,load"),
    "footer": lambda text: text + "\nSource: the weather office\n",
    "trailing separators": each_line(lambda line: line + ",,"),
    "separators after data only": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces and quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "header case": lambda text: text.replace("station,time,temp,load", " STATION ,Time,TEMP , Load"),
    "separate accents": lambda text: unicodedata.normalize("NFD", text),
    "gap words": lambda text: text.replace(",,", ",#N/A,"),
    "minus signs": lambda text: text.replace(",-", ",−"),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_text_as_people_save_it(long, assert_same, tmp_path, resave):
    path = tmp_path / "readings.csv"
    path.write_bytes(resave(long.to_csv(index=False, lineterminator="\n")).encode())
    assert_same(qs.open_series(path, variables=["temp", "load"]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1", "cp1252"]
)
def test_encodings(long, assert_same, tmp_path, encoding, monkeypatch):
    monkeypatch.setattr(
        text_files, "FIRST_BLOCK_BYTES", 301
    )  # so that blocks end within lines and characters
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 1001)
    long.to_csv(tmp_path / "readings.csv", encoding=encoding)
    assert_same(qs.open_series(tmp_path / "readings.csv"))


def test_another_code_page_is_pointed_out(tmp_path):
    path = tmp_path / "readings.csv"
    path.write_bytes("id,day,x\nМосква,1,0.5\nМосква,2,0.7\n".encode("cp1251"))
    with pytest.warns(qs.QcdstreamWarning, match="give its encoding"):
        qs.open_series(path)
    assert qs.open_series(path, encoding="cp1251").series.values == ["Москва"]
    with pytest.raises(qs.QcdstreamError, match="not in the encoding utf-8"):
        qs.open_series(path, encoding="utf-8")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234,5", "12,25", ",5"], {}, [1234.5, 12.25, 0.5]),
        (["1,234.5", "1,000", "7"], {}, [1234.5, 1000, 7]),
        (["1 234,5", "1\xa0000", "7"], {}, [1234.5, 1000, 7]),
        (["1.234.567", "1.000", "7"], {}, [1234567, 1000, 7]),
        (["20,123", "21,456", "19,000"], {}, [20.123, 21.456, 19]),
        (["1.234", "987", "5"], {"decimal": ","}, [1234, 987, 5]),
        (["1.234", "987", "5"], {"decimal": "."}, [1.234, 987, 5]),
        (["(1.5)", "2.5-", "$3.25"], {}, [-1.5, -2.5, 3.25]),
        (["1e-3", "inf", "n/a"], {}, [0.001, np.inf, NAN]),
        (["-999,0", "ERR", "2,5"], {"missing_values": "-999,err"}, [NAN, NAN, 2.5]),
    ],
)
def test_numbers(read_text, cells, options, expected):
    array = read_text("id;day;x", *(f"a;{day};{cell}" for day, cell in enumerate(cells)), **options)
    np.testing.assert_array_equal(array.values.ravel(), expected)


def test_one_column_settles_the_decimal_mark_of_another(read_text):
    array = read_text("id;day;count;x", "a;1;1.234;0,5", "a;2;987;1,5")
    np.testing.assert_array_equal(array.values[0], [[1234, 0.5], [987, 1.5]])


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["id;day;x", "a;1;1.234", "a;2;987"], {}, "'1.234' could mark decimals or thousands.*decimal="),
        (["id;day;x", "a;1;1,5", "a;2;2,5"], {"decimal": "."}, "'1,5', which is not a number"),
        (["id,day,x", "a,1,1.5", "a,2,<0.5", "a,3,2"], {}, r"'x'.*'<0.5'.*missing_values=\['<0.5'\]"),
        (["id,day,x", "a,1,1.5", "a,2,2,5", "a,3,2.0", "a,4,2.0"], {}, "Line 3 .* 4 cells for 3 columns"),
        (["id,day,x", 'a,1,"1.5', *["a,2,2"] * 30], {}, "quote opens on line 2"),
        (["3,8,5", "4,9,2", "6,1,7"], {}, "names the columns.*header_row=0"),
        (["id,day,x"], {}, "no rows"),
        (["id,day,x", "a,1,2"], {"header_row": 9}, "Line 9"),
        ([""], {}, "is empty"),
        (["[[1, 2], [3, 4]]"], {}, "is JSON, but no list of records"),
    ],
)
def test_refusals_name_the_cause(read_text, lines, options, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        read_text(*lines, **options)


@pytest.mark.parametrize(
    ("lines", "options", "ids"),
    [
        (["773869,767541", "1.5,2.5", "3.5,4.5"], {}, ["773869", "767541"]),
        (["Speeds", "773869,767541", "1.5,2.5", "3.5,4.5"], {}, ["773869", "767541"]),
        (["time,101,102", "1,1.5,2.5", "2,3.5,4.5"], {}, ["101", "102"]),
        ([",101,102", "2024-01-01,1.5,2.5", "2024-01-02,3.5,4.5"], {}, ["101", "102"]),
        (["1.5,2.5", "3.5,4.5"], {}, ["1", "2"]),
        (["2024-01-01,1.5,2.5", "2024-01-02,3.5,4.5"], {}, ["2", "3"]),
        (["x,y", "2,3", "1.5,2.5", "3.5,4.5"], {"header_row": 2}, ["2", "3"]),
        (["  day   a   b", "    1 1.5 2.5", "    2 3.5 4.5"], {}, ["a", "b"]),
    ],
)
def test_headers(read_text, lines, options, ids):
    array = read_text(*lines, **options)
    assert list(array.series.values) == ids
    np.testing.assert_array_equal(array.values[..., 0], [[1.5, 3.5], [2.5, 4.5]])


def test_names_with_commas_can_be_listed_on_a_command_line(read_text):
    array = read_text("id;day;Air, dry (°C);Wind", "a;1;1;2", "a;2;3;4", variables="wind,air, dry (°c)")
    assert list(array["variable"].values) == ["wind", "air, dry (°c)"]


@pytest.mark.parametrize(
    ("last", "message"), [("Total,4.5,7", "Left out 1 of the rows"), ("2024-01-03,5", "fewer cells")]
)
def test_doubtful_rows_are_pointed_out(read_text, last, message):
    with pytest.warns(qs.QcdstreamWarning, match=message):
        array = read_text("date,a,b", "2024-01-01,1.5,3", "2024-01-02,3,4", last)
    np.testing.assert_array_equal(array.values[1, :2, 0], [3, 4])


def test_without_time_an_empty_row_is_a_gap(read_text):
    with pytest.warns(qs.QcdstreamWarning, match="taken as gaps"):
        array = read_text("a,b", "1,2", ",", "3,4", ",", ",")
    np.testing.assert_array_equal(array.values[0, :, 0], [1, NAN, 3])


def test_sentinels(long, read_text):
    long.loc[::10, "temp"] = -9999
    with pytest.warns(qs.QcdstreamWarning, match=r"-9999 makes up 10.2% of 'temp'.*missing_values=\[-9999\]"):
        qs.open_series(long)
    assert np.isnan(qs.open_series(long, missing_values=[-9999]).values[0, ::10, 0]).all()
    long["temp"] = np.resize([-101, -100, -99, -98], len(long))  # a signal level, in dBm
    assert qs.open_series(long).values[..., 0].max() == -98


@pytest.mark.parametrize(
    ("encoding", "ids"),
    [
        ("cp1251", ["Москва", "Казань"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
        ("cp1250", ["Wrocław", "Białystok"]),
        ("gbk", ["北京天坛", "上海浦东"]),
        ("cp932", ["東京", "さいたま"]),
        ("cp949", ["서울", "부산"]),
        ("big5", ["台北車站", "高雄"]),
    ],
)
def test_the_likely_code_page_is_named(tmp_path, encoding, ids):
    rows = "".join(f"{name},{day},{day}\n" for name in ids for day in (1, 2))
    (tmp_path / "a.csv").write_bytes(f"id,day,x\n{rows}".encode(encoding))
    with pytest.warns(qs.QcdstreamWarning, match=f"encoding='{encoding}'"):
        qs.open_series(tmp_path)
