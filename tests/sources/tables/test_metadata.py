import numpy as np
import pandas as pd
import pytest

import qcdstream as qs


def test_a_file_joins_by_id(long, truth, tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text(
        "Stations\nregion;code;lat\nsouth;São Paulo;-23,5\nwest;other;0\nnorth;7;1,25\neast;NA;\n", "cp1252"
    )
    long.to_csv(tmp_path / "readings.csv")
    for source in (long, truth, tmp_path):
        array = qs.open_series(source, metadata=path)
        assert list(array.region.values) == ["north", "east", "south"]
        np.testing.assert_array_equal(array.lat, [1.25, np.nan, -23.5])


def test_a_frame_joins_onto_integer_ids():
    sites = pd.DataFrame({"kind": ["a", "b"], "floor": [0, 1]}, pd.Index([1, 0], name="id"))
    assert list(qs.open_series(np.zeros((2, 5)), metadata=sites).kind.values) == ["b", "a"]


def test_series_without_a_row_are_named(long):
    with pytest.warns(qs.QcdstreamWarning, match=r"2 of 3 series have no row.*'007'"):
        array = qs.open_series(long, metadata=pd.DataFrame({"station": ["NA", "NA"], "region": "north"}))
    assert list(array.region.values) == ["", "north", ""]


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        (pd.DataFrame({"station": ["x"], "region": ["n"]}), "No column .* holds the ids.*'007'"),
        (pd.DataFrame({"station": ["NA", "NA"], "region": ["n", "s"]}), "'NA' has rows that differ"),
        (pd.DataFrame({"a": ["NA", "007"], "b": ["007", "NA"]}), "which of the columns 'a', 'b'"),
        (3, "Invalid metadata"),
    ],
)
def test_refusals_name_the_cause(long, metadata, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.open_series(long, metadata=metadata)
