import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.errors import InputError


def record(first, last, spelling="%m/%d/%y", header="date", step="D"):
    days = pd.date_range(f"{first}-01-01", f"{last}-12-31", freq=step)
    return days, "\n".join(
        [f"id,{header},v", *(f"a,{day},{n}" for n, day in enumerate(days.strftime(spelling)))]
    )


@pytest.mark.parametrize("years", [(1966, 1970), (1959, 1961), (1998, 2001)])
@pytest.mark.parametrize(
    ("spelling", "header", "options"),
    [
        ("%m/%d/%y", "date", {}),
        ("%d-%b-%y", "date", {}),
        ("%m/%d/%y", "date", {"time_format": "%m/%d/%y"}),
        ("%y,%m,%d", "year,month,day", {}),
    ],
)
def test_a_record_keeps_to_its_century(years, spelling, header, options, read_text):
    days, text = record(*years, spelling, header, step="11D")
    array = read_text(text, **options)
    np.testing.assert_array_equal(array.time.values, days)
    np.testing.assert_allclose(array.values.ravel(), np.arange(len(days)))


def test_a_later_file_settles_the_century(read_files):
    texts = record(1969, 1970)[1], record(1967, 1968)[1]
    np.testing.assert_array_equal(read_files(*texts).time.values, record(1967, 1970)[0])
    assert read_files(*texts, last="30d").time.values[-1] == np.datetime64("1970-12-31")
    assert read_files(*texts, end="1967-12-31").sizes["time"] == 365


def test_four_digits_stay_beside_two(read_files):
    array = read_files(record(1967, 1968)[1], record(1965, 1966, "%m/%d/%Y")[1])
    np.testing.assert_array_equal(array.time.values, record(1965, 1968)[0])


def test_a_record_that_runs_far_ahead_gets_a_warning(read_text):
    with pytest.warns(qs.QcdstreamWarning, match="2020 to 2058"):
        array = read_text("id,date,v", *(f"a,12/31/{y},{y}" for y in range(20, 59)), consecutive=True)
    assert array.sizes["time"] == 39


@pytest.mark.parametrize(("name", "count"), [("period", 48), ("SP", 96), ("n", 48)])
def test_periods_are_not_minutes(name, count, read_text):
    rows = [f"a,2024-01-{day},{n},{n}" for day in (13, 14) for n in range(1, count + 1)]
    with pytest.raises(InputError, match=f"'{name}'.*periods of a day"):
        read_text(f"meter,date,{name},v", *rows, time=["date", name])


def test_periods_that_are_hours(read_text):
    rows = [f"a,2024-01-13,{n},{n}" for n in range(1, 25)]
    array = read_text("meter,date,period,v", *rows, time=["date", "period"])
    np.testing.assert_array_equal(array.time.values, pd.date_range("2024-01-13 01:00", periods=24, freq="h"))
