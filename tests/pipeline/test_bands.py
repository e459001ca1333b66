"""Confidence bands hold the known spectra of simulated processes as often as they claim."""

from functools import cache
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri

import qcdstream as qs
from pipelines.studies import bands as study

SAME = {"variable": "x1", "variable2": "x1"}


def white(n_series=2, length=200):
    return study.draw("white", n_series, length, seed=0)


@cache
def truth(process, length):
    return study.true_spectrum(process, length)


def test_the_true_spectrum_of_white_noise_is_flat_and_that_of_a_var_matches_a_long_run():
    assert truth("white", 64)[:, 0, 1] == pytest.approx((0.1 - 0.1 * 0.5) / (2 * np.pi))
    assert truth("white", 64)[:, 0, 2] == pytest.approx(0, abs=1e-12)
    assert study.fourier_sum(study.long_run_covariances("var"), 64) == pytest.approx(
        truth("var", 64), abs=2e-3
    )


@pytest.mark.parametrize("of", ["spectrum", "coherency"])
@pytest.mark.parametrize(
    ("process", "kernel", "bandwidth", "gaps"),
    [
        ("white", "uniform", 0.1, "none"),
        ("white", "uniform", 0.4, "none"),  # wide enough for the estimated quantiles to matter
        ("var", "epanechnikov", 0.1, "none"),
        ("var", "uniform", 0.06, "scattered"),
        ("bilinear", "epanechnikov", 0.1, "outage"),
    ],
)
def test_a_90_percent_band_covers_85_to_95_percent(process, kernel, bandwidth, gaps, of):
    series = study.draw(process, 40, 400, seed=0, gaps=gaps)
    rates = study.coverage(series, truth(process, 400), of=of, kernel=kernel, bandwidth=bandwidth)
    assert len(rates) == (5 if of == "spectrum" else 4)
    assert all(0.85 <= rate <= 0.95 for rate in rates.values()), rates


def test_ties_at_the_quantile_leave_the_coverage():
    series = white(60, 400).clip(min=ndtri(0.7))  # dry 70% of the time
    bands = qs.confidence_bands(series, levels=[0.5], bandwidth=0.3).sel(SAME).sel(part="real").compute()
    true = 0.7 * 0.3 / (2 * np.pi)
    assert 0.85 <= ((bands.lower <= true) & (true <= bands.upper)).mean() <= 0.95


@pytest.mark.parametrize("of", ["spectrum", "coherency"])
@pytest.mark.parametrize("length", [17, 200])
def test_the_estimate_is_that_of_the_plain_call_and_lies_in_its_band(of, length):
    series = study.draw("var", 3, length, seed=0)
    series[0, 50:70, 0] = series[2] = np.nan
    options = {"transform": "difference", "bandwidth": 0.3}
    bands, plain = qs.confidence_bands(series, of=of, **options).compute(), getattr(qs, of)(series, **options)
    assert bands.estimate.dims == (*plain.dims, "part")
    assert bands.attrs["of"] == of
    xr.testing.assert_allclose(bands.estimate.sel(part="real", drop=True), plain.real)
    xr.testing.assert_allclose(bands.estimate.sel(part="imag", drop=True)[:2], plain.imag[:2])
    assert bands.isel(series=2).to_dataarray("bound").isnull().all()
    assert ((bands.lower <= bands.estimate) & (bands.estimate <= bands.upper))[:2].all()


@pytest.mark.parametrize(("length", "real_at"), [(200, [0, 100]), (201, [0])])
def test_imaginary_parts_are_certain_only_at_frequencies_0_and_a_half(length, real_at):
    bands = qs.confidence_bands(white(1, length), levels=[0.5])
    width = (bands.upper - bands.lower).sel(variable="x1", variable2="x2", part="imag").squeeze().values
    assert np.flatnonzero(width < 1e-12).tolist() == real_at


def test_a_higher_confidence_widens_a_band_within_the_range_of_the_value():
    narrow, wide = (
        qs.confidence_bands(white(), of="coherency", confidence=c).compute() for c in (0.5, 0.9999)
    )
    assert (wide.upper - wide.lower).mean() > 4 * (narrow.upper - narrow.lower).mean()
    assert -1 - 1e-9 <= wide.lower.min() < wide.upper.max() <= 1 + 1e-9
    auto = qs.confidence_bands(white(), levels=[0.1], confidence=0.9999).sel(SAME)
    assert auto.lower.sel(part="real").values.min() == pytest.approx(0, abs=1e-12)


def test_bands_are_lazy_and_do_not_depend_on_chunks_or_units():
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        bands = qs.confidence_bands(white(3))
    assert bands.lower.chunks
    xr.testing.assert_allclose(bands, qs.confidence_bands(np.exp(white(3)).chunk(series=1, time=70)))


def test_gaps_that_hide_whole_lags_are_refused_by_name():
    series = white()
    series[1, ::2, 0] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="series s1 are NaN: gaps"):
        bands = qs.confidence_bands(series).compute()
    assert bands.lower.sel(SAME).sel(series="s1").isnull().all()
    assert bands.lower.sel(variable="x2", variable2="x2").notnull().all()
    assert bands.lower.sel(series="s0").notnull().all()


def test_a_variable_that_is_always_zero_has_no_coherency_and_leaves_the_other():
    series = white(1)
    series[..., 0] = 0
    bands = qs.confidence_bands(series, of="coherency").compute()
    assert bands.sel(variable="x1").to_dataarray("bound").isnull().all()
    assert bands.upper.sel(variable="x2", variable2="x2").notnull().all()


def test_a_coordinate_named_like_a_bound_is_kept():
    with pytest.warns(qs.QcdstreamWarning, match="input_lower"):
        bands = qs.confidence_bands(white().assign_coords(lower=("series", [3, 4])))
    assert bands.input_lower.values.tolist() == [3, 4]


@pytest.mark.parametrize("options", [{"confidence": 90}, {"confidence": 0}, {"of": "phase"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(qs.QcdstreamError, match=f"Invalid {next(iter(options))}"):
        qs.confidence_bands(white(), **options)


def test_the_example_of_the_spectra_page_finds_related_frequencies():
    page = (Path(__file__).parents[2] / "docs" / "spectra.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert len(names["related"]) > 0.2 * names["medians"].sizes["frequency"]
