import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import qcdstream as qs
from tests.incidental import may_find_no_structure, may_warn, undescribed
from tests.networks import meters
from tests.tolerances import OTHER_ROUTE, assert_close

TRUST = ("confidence", "membership_low", "membership_high", "cluster_stability", "cluster_overlap")


def autoregressions(carry_overs, seed=0, length=600):
    random = np.random.default_rng(seed)
    return np.stack(
        [lfilter([1], [1, -each], random.standard_normal(length + 300))[300:] for each in carry_overs]
    )


GROUPS, CONTINUUM = np.repeat([-0.4, 0.2, 0.7], 15), np.linspace(-0.5, 0.8, 90)


@may_find_no_structure
@pytest.mark.parametrize(
    ("series", "options", "verdict"),
    [
        (autoregressions(GROUPS), {}, "distinct"),
        (autoregressions(GROUPS), {"views": ["dynamics", "comovement"], "robust": "noise"}, "distinct"),
        (autoregressions(GROUPS), {"method": "paper", "n_components": 2}, "distinct"),
        (autoregressions(GROUPS), {"method": "correlation", "algorithm": "cmedoids"}, "distinct"),
        (autoregressions(CONTINUUM), {}, "continuum"),
        (autoregressions(np.zeros(90)) + 5 + CONTINUUM[:, None], {"views": "level"}, "continuum"),
        (autoregressions(np.zeros(45)), {}, "unrepeatable"),
        (autoregressions(np.full(45, 0.99)), {}, "unrepeatable"),
    ],
)
@undescribed
def test_the_verdict(series, options, verdict):
    assert qs.cluster(series, n_clusters=3, n_init=8, stability=True, **options).verdict == verdict


@undescribed
def test_confident_labels_hold_and_intervals_cover_on_new_readings():
    result = qs.cluster(autoregressions(CONTINUUM), n_clusters=3, stability=True)
    fresh, truth = (qs.assign(result, autoregressions(CONTINUUM, 1, length)) for length in (600, 20_000))
    is_confident, holds = result.confidence >= 0.95, fresh.label == result.label
    assert is_confident.mean() > 0.25
    assert holds[is_confident].mean() > max(0.9, holds[~is_confident].mean())
    covered = (result.membership_low <= truth.membership) & (truth.membership <= result.membership_high)
    assert 0.75 < covered.mean() < 0.97


def test_the_function_gives_what_the_option_stores_whatever_the_blocks(three_kinds, tmp_path):
    series = three_kinds[::2, :400].copy()
    series[3] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="Left out 1"):
        stored = qs.cluster(series, n_clusters=3, stability=True, output=tmp_path / "out", block_size=7)
    with pytest.warns(qs.QcdstreamWarning, match="Left out 1"):
        found = qs.stability(tmp_path / "out", series[::-1]).sel(series=stored.series)
    for name in TRUST:
        assert_close(found[name], stored[name], OTHER_ROUTE)
    assert np.isnan([stored.confidence[3], stored.membership_low[3, 0], stored.membership_high[3, 0]]).all()
    assert "confidence" in stored.qcd.members(0)
    qs.export(stored, tmp_path / "all.csv")
    assert {"confidence", "membership_low_0", "membership_high_2"} <= set(pd.read_csv(tmp_path / "all.csv"))


def test_it_judges_the_period_that_was_fitted():
    series = np.hstack([autoregressions(GROUPS[::-1], seed=1), autoregressions(GROUPS)])
    result = qs.cluster(series, n_clusters=3, start=600)
    assert_close(qs.stability(result, series).membership, result.membership, OTHER_ROUTE)
    assert (qs.stability(result, series, end=599).label != result.label).sum() == 30


def test_only_a_sensor_that_changed_is_marked(command, tmp_path):
    carry_overs = np.concatenate([np.repeat([-0.4, 0.2, 0.7], 25), np.repeat([-0.1, 0.45], 15)])
    qs.cluster(autoregressions(carry_overs), n_clusters=3, stability=True, output=tmp_path)
    carry_overs[5] = 0.7
    result = qs.cluster(autoregressions(carry_overs, seed=1), n_clusters=3, stability=True, output=tmp_path)
    assert result.n_moved > 5
    assert result.series[result.change_is_real].values.tolist() == [5]
    assert "more than their noise: 1 (5)" in command("show", tmp_path)[1]


@may_warn("Left out 1")
def test_runs_are_compared_across_chunks_and_orders(tmp_path, monkeypatch):
    for module in ("scoring", "assembly"):
        monkeypatch.setattr(f"qcdstream.pipeline.discover.{module}.SERIES_PER_CHUNK", 25)
    before, after = (meters([40, 10, 30], days=14) for _ in range(2))
    after[1], after[7] = after[-1].values, np.nan
    for series in (before.drop_isel(series=[4, 5]), after[::-1][3:]):
        result = qs.discover(series, n_clusters=3, stability=True, output=tmp_path, block_size=16)
    changes = result.change.to_series()
    assert changes[changes != "stayed"].to_dict() == {
        "m1": "moved",
        "m4": "arrived",
        "m5": "arrived",
        "m7": "left",
    }
    assert (result.n_moved, result.n_arrived, result.n_left) == (1, 2, 4)
    assert result.series[result.change_is_real].values.tolist() == ["m1"]


def test_the_command(command, tmp_path):
    np.save(source := tmp_path / "in.npy", autoregressions(GROUPS))
    qs.cluster(source, n_clusters=3, output=tmp_path / "out")
    assert "The groups are distinct" in command("stability", tmp_path / "out", source)[1]
    found = json.loads(
        command("stability", tmp_path / "out", source, "--json", "-o", tmp_path / "trust.nc")[1]
    )
    assert found["n_confident"] == (xr.load_dataset(tmp_path / "trust.nc").confidence >= 0.95).sum() > 40


@may_find_no_structure
def test_what_cannot_be_resampled_is_refused(three_kinds, fitted):
    with pytest.raises(qs.QcdstreamError, match="'wavelet' method cannot take gaps"):
        qs.cluster(three_kinds, method="wavelet", stability=True)
    with pytest.raises(qs.QcdstreamError, match="only 2 usable series"):
        qs.stability(fitted, three_kinds[:2])
    with pytest.raises(qs.QcdstreamError, match="too short"):
        qs.cluster(three_kinds[:, :24], n_clusters=2, stability=True)
