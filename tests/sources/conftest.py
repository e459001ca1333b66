import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs

IDS = ["007", "NA", "São Paulo"]
VARIABLES = ["temp", "load"]


@pytest.fixture
def truth():
    """Three series over three days, with a gap."""
    random = np.random.default_rng(0)
    values = random.normal([0, 2000], [9, 700], (3, 72, 2)).round(2)
    values[1, 5, 0] = np.nan
    times = pd.date_range("2024-01-11", periods=72, freq="h")
    coords = {"series": IDS, "time": times, "variable": VARIABLES}
    return xr.DataArray(values, coords, ("series", "time", "variable"))


@pytest.fixture
def long(truth):
    """`truth` as a long table, with the columns station, time, temp and load."""
    return truth.to_dataset("variable").to_dataframe().reset_index().rename(columns={"series": "station"})


@pytest.fixture
def assert_same(truth):
    def check(array, expected=truth):
        assert array.dims == ("series", "time", "variable")
        for dim in array.dims:
            np.testing.assert_array_equal(array[dim].values, expected[dim].values)
        np.testing.assert_array_equal(array.values, expected.values)

    return check


@pytest.fixture
def read_text(tmp_path):
    """Save some lines as a file, and open it."""

    def read(*lines, **options):
        path = tmp_path / "readings.csv"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return qs.open_series(path, **options)

    return read


@pytest.fixture
def read_files(tmp_path):
    """Save some texts as 0.csv, 1.csv and so on, and open them together."""

    def read(*texts, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text + "\n", encoding="utf-8")
        return qs.open_series(paths, **options)

    return read
