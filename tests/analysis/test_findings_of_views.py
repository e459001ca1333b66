import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.analysis.findings.cluster_names import cluster_names
from tests.incidental import may_find_no_structure, may_warn

# For each kind in turn, what its cluster's first finding must say.
PAIRS = ("NO2 and O3", "O3 and PM10", "NO2 and PM10")
PLANTED = {
    "dynamics": [f"{pair} are high together" for pair in PAIRS],
    "changes": [f"{pair} rise and fall together" for pair in PAIRS],
    "roughness": ["smoother", "middling smoothness", "jumpier"],
    "shape": [f"{name} is off" for name in ("NO2", "O3", "PM10")],
    "level": [" of the usual level", "about the usual level", "times the usual level"],
    "calendar": ["peaks at 0[789]:00", "peaks at 1[567]:00", "peaks at (23|00|01):00"],
    "comovement": ["Members rise and fall together"] * 3,
}
TIMES = pd.date_range("2024-01-01", periods=24 * 28, freq="h")


def noise(n_series=24, length=None, seed=0):
    return np.random.default_rng(seed).normal(size=(n_series, length or len(TIMES)))


def labelled(values, times=TIMES):
    return xr.DataArray(
        values[..., None], {"time": times, "variable": ["load"]}, ("series", "time", "variable")
    )


def told(result, series=0):
    """All that is said of a series' cluster."""
    return " ".join(qs.explain(result).sentence.sel(cluster=result.label.values[series]).values)


def figure(pattern, text):
    return float(re.search(pattern, text)[1])


@pytest.mark.parametrize("view", PLANTED)
@may_warn("stays at exactly 0")
def test_the_planted_difference_comes_first(cluster, view):
    series = qs.simulate("sensors", planted=view, n_per_cluster=9, length=1008, seed=1)
    result = cluster(series, n_clusters=3, views="all")
    explanation = qs.explain(result)
    for kind, pattern in enumerate(PLANTED[view]):
        labels = result.label.values[(result.truth == kind) & (result.label >= 0)]
        first = explanation.sel(cluster=np.bincount(labels).argmax(), rank=0)
        assert first["view"] == view
        assert re.search(pattern, first.sentence.item().partition("whereas")[0])
    assert list(cluster_names(result).values()) == list(explanation["name"].values)
    assert len(set(explanation["name"].values)) == 3


def test_an_office_peaks_twice_in_local_time_and_is_quiet_at_weekends(cluster):
    times = pd.date_range("2024-03-01", periods=len(TIMES), freq="h", tz="America/New_York")  # clocks change
    values = 10 + noise()
    values[:12] += 8 * np.isin(times.hour, [8, 18])
    values[:12] *= np.where(times.day_of_week >= 5, 0.6, 1)
    result = cluster(pd.DataFrame(values.T, times), n_clusters=2, views="all", timezone="America/New_York")
    assert "peaks at 08:00 and 18:00" in told(result).lower()
    assert figure(r"quiet at weekends: (\d+)% lower", told(result)) == pytest.approx(40, abs=2)


def test_times_that_are_stored_in_utc_can_be_told_in_local_time(cluster):
    times = pd.date_range("2024-03-01", periods=len(TIMES), freq="h", tz="America/New_York")
    values = 10 + noise()
    values[:12] += 8 * (times.hour == 8)
    values[12:] += 8 * (times.hour == 12)  # which is the others' hour in UTC, once the clocks have changed
    stored = labelled(values, times.tz_convert(None))
    result = cluster(stored, n_clusters=2, views="calendar", calendar_zone="America/New_York")
    assert told(result).startswith("Peaks at 08:00")
    np.testing.assert_array_equal(result.time, stored.time)
    assert (qs.assign(result, stored[:, 500:]).label == result.label).all()
    with pytest.raises(qs.QcdstreamError, match="Invalid calendar_zone='Paris': give a name"):
        qs.cluster(stored, calendar_zone="Paris")


def test_time_off_and_level_are_those_of_the_readings(cluster):
    values = 30 + noise()
    values[:12] *= 0.2 * (noise(12, seed=1) > 0.524)
    result = cluster(labelled(values), n_clusters=2, views="all")
    assert figure(r"off \(at 0\) (\d+)% of the time", told(result)) == pytest.approx(70, abs=2)
    assert figure(r"averages ([\d.]+)", told(result)) == pytest.approx(1.8, abs=0.15)


def test_a_slow_series_is_given_its_time_scale(cluster):
    from scipy.signal import lfilter

    values = noise(length=3000)
    values[:12] = lfilter([1], [1, -(0.5 ** (1 / 21))], values[:12])
    result = cluster(labelled(values, pd.date_range("2010", periods=3000)), n_clusters=2, views="dynamics")
    assert figure(r"slowly, over weeks: .*? in ([\d.]+) weeks", told(result)) == pytest.approx(3, abs=0.6)


def test_a_counter_is_described_by_what_it_counts(cluster):
    values = 5 + 0.5 * noise()
    values[:12] += 4 * (TIMES.hour == 7)
    result = cluster(
        labelled(values.cumsum(axis=1)), n_clusters=2, views="all", transform="counter-difference"
    )
    assert re.search(r"The 1-hour increase in load [^.]*peaks at 07:00", told(result))


def test_series_without_dates_have_cycles_in_steps(cluster, tmp_path):
    values = noise()
    values[:12] += 1.5 * np.sin(np.arange(len(TIMES)) * 2 * np.pi / 37 + 6 * noise(12, 1))
    result = cluster(values[..., None], n_clusters=2, views="all")
    assert figure(r"epeats about every (\d+) steps", told(result)) == pytest.approx(37, abs=1)
    assert "example_day" not in result
    qs.write_report(result, tmp_path / "report.html")
    assert "about every" in (tmp_path / "report.html").read_text(encoding="utf-8")


@may_find_no_structure
@may_warn("Placed")
def test_a_cluster_whose_members_all_lack_a_variable_is_measured(cluster, tmp_path):
    """Their readings are not kept during the fit, so they are read again."""
    values = 10 + np.stack([noise(40, 200), noise(40, 200, seed=1)], axis=-1)
    values[:20, :, 0] *= np.linspace(3, 3.3, 20)[:, None]
    values[:18, :, 1] = np.nan
    result = cluster(values, n_clusters=2, views="level", block_size=7)
    means = result.example_trait.sel(cluster=result.label.values[0], trait="mean").dropna(
        "example", how="all"
    )
    assert means.count("example").values.tolist() == [8, 2]
    assert means[:, 0].min() > 29
    assert figure(r"averages ([\d.]+)", told(result)) == pytest.approx(31.5, abs=1.5)


@may_find_no_structure
def test_names_follow_clusters_that_are_renumbered(cluster, tmp_path):
    values = (10 + noise(30, 100)) * np.repeat([1, 5], 15)[:, None]
    series = labelled(values, TIMES[:100]).assign_coords(series=np.arange(30))
    runs = [cluster(part, n_clusters=2, views="all", output=tmp_path) for part in (series[:25], series[5:])]
    assert runs[1].cluster_size.values.tolist() == [10, 15]
    for result in runs:
        assert cluster_names(result)[result.label.sel(series=20).item()].startswith("High level")


@pytest.mark.parametrize(("freq", "length"), [("MS", 60), ("B", 300), ("6h", 40), ("s", 20)])
@may_find_no_structure
@may_warn("always 0")
def test_odd_records_and_lone_members_are_explained(cluster, freq, length):
    values = np.stack([noise(12, length), noise(12, length, seed=1)], axis=-1)
    values[:6, :, 0] += 20
    values[0, :, 1] = 0
    coords = {"time": pd.date_range("2020", periods=length, freq=freq)}
    series = xr.DataArray(values, coords, ("series", "time", "variable"))
    result = cluster(series, n_clusters=7, views="all", keep_zero_variables=True)
    assert not re.search(r"\b(nan|inf)\b", " ".join(qs.explain(result, n=20).sentence.values.ravel()))
    assert (
        result.example_trait.sel(trait="mean").count(["example", "variable"]) == 2 * result.cluster_size
    ).all()


def two_levels(unit):
    values = noise(length=400) + np.repeat([10, 30], 12)[:, None]
    return labelled(values, TIMES[:400]).assign_attrs(units=unit)


@pytest.mark.parametrize(
    ("unit", "shown"), [("degC", "10 °C"), ("%", "10%"), ("m s-1", "10 m/s"), ("1", "10")]
)
def test_figures_have_the_declared_unit(cluster, unit, shown):
    result = cluster(two_levels(unit), n_clusters=2, views="level")
    assert f"it averages {shown}, against 30 in" in told(result)


def test_a_name_may_give_the_unit(cluster):
    result = cluster(two_levels("").assign_coords(variable=["load (kW)"]), n_clusters=2, views="level")
    assert "it averages 10 kW," in told(result)


@may_find_no_structure
def test_series_in_another_unit_are_not_placed_in_silence(cluster):
    result = cluster(two_levels("kW"), n_clusters=2, views="level")
    with pytest.warns(qs.QcdstreamWarning, match="fitted to 'load' in 'kW', and these series have it in 'W'"):
        qs.assign(result, two_levels("W"))
    assert (qs.assign(result, two_levels("kilowatts")).label == result.label).all()
    unitless = cluster(two_levels("kW"), n_clusters=2)
    assert (qs.assign(unitless, two_levels("W")).label == unitless.label).all()
