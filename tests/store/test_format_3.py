"""An output that went from format 2 to format 3, with its simulated input. It is never written again.

Its runs are one of `cluster` with views, one of `discover` with stability and facts, and one of `refine` with names.
"""

import pytest

import qcdstream as qs
from tests.incidental import may_warn
from tests.store.test_format_2 import unpacked
from tests.tolerances import OTHER_ROUTE, assert_close


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return unpacked(3, tmp_path_factory.mktemp("format-3"))


def test_it_opens_whole_and_places_its_own_series(archive):
    out, series = archive
    result = qs.open_result(out).load()
    assert qs.runs(out).index.tolist() == [1, 2, 3]
    assert (result.format_version, result.recipe, result.verdict) == (3, 1, "distinct")
    assert (result.qcd.to_frame()["cluster_name"].to_numpy() == result.kind)[result.truth >= 0].all()
    assert qs.explain(result).name.values.tolist() == result.cluster_name.values.tolist()
    placed = qs.assign(result, series)
    for name in ("membership", "outlier_score"):
        assert_close(placed[name], result[name], 10 * OTHER_ROUTE)


def test_it_can_be_refined(archive):
    earlier = qs.open_result(archive[0], run=2)
    assert qs.metrics.adjusted_rand(earlier.label, qs.refine(earlier, n_clusters=3).membership) == 1


@may_warn("(Left out|Placed)")
def test_an_output_of_format_2_takes_a_run_of_discover_and_keeps_its_history(tmp_path):
    out, series = unpacked(2, tmp_path)
    before = qs.open_result(out).load()
    after = qs.discover(series, n_clusters=3, output=out)
    assert (after.format_version, after.previous_run) == (3, before.run)
    assert (after.label == before.label)[before.truth >= 0].all()
    assert qs.open_result(out, run=3).load().identical(before)
