"""Small seeded runs of the scripts in pipelines/studies."""

import pandas as pd
import pytest

from pipelines.studies import broken_sensors, common, curves, scenarios, search, sp500, toy
from tests.incidental import may_find_no_structure, may_warn, undiagnosed


@undiagnosed
def test_toy_example_comes_near_the_printed_fari():
    fari = toy.study(trials=10).query("metric == 'fari'")
    assert len(fari) == 8
    assert (fari.ours - fari.printed).abs().max() < 0.05


@undiagnosed
@may_warn("collapsed")  # the rivals that cannot tell these processes apart
def test_every_method_runs_and_qcd_comes_near_the_printed_fari():
    printed = scenarios.printed_cells()
    assert len(printed) == 756
    cells, _ = scenarios.study(
        printed.query("scenario == 2 and length == 500 and innovations == 'normal' and fuzziness == 2"), 5
    )
    ours = cells.query("algorithm == 'cmeans'").set_index("method").ours
    assert ours.paper > max(ours.wavelet, ours.correlation, ours.structure)
    assert min(ours.wavelet, ours.correlation, ours.structure) > 0.3 > ours.vpca
    assert (cells.ours - cells.printed)[cells.method == "paper"].abs().max() < 0.05


@undiagnosed
def test_default_method_beats_the_papers_on_changing_correlation():
    printed = scenarios.printed_cells().query("scenario == 3 and length == 1000 and fuzziness == 2")
    _, gains = scenarios.study(printed.query("method == 'paper' and innovations == 'normal'"), 5)
    assert set(gains.metric) == {"fari", "ari"}
    assert gains.gain.min() > 0.06


@undiagnosed
def test_area_under_the_curve_is_the_range_of_m_that_succeeds():
    rows = common.repeat(curves.trial, [{"scenario": 5, "innovations": "normal"}], 3)
    areas = rows.groupby("method").value.mean()
    assert areas.paper == pytest.approx(curves.PRINTED_AREAS[5, "normal", "cmeans"][0], abs=0.5)
    assert areas[["wavelet", "correlation", "structure"]].max() < 0.5


def test_search_finds_three_clusters(few_starts):
    assert search.study(trials=1).n_clusters.tolist() == [3, 3, 3]


@undiagnosed
def test_robust_fits_withstand_sawtooth_sensors():
    table = broken_sensors.study(1, [{"scenario": "1", "fault": "sawtooth"}])
    robust, plain = table[table.robust != "none"], table[table.robust == "none"]
    assert len(robust) == 6
    assert robust.fari.min() > max(0.9, plain.fari.max())
    assert robust.found.min() == pytest.approx(1)


@may_find_no_structure
def test_sp500_case_gives_the_printed_figures(real_data, tmp_path, few_starts):
    common.save(sp500.study(real_data, trials=1), tmp_path, "sp500")
    figures = pd.read_csv(tmp_path / "sp500.csv").iloc[0]
    assert figures.n_clusters == 6
    assert 1.8 <= figures.fuzziness <= 2.1
    assert figures.largest_membership_error < 0.002
    assert figures.r_squared == pytest.approx(0.7251, abs=5e-5)
