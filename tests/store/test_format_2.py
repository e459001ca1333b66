"""An output that went from format 1 to format 2, with its simulated input. It is never written again.

Its runs are a plain one, one with `use_rest`, and one with all views and stability.
"""

import shutil
from pathlib import Path

import pytest

import qcdstream as qs
from tests.incidental import may_warn
from tests.tolerances import OTHER_ROUTE, assert_close

lacks_a_variable = may_warn("(Left out|Placed) 1 of 17")


def unpacked(version, folder):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.zip"), folder)
    return folder / "out", qs.open_series(folder / "series.nc")


def test_it_opens_whole(tmp_path):
    out, _ = unpacked(2, tmp_path)
    result = qs.open_result(out).load()
    assert [qs.open_result(out, run=run).format_version for run in qs.runs(out).index] == [1, 2, 2]
    assert len(result.data_vars) == 45
    assert result.label.values.tolist() == [2] * 5 + [1] * 5 + [0] * 5 + [2, 1]
    assert_close(result.membership[0], [0.00516004, 0.00727443, 0.98756553], 1e-8)
    assert (result.verdict, result.confidence[-1], result.variable_used[2, 1]) == ("distinct", 0.55, False)
    assert all(qs.explain(result).sentence[:, 0] != "")


@lacks_a_variable
@pytest.mark.parametrize("run", [2, 3])
def test_its_models_still_place_their_own_series(tmp_path, run):
    out, series = unpacked(2, tmp_path)
    result = qs.open_result(out, run=run)
    placed = qs.assign(result, series)
    for name in ("membership", "outlier_score"):
        assert_close(placed[name], result[name], OTHER_ROUTE)


@may_warn("(Left out|Placed)")
def test_an_output_of_format_1_takes_a_run_with_views_and_keeps_its_history(tmp_path):
    out, series = unpacked(1, tmp_path)
    before = qs.open_result(out).load()
    after = qs.cluster(series, n_clusters=3, views="all", output=out)
    assert (after.format_version, after.previous_run, after.n_moved) == (2, before.run, 0)
    assert qs.runs(out).index.tolist() == [1, 2, 3]
    assert qs.open_result(out, run=2).load().identical(before)
