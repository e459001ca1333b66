"""An output of format 1, with its simulated input. Every release must open it, so it is never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import qcdstream as qs
from tests.incidental import may_leave_out


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    return tmp_path / "out", qs.open_series(tmp_path / "series.nc")


def test_it_opens_whole(stored):
    out, _ = stored
    result = qs.open_result(out).load()
    assert qs.runs(out).index.tolist() == [1, 2]
    assert len(result.data_vars) == 24
    assert result.label.values.tolist() == [1, 1, 1, -1, 0, 0, 0, 0, 0, 2, 2, 2, 2, 2]
    np.testing.assert_allclose(result.membership[0], [3.37430199e-04, 9.99410973e-01, 2.51597249e-04])
    assert (result.status[3], result.departed[0], result.n_arrived) == ("too_few_observations", "s00", 1)
    assert all(qs.explain(result).sentence[:, 0] != "")


@may_leave_out
@pytest.mark.parametrize("run", [1, 2])
def test_its_models_still_place_their_own_series(stored, run):
    out, series = stored
    result = qs.open_result(out, run=run)
    placed = qs.assign(result, series.sel(series=result.series.values))
    np.testing.assert_allclose(placed.membership, result.membership, atol=1e-5)


@may_leave_out
def test_a_new_run_follows_it(stored):
    out, series = stored
    assert qs.cluster(series, n_clusters=3, output=out).n_moved == 0
