"""More ids than are handled in one piece."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream import ids
from tests.incidental import may_leave_out


@pytest.fixture
def store(monkeypatch, three_kinds, tmp_path):
    monkeypatch.setattr(ids, "PIECE", 16)
    series = three_kinds[:, :400].assign_coords(series=np.array([f"é{n}" for n in range(60)], object)).copy()
    series[7] = np.nan
    series.to_dataset().to_zarr(tmp_path / "in.zarr", consolidated=False, encoding={"series": {"chunks": 7}})
    return tmp_path / "in.zarr"


@may_leave_out
def test_they_are_stored_read_and_followed_whole(store, tmp_path):
    series = qs.open_series(store)
    first = qs.cluster(series[:55], n_clusters=3, output=tmp_path / "out")
    second = qs.cluster(series[:2:-1], n_clusters=3, output=tmp_path / "out")
    assert first.series.dtype == first.status.dtype == object
    assert first.series.values.tolist() == [f"é{n}" for n in range(55)]
    assert first.status.sel(series=["é6", "é7"]).values.tolist() == ["ok", "too_few_observations"]
    assert second.departed.values.tolist() == ["é0", "é1", "é2"]
    assert (second.n_arrived, second.n_moved) == (5, 0)
    plain = xr.open_zarr(tmp_path / "out" / "runs" / second.run / "result.zarr")
    assert plain.label.sel(series="é59") == second.label[0]


def test_a_repeated_id_is_found_across_pieces(store):
    names = pd.Index([*(f"s{n}" for n in range(40)), "s1"])
    assert ids.are_unique(names[:-1])
    assert not ids.are_unique(names)
