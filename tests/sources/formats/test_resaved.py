"""Formats with a layout of their own, after another program has saved them again."""

import json

import numpy as np


def test_prometheus_with_the_samples_before_the_labels(read_text):
    samples = [[60 * n, str(n / 2)] for n in range(1, 400)]
    results = [{"values": samples, "metric": {"instance": host, "__name__": "load"}} for host in "ab"]
    array = read_text(json.dumps({"data": {"result": results, "resultType": "matrix"}}, indent=1))
    assert array["series"].values.tolist() == ["a", "b"]
    np.testing.assert_array_equal(array.sel(variable="load"), [np.arange(1, 400) / 2] * 2)


def test_nem12_whose_whole_numbers_have_become_floats(read_text):
    array = read_text(
        "100.0,NEM12,202401010000,A,B",
        "200.0,NMI0000001,E1,1.0,E1,N1,M0,kWh,30.0,",
        f"300.0,20240101.0,{','.join(f'{n}.0' for n in range(48))},V,,,20240201000000,",
        "400.0,1.0,2.0,N,,",
        "900.0",
    )
    assert array["time"][0] == np.datetime64("2024-01-01")
    np.testing.assert_array_equal(array[0, :, 0], [np.nan, np.nan, *range(2, 48)])


def test_tsf_with_tags_in_capitals_and_a_comment(read_text):
    tags = ["% a note", "@ATTRIBUTE name STRING", "@ATTRIBUTE start DATE", "@FREQUENCY Daily", "@DATA"]
    array = read_text(*tags, "T0:2020-01-01 00-00-00:1,2,4")
    assert array["time"][-1] == np.datetime64("2020-01-03")
    np.testing.assert_array_equal(array[0, :, 0], [1, 2, 4])
