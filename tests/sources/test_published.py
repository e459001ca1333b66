import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.cli.main import main

MANUAL = (Path(__file__).parents[2] / "docs" / "input.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"(?m)^qcdstream (.*)", MANUAL.partition("## Published data")[2].replace("\\\n", ""))
COMMANDS = {words[1]: words for words in map(shlex.split, EXAMPLES)}
# What the user is rightly told of each.
WARNINGS = {
    "sp500_top20.csv": "The collection shows no structure",
    "inmet_2020.nc": "Left out|Kept",
    "melbourne": "Left out|.* sampled less often",
    "openrainer_cml_8d.nc": "Left out",
    "openrainer_gauges_8d.nc": "Left out",
}


def expecting(name):
    marks = [pytest.mark.filterwarnings(f"ignore:{WARNINGS[name]}")] if name in WARNINGS else []
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", list(map(expecting, COMMANDS)))
def test_each_data_set_clusters_with_one_command(real_data, tmp_path, name):
    words = [
        {name: str(real_data / name), "out": str(tmp_path / "out")}.get(word, word) for word in COMMANDS[name]
    ]
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*words, "--n-init", "3"])
    result = qs.open_result(tmp_path / "out")
    clustered = result.membership[(result.status == "ok").values]
    assert len(clustered) > result.sizes["series"] / 2
    np.testing.assert_allclose(clustered.sum("cluster"), 1, atol=1e-5)


def test_raw_station_files_equal_the_assembled_data(real_data):
    columns = {
        "temperature": "TEMPERATURA DO AR - BULBO SECO, HORARIA (°C)",
        "humidity": "UMIDADE RELATIVA DO AR, HORARIA (%)",
        "wind_speed": "VENTO, VELOCIDADE HORARIA (m/s)",
    }
    pattern = "INMET_{region}_*_{series}_*"
    raw = qs.open_series(real_data / "inmet_raw", file_pattern=pattern, variables=list(columns.values()))
    with xr.open_dataset(real_data / "inmet_2020.nc") as assembled:
        expected = assembled[list(columns)].sel(station=raw.series.values).to_dataarray().load()
    assert raw.sizes["series"] == 6
    np.testing.assert_array_equal(raw, expected.transpose("station", "time", "variable"))
    np.testing.assert_array_equal(raw.time, expected.time)
    np.testing.assert_array_equal(raw.region, expected.region)


def test_pedestrian_counts_equal_a_reading_by_pandas(real_data):
    with pytest.warns(qs.QcdstreamWarning, match="sampled less often"):
        array = qs.open_series(real_data / "melbourne", layout="wide", missing_values=[-1], consecutive=True)
    files = [real_data / "melbourne" / name for name in ["January_2018.csv", "January_2019.csv"]]
    frames = [pd.read_csv(file, na_values=["-1", "undefined"]).rename(columns=str.strip) for file in files]
    expected = pd.concat(frames).drop(columns=["Date", "Hour"])
    assert list(array.series.values) == list(expected.columns)
    np.testing.assert_array_equal(array.values[..., 0], expected.to_numpy(float).T)
