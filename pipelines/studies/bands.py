"""How often the 90% bands of `confidence_bands` hold the known quantile spectra of simulated processes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import ndtri

import qcdstream as qs
from pipelines.studies.common import Row, command_line, save
from qcdstream.simulation import processes

LEVELS = [0.1, 0.5]
CARRY_OVER = {
    "white": np.zeros((2, 2)),
    "var": np.array([[0.4, 0.2], [-0.3, 0.3]]),
    "persistent": np.array([[0.9, 0.0], [0.1, 0.8]]),
}
DESIGNS = [
    dict(zip(("process", "length", "kernel", "bandwidth", "gaps"), design, strict=True))
    for design in [
        ("white", 1000, "uniform", 0.1, "none"),
        ("white", 1000, "uniform", 0.4, "none"),
        ("white", 128, "uniform", 0.1, "none"),
        ("var", 1000, "uniform", 0.1, "none"),
        ("var", 1000, "epanechnikov", 0.1, "none"),
        ("var", 1000, "uniform", 0.1, "scattered"),
        ("var", 1000, "uniform", 0.1, "outage"),
        ("var", 1000, "uniform", 0.1, "nights"),
        ("bilinear", 1000, "uniform", 0.1, "none"),
        ("var", 1000, "uniform", 0.4, "none"),
        ("persistent", 4000, "uniform", 0.1, "none"),
        ("persistent", 4000, "epanechnikov", 0.01, "none"),
    ]
]


def draw(process: str, n_series: int, length: int, seed: int, gaps: str = "none") -> xr.DataArray:
    rng = np.random.default_rng(seed)
    shocks = processes.draw_shocks(rng, (n_series, length, 2), "normal")
    is_linear = process in CARRY_OVER
    values = processes.varma(shocks, ar=CARRY_OVER[process]) if is_linear else processes.bilinear(shocks)
    values = values[:, processes.BURN_IN :]
    if gaps == "scattered":
        values[rng.random(values.shape) < 0.3] = np.nan
    elif gaps == "outage":  # a third of one variable
        values[:, length // 4 : length // 4 + length // 3, 0] = np.nan
    elif gaps == "nights":
        values[:, np.arange(length) % 24 < 8] = np.nan
    ids = [f"s{number}" for number in range(n_series)]
    return xr.DataArray(values, {"series": ids, "variable": ["x1", "x2"]}, ("series", "time", "variable"))


def gaussian_covariances(carry_over: np.ndarray, n_lags: int = 200) -> np.ndarray:
    """(lag, a, b) covariances of the indicators of a VAR(1): P(X ≤ x, Y ≤ y) − P(X ≤ x)·P(Y ≤ y).

    By Plackett's identity that is the bivariate normal density at (x, y), integrated over the correlation from 0.
    """
    variance = solve_discrete_lyapunov(carry_over, np.eye(2))
    lagged = np.array([np.linalg.matrix_power(carry_over, lag) @ variance for lag in range(n_lags)])
    correlation = lagged / np.sqrt(np.outer(np.diag(variance), np.diag(variance)))
    end = np.arcsin(correlation.clip(-1, 1)).repeat(len(LEVELS), axis=1).repeat(len(LEVELS), axis=2)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    angle = end[..., None] * (nodes + 1) / 2
    y = np.tile(ndtri(LEVELS), 2)[:, None]
    x = y[:, None]
    density = np.exp(-(x**2 - 2 * x * y * np.sin(angle) + y**2) / (2 * np.cos(angle) ** 2)) / (2 * np.pi)
    return density @ weights * end / 2


def long_run_covariances(process: str, length: int = 2_000_000, n_lags: int = 16) -> np.ndarray:
    values = draw(process, 1, length, seed=2**31).values[0].T
    rows = np.array([column <= limit for column in values for limit in np.quantile(column, LEVELS)], float)
    rows -= rows.mean(axis=1, keepdims=True)
    return np.array([rows[:, lag:] @ rows[:, : length - lag].T / length for lag in range(n_lags)])


def fourier_sum(covariances: np.ndarray, length: int) -> np.ndarray:
    """The (frequency, a, b) spectrum, given Cov(a(t + h), b(t)) for h from 0."""
    turns = np.outer(np.arange(length // 2 + 1) / length, np.arange(len(covariances)))
    ahead = np.tensordot(np.exp(-2j * np.pi * turns), covariances, 1)
    return (ahead + ahead.conj().swapaxes(1, 2) - covariances[0]) / (2 * np.pi)


def true_spectrum(process: str, length: int) -> np.ndarray:
    if process in CARRY_OVER:
        return fourier_sum(gaussian_covariances(CARRY_OVER[process]), length)
    return fourier_sum(long_run_covariances(process), length)


def coverage(series: xr.DataArray, truth: np.ndarray, of: str, **options: Any) -> dict[str, float]:
    """The share of bands that hold the truth, for each kind of entry. Those known to be 0 or 1 do not count."""
    if of == "coherency":
        root = np.sqrt(np.einsum("kaa->ka", truth).real)
        truth = truth / (root[:, :, None] * root[:, None])
    parts = np.stack([truth.real, truth.imag], axis=-1)
    bands = qs.confidence_bands(series, of=of, levels=LEVELS, **options).compute()
    lower, upper = (bands[name].values.reshape(-1, *parts.shape) for name in ("lower", "upper"))
    held = ((lower <= parts) & (parts <= upper)).mean(axis=0)
    a, b = np.triu_indices(truth.shape[1], k=1)
    real, imag = held[:, a, b, 0], held[1:-1, a, b, 1]
    # Where the kernel reaches past 0 or ½ it counts some frequencies twice.
    reach = int(options["bandwidth"] * series.sizes["time"] / 2)
    rates = {
        "real": real,
        "imag": imag,
        "real_ends": np.concatenate([real[:reach], real[-reach:]]),
        "imag_ends": np.concatenate([imag[:reach], imag[-reach:]]),
    }
    if of == "spectrum":
        rates["auto"] = np.einsum("kaa->ka", held[..., 0])
    return {name: float(rate.mean()) for name, rate in rates.items()}


def study(trials: int, designs: Sequence[Row] = DESIGNS) -> pd.DataFrame:
    rows = []
    for design in designs:
        series = draw(design["process"], trials, design["length"], seed=1, gaps=design["gaps"])
        truth = true_spectrum(design["process"], design["length"])
        for of in ("spectrum", "coherency"):
            rates = coverage(series, truth, of, kernel=design["kernel"], bandwidth=design["bandwidth"])
            rows.append(design | {"of": of} | rates)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=200)
    save(study(arguments.trials), arguments.output, "bands")
