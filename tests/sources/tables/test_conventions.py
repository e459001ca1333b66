"""What is settled for a source holds for all its tables, whichever comes first."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.detection.detect import detect

NAN = np.nan
either_order = pytest.mark.parametrize("order", [1, -1])


@either_order
@pytest.mark.parametrize("plain", [[], ["id;day;x\nc;1;5\nc;2;6"]])
def test_one_file_settles_the_decimal_mark_of_another(read_files, order, plain):
    files = ["id;day;x\na;1;1.234,5\na;2;7,5", "id;day;x\nb;1;1.236\nb;2;1.240"][::order]
    np.testing.assert_array_equal(read_files(*plain, *files).sel(series="b").values.ravel(), [1236, 1240])


def test_files_with_either_decimal_mark_are_followed_until_a_cell_is_in_doubt(read_files):
    files = ["id;day;x\na;1;1,5\na;2;2,5", "id;day;x\nb;1;3.5\nb;2;4.5"]
    np.testing.assert_array_equal(read_files(*files).values.ravel(), [1.5, 2.5, 3.5, 4.5])
    with pytest.raises(qs.QcdstreamError, match=r"2\.csv.*'1\.236'.*1\.csv has decimal points"):
        read_files(*files, "id;day;x\nc;1;1.236\nc;2;1.240")


def test_a_gap_marker_with_a_decimal_comma(read_text):
    commas, points = (
        ["id;day;x", "a;1;-999,0", "a;2;0", "a;3;1,5"],
        ["id,day,x", "a,1,-999", "a,2,0", "a,3,1.5"],
    )
    np.testing.assert_array_equal(read_text(*commas, missing_values="-999,0").values.ravel(), [NAN, 0, 1.5])
    for lines, given in ((points, "-999,0"), (commas, "-999, 0"), (commas, [-999, 0])):
        np.testing.assert_array_equal(read_text(*lines, missing_values=given).values.ravel(), [NAN, NAN, 1.5])


@either_order
@pytest.mark.parametrize(("offset", "options"), [("+09:00", {}), ("", {"timezone": "Asia/Tokyo"})])
def test_a_daily_file_beside_an_hourly_one(read_files, order, offset, options):
    daily = f"id,time,x\na,2024-01-02 00:00{offset},1\na,2024-01-03 00:00{offset},2"
    hourly = f"id,time,x\nb,2024-01-02 00:00{offset},3\nb,2024-01-02 01:00{offset},4"
    array = read_files(*[daily, hourly][::order], **options)
    np.testing.assert_array_equal(
        array.sel(time="2024-01-01 15:00", series=["a", "b"]).values.ravel(), [1, 3]
    )


@either_order
def test_a_file_without_zones_beside_one_with_them(read_files, order):
    files = [
        f"id,time,x\n{n},2024-01-02 05:00{zone},1\n{n},2024-01-02 06:00{zone},2"
        for n, zone in enumerate(["", "+09:00"])
    ]
    with pytest.raises(qs.QcdstreamError, match=r"name their zone, but .*\.csv does not.*timezone"):
        read_files(*files[::order])
    assert read_files(*files[::order], timezone="Asia/Tokyo").shape == (2, 2, 1)


@either_order
def test_early_times_of_day_keep_the_scale_of_the_others(read_files, order):
    head = "id,date,hour,x\n"
    files = [head + "a,2024-01-01,2330,1\na,2024-01-01,2345,2", head + "a,2024-01-02,0,3\na,2024-01-02,15,4"]
    array = read_files(*files[::order], time="date,hour")
    assert (list(array.values.ravel()), array.time_step) == ([1, 2, 3, 4], "15min")


@either_order
def test_hours_in_one_file_and_hhmm_in_another(read_files, order):
    files = [
        "id,date,hour,x\n" + "\n".join(f"{k},2024-01-01,{h * k},{h}" for h in range(24)) for k in (1, 100)
    ]
    np.testing.assert_array_equal(
        read_files(*files[::order], time="date,hour").values[..., 0], [range(24)] * 2
    )


@either_order
def test_epoch_times_in_two_units(read_files, order):
    files = [f"id,time,x\n{k},{1_700_000_000 * k},1\n{k},{1_700_000_060 * k},2" for k in (1, 1000)]
    assert read_files(*files[::order]).shape == (2, 2, 1)


def test_conventions_are_small_and_can_be_pickled(long):
    conventions, _ = detect(TableSource([(None, long.astype(str))], InputOptions(), "the frame"))
    assert len(pickled := pickle.dumps(conventions)) < 2000
    assert pickle.loads(pickled) == conventions


def test_the_first_rows_give_the_variables_coordinates_marks_and_units():
    frame = pd.DataFrame(
        {"id": list("aabb"), "day": [1, 2] * 2, "load": ["1,5 kW", "2 W"] * 2, "floor": list("3344")}
    )
    found, _ = detect(TableSource([(None, frame.assign(x=[1.5, 2, 3, 4]))], InputOptions(), "the frame"))
    assert (found.columns.numeric, found.coordinates) == (
        dict.fromkeys(["load", "floor", "x"], True),
        ("floor",),
    )
    assert list(found.variables.values()) == ["load", "x"]
    assert (found.numbers.marks, found.numbers.units.sizes) == ({"": ","}, {"load": {"W": 1000}})


def test_a_marker_in_single_precision_beside_double():
    frame = pd.DataFrame({"day": [1, 2], "a": np.float32([-999.9, 1.5]), "b": [2.5, -999.9]})
    for source in (frame, frame.astype({"a": float})):
        np.testing.assert_array_equal(
            qs.open_series(source, missing_values=-999.9).values.ravel(), [NAN, 1.5, 2.5, NAN]
        )
