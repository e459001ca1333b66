"""Time columns that files share are parsed once, which must change nothing."""

import numpy as np
import pytest

import qcdstream as qs


def write(path, times, header="time"):
    path.write_text("\n".join([f"{header},flow", *(f"{time},{at}.5" for at, time in enumerate(times))]))
    return path


def test_columns_that_differ_in_one_cell_keep_their_own_times(tmp_path):
    for name, last in (("a", 15), ("b", 15), ("c", 16)):
        write(tmp_path / f"{name}.csv", [f"{day}.01.2024" for day in (13, 14, last)])
    array = qs.open_series(tmp_path, file_pattern="{series}")
    np.testing.assert_array_equal(array[:, 2:, 0], [[2.5, np.nan], [2.5, np.nan], [np.nan, 2.5]])


def test_the_same_cells_follow_the_options_and_the_name_of_their_column(tmp_path):
    times = ["01/02/2024 06:00", "01/02/2024 07:00", "01/02/2024 08:00"]
    for header, order, first in (
        ("time", "dmy", "2024-02-01T06"),
        ("time", "mdy", "2024-01-02T06"),
        ("time GMT+02:00", "mdy", "2024-01-02T04"),
    ):
        array = qs.open_series(write(tmp_path / "a.csv", times, header), date_order=order)
        assert array["time"][0] == np.datetime64(first)


def test_a_doubt_is_raised_on_every_read(tmp_path):
    path = write(tmp_path / "a.csv", [f"2024-01-13 0{hour}:00 CST" for hour in range(3)])
    for _ in range(2):
        with pytest.warns(qs.QcdstreamWarning, match="CST were taken as UTC-6"):
            qs.open_series(path)
