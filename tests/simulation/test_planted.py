"""Each planted difference is what `kind` says."""

import numpy as np
import pytest
import xarray as xr

import qcdstream as qs
from pipelines.studies.planted import VIEWS


def network(planted, **options):
    return qs.simulate("sensors", planted=planted, **{"n_per_cluster": 20} | options)


def by_kind(values):
    return values.groupby("truth").mean()


def correlations(series):
    """(truth, pair), for the pairs in the order in which the kinds name them."""
    return by_kind(xr.corr(series, series.roll(variable=-1), "time")).transpose("truth", ...).values


@pytest.mark.parametrize("planted", VIEWS)
def test_a_planted_network_has_the_usual_labels_units_and_gaps(planted):
    series, usual = network(planted), qs.simulate("sensors", n_per_cluster=20)
    assert series.shape == (60, *usual.shape[1:])
    assert set(series.coords) == set(usual.coords)
    assert series.truth.values.tolist() == [0] * 20 + [1] * 20 + [2] * 20
    assert len(set(series.kind.values)) == 3
    assert series.min() >= 0
    assert series.median(["series", "time"]).values == pytest.approx([25, 50, 20], rel=0.3)
    assert (series.notnull().mean(["time", "variable"]) < 0.5).sum() == 2
    xr.testing.assert_identical(series, network(planted))


@pytest.mark.parametrize("planted", VIEWS)
def test_the_other_options_apply(planted):
    series = network(planted, n_per_cluster=2, length=16, innovations="t3", faulty=0.2)
    assert series.shape == (6, 16, 3)
    assert (series.fault != "none").sum() == 1
    assert np.isfinite(series).mean() > 0.8


def test_dynamics_ties_the_readings_of_a_pair_and_changes_ties_their_changes():
    slow, fast = network("dynamics"), network("changes")
    assert correlations(slow) == pytest.approx(0.34 * np.eye(3), abs=0.05)
    assert correlations(slow.diff("time")) == pytest.approx(0, abs=0.03)
    assert correlations(fast) == pytest.approx(0, abs=0.15)
    assert correlations(fast.diff("time")) == pytest.approx(0.7 * np.eye(3), abs=0.05)


def test_roughness_more_than_doubles_the_usual_step_from_kind_to_kind():
    steps = by_kind(abs(network("roughness").diff("time")).median("time")).values
    assert (steps[1:] > 2 * steps[:-1]).all()


def test_shape_switches_one_variable_off():
    series = network("shape")
    off = by_kind((series == 0).sum("time") / series.count("time"))
    assert off.values == pytest.approx(0.07 * np.eye(3), abs=0.01)


def test_level_triples_from_kind_to_kind():
    levels = by_kind(network("level").mean(["time", "variable"])).values
    assert levels[1:] / levels[:-1] == pytest.approx(3, rel=0.15)


def test_calendar_peaks_at_the_hour_that_its_kind_names():
    profile = network("calendar").groupby("kind").mean().mean("variable").groupby("time.hour").mean()
    for kind, hour in profile.idxmax("hour").to_series().items():
        assert abs((int(kind[-5:-3]) - hour + 12) % 24 - 12) <= 1


def test_comovement_correlates_the_sensors_of_a_district():
    series = network("comovement")
    correlation = series.sel(variable="NO2").to_pandas().T.corr().to_numpy()
    same = np.equal.outer(series.truth.values, series.truth.values)
    assert np.nanmean(correlation[same & ~np.eye(60, dtype=bool)]) > 0.12
    assert np.nanmean(correlation[~same]) == pytest.approx(0, abs=0.02)


def test_planted_is_a_flag(command, tmp_path):
    assert command("simulate", "sensors", "--planted", "level", "-o", str(tmp_path / "planted.nc"))[0] == 0
    assert "three times the usual level" in qs.open_series(tmp_path / "planted.nc").kind.values


@pytest.mark.parametrize(
    ("scenario", "planted", "message"), [(1, "level", "scenario 'sensors'"), ("sensors", "all", "'calendar'")]
)
def test_what_cannot_be_planted_is_refused(scenario, planted, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.simulate(scenario, planted=planted)
