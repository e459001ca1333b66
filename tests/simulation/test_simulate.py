import numpy as np
import pytest
import xarray as xr
from scipy import stats

import qcdstream as qs


def cluster_of(series, truth):
    return series.values[series.truth.values == truth]


def lagged_covariance(values, lag):
    return (
        np.einsum("ita,itb->ab", values[:, lag:], values[:, : values.shape[1] - lag])
        / values[:, lag:, 0].size
    )


@pytest.mark.parametrize("innovations", ["normal", "t3"])
@pytest.mark.parametrize(
    ("scenario", "shape"),
    [
        ("toy", (15, 500, 2)),
        (1, (15, 200, 3)),
        (2, (15, 500, 2)),
        (3, (15, 2000, 2)),
        (4, (11, 600, 2)),
        (5, (11, 900, 2)),
        (6, (11, 1500, 2)),
    ],
)
def test_scenarios_have_the_papers_sizes_and_follow_the_seed(scenario, shape, innovations):
    series = qs.simulate(scenario, innovations=innovations)
    assert series.dims == ("series", "time", "variable")
    assert series.shape == shape
    assert np.isfinite(series).all()
    assert series.indexes["series"].is_unique
    xr.testing.assert_identical(series, qs.simulate(str(scenario), innovations=innovations))
    assert not series.equals(qs.simulate(scenario, innovations=innovations, seed=1))


def test_linear_processes_have_their_coefficients():
    series = qs.simulate(1, n_per_cluster=300)
    var, vma = cluster_of(series, 0), cluster_of(series, 1)
    fitted = lagged_covariance(var, 1) @ np.linalg.inv(lagged_covariance(var, 0))
    np.testing.assert_allclose(fitted, [[0.4, -0.3, 0.9], [0.4, 0.3, -0.1], [0.5, 0.3, -0.2]], atol=0.03)
    printed = np.array([[0.3, -0.7, -0.9], [0.2, 0.3, 0.1], [0.2, 0.1, -0.3]])
    np.testing.assert_allclose(lagged_covariance(vma, 1), -printed, atol=0.03)
    np.testing.assert_allclose(lagged_covariance(vma, 2), 0, atol=0.04)


def test_nonlinear_autoregressions_leave_standard_shocks():
    series = qs.simulate(2, n_per_cluster=60)
    steps = [
        lambda x: 0.7 * abs(x) / (abs(x[..., ::-1]) + 1),
        lambda x: np.where(abs(x) <= 1, 0.9 * x[..., ::-1], -0.3 * x),
    ]
    for truth, step in enumerate(steps):
        x = cluster_of(series, truth)
        assert stats.kstest((x[:, 1:] - step(x[:, :-1])).ravel(), "norm").pvalue > 0.01
    assert cluster_of(series, 2).var() == pytest.approx(1 / (1 - 0.7**2), rel=0.1)


def test_scenario_5_adds_its_shock_once():
    first = cluster_of(qs.simulate(5, n_per_cluster=100), 0)
    assert first.mean() == pytest.approx(0.6, abs=0.02)
    assert first.var() == pytest.approx(1 + 0.1**2 + 2 * 0.6**2, abs=0.05)


def test_garch_correlation_changes_half_way():
    signs = np.sign(cluster_of(qs.simulate(3, n_per_cluster=2000, length=20), 0))
    correlation = np.sin(np.pi / 2 * signs.prod(axis=2).mean(axis=0))
    np.testing.assert_allclose(correlation, [0.9] * 10 + [-0.7] * 10, atol=0.08)


def test_t3_shocks_share_their_scale():
    noise = cluster_of(qs.simulate("toy", n_per_cluster=40, innovations="t3"), 2).reshape(-1, 2)
    assert stats.kstest((noise**2).mean(axis=1), stats.f(2, 3).cdf).pvalue > 0.01


def test_the_sensor_network_has_gaps_and_in_between_sensors():
    series = qs.simulate("sensors", n_per_cluster=20)
    assert series.shape == (66, 1440, 3)
    assert (np.diff(series.time) == np.timedelta64(1, "h")).all()
    assert series.min() > 0
    assert set(series.kind.values[series.truth == -1]) == {
        "traffic-industrial",
        "industrial-rural",
        "rural-traffic",
    }
    coverage = series.notnull().mean("time").min("variable")
    assert coverage.max() < 1
    assert (coverage < 0.5).sum() == 2


def test_in_between_sensors_are_shared_by_their_two_kinds():
    with pytest.warns(qs.QcdstreamWarning, match="Left out 2 of 66"):
        result = qs.cluster(qs.simulate("sensors", n_per_cluster=20), n_clusters=3)
    by_kind = result.membership.groupby("kind").mean().to_pandas()
    for kind, membership in by_kind.iterrows():
        parents = [by_kind.loc[parent].idxmax() for parent in kind.split("-")]
        assert set(membership.nlargest(len(parents)).index) == set(parents)
        assert membership.max() < 0.7 if "-" in kind else membership.max() > 0.9


@pytest.mark.parametrize("scenario", [1, "sensors"])
def test_faults_change_only_the_marked_series(scenario):
    sound = qs.simulate(scenario, n_per_cluster=20)
    broken = qs.simulate(scenario, n_per_cluster=20, faulty=0.05)
    fault = broken.fault.values
    assert sorted(fault[fault != "none"]) == ["sawtooth", "stuck", "swapped"]
    np.testing.assert_array_equal(broken[fault == "none"], sound[fault == "none"])

    stuck, sawtooth = (np.diff(broken.values[fault == name], axis=1) for name in ("stuck", "sawtooth"))
    assert (stuck[~np.isnan(stuck)] == 0).mean() > 0.45
    assert (sawtooth[~np.isnan(sawtooth)] > 0).mean() > 0.85
    difference = broken.values[fault == "swapped"] - sound.values[fault == "swapped"][..., [1, 0, 2]]
    assert np.nanmax(abs(difference)) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": 7}, "scenario=7.*'sensors'"),
        ({"scenario": 1, "n_per_cluster": 0}, "n_per_cluster=0"),
        ({"scenario": 1, "length": 3}, "length=3"),
        ({"scenario": 1, "innovations": "t"}, "'t3'"),
        ({"scenario": 1, "faulty": 5}, "faulty=5"),
        ({"scenario": 1, "seed": -1}, "seed=-1"),
        ({"scenario": 3, "innovations": "t3", "length": 100_000, "n_per_cluster": 1}, "explosive"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.simulate(**options)
