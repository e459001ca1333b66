"""A store of series with a description of format 1. It is never written again.

It has local times in Paris up to the first 02:00 of the night on which clocks went back, from a file with
semicolons, decimal commas and the day first.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qcdstream as qs


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("description-1.zip"), tmp_path)
    (tmp_path / "next.csv").write_text("meter;time;kwh\na;27.10.2024 02:00;1.236\nb;27.10.2024 02:00;-999\n")
    return tmp_path / "series.zarr"


def test_it_opens_and_its_appends_follow_the_description(store):
    assert qs.open_series(store)["latitude"].values.tolist() == [48.5, 49.5]
    found = qs.ingest(store.with_name("next.csv"), store, append=True)
    np.testing.assert_array_equal(found[..., 0], [[0.5, 1.5, 2.5, 1236], [10.5, 11.5, 12.5, np.nan]])
    assert found["time"][-1] == np.datetime64("2024-10-27T01:00")


def test_a_later_format_is_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["qcdstream_description"] = json.dumps({"format_version": 2})
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(qs.QcdstreamError, match="later version"):
        qs.ingest(store.with_name("next.csv"), store, append=True)
