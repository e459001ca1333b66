"""An invented network of hourly air quality sensors, with the flaws of a real one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.settings.simulation import SimulationOptions
from qcdstream.simulation.planted import DIFFERENCES, Noise
from qcdstream.simulation.processes import BURN_IN, draw_shocks, varma

TYPICAL_LEVEL = {"NO2": 25.0, "O3": 50.0, "PM10": 20.0}  # µg/m³
DEFAULT_LENGTH = 60 * 24
SPELL = 10 * 24  # how long an in-between sensor follows one kind before it turns to the other
PLUME_RATE = 0.03


@dataclass(frozen=True)
class Kind:
    """How the log concentrations at one kind of station move. Triples follow `TYPICAL_LEVEL`."""

    name: str
    place: tuple[float, float]
    carry_over: list[list[float]]
    cycle: tuple[float, float, float]
    peak_hours: tuple[int, ...]
    plume: tuple[float, float, float]  # rare joint jumps, which tie the variables together in one tail


KINDS = (
    Kind(
        "traffic",
        place=(42.88, -8.54),
        carry_over=[[0.6, 0.0, 0.0], [-0.3, 0.5, 0.0], [0.3, 0.0, 0.4]],
        cycle=(1.2, -0.6, 0.7),
        peak_hours=(8, 19),
        plume=(0.0, 0.0, 0.0),
    ),
    Kind(
        "industrial",
        place=(42.98, -8.36),
        carry_over=[[0.6, 0.0, 0.15], [0.0, 0.6, -0.2], [0.0, 0.0, 0.6]],
        cycle=(0.2, 0.2, 1.8),
        peak_hours=(3,),
        plume=(4.0, -2.0, 5.0),
    ),
    Kind(
        "rural",
        place=(42.76, -8.30),
        carry_over=[[0.6, 0.0, 0.0], [0.0, 0.7, 0.0], [0.0, 0.1, 0.7]],
        cycle=(-0.7, 1.6, 0.0),
        peak_hours=(15,),
        plume=(0.0, 0.0, 0.0),
    ),
)


def sensor_network(options: SimulationOptions, rng: np.random.Generator) -> xr.DataArray:
    """The sensors of each kind in turn, then a tenth as many that lie between two kinds."""
    length = options.length or DEFAULT_LENGTH
    pure = np.repeat(np.arange(len(KINDS)), options.n_per_cluster)
    mixed = np.arange(round(len(pure) / 10)) % len(KINDS)
    first, second = np.concatenate([pure, mixed]), np.concatenate([pure, (mixed + 1) % len(KINDS)])
    between = first != second

    values = np.empty((len(first), length, len(TYPICAL_LEVEL)))
    second_spell = np.arange(length) // min(SPELL, length // 2) % 2 == 1
    for number, kind in enumerate(KINDS):
        rows = np.flatnonzero(first == number)
        values[rows] = _standard_series(kind, len(rows), length, options.innovations, rng)
    for number, kind in enumerate(KINDS):
        rows = np.flatnonzero(between & (second == number))
        other = _standard_series(kind, len(rows), length, options.innovations, rng)
        values[np.ix_(rows, second_spell)] = other[:, second_spell]

    values *= 0.45
    np.exp(values, out=values)
    _scale_to_units(values, 0.25, rng)
    _cut_gaps(values, np.flatnonzero(~between), rng)

    places = np.array([kind.place for kind in KINDS])
    names = np.array([kind.name for kind in KINDS], dtype=object)
    return _labelled(
        values,
        truth=np.where(between, -1, first),
        kind=np.where(between, names[first] + "-" + names[second], names[first]),
        places=(places[first] + places[second]) / 2 + rng.normal(0, 0.04, (len(values), 2)),
    )


def planted_network(options: SimulationOptions, rng: np.random.Generator) -> xr.DataArray:
    """The sensors of each of three kinds in turn, which differ in the view `options.planted`."""
    assert options.planted
    difference = DIFFERENCES[options.planted]
    truth = np.repeat(np.arange(len(difference.kinds)), options.n_per_cluster)
    noise = Noise(len(truth), options.length or DEFAULT_LENGTH, options.innovations, rng)
    values = difference.process(truth, noise)
    _scale_to_units(values, difference.level_spread, rng)
    _cut_gaps(values, np.arange(len(truth)), rng)
    places = np.array([kind.place for kind in KINDS])[truth] + rng.normal(0, 0.04, (len(truth), 2))
    return _labelled(values, truth, np.array(difference.kinds, dtype=object)[truth], places)


def _scale_to_units(values: np.ndarray, spread: float, rng: np.random.Generator) -> None:
    """Give each sensor a level of its own for each variable. `spread` is the deviation of its logarithm."""
    values *= rng.lognormal(
        np.log(list(TYPICAL_LEVEL.values())), spread, (len(values), 1, len(TYPICAL_LEVEL))
    )


def _labelled(values: np.ndarray, truth: np.ndarray, kind: np.ndarray, places: np.ndarray) -> xr.DataArray:
    lat, lon = places.round(4).T
    return xr.DataArray(
        values,
        dims=("series", "time", "variable"),
        coords={
            "time": pd.date_range("2024-01-01", periods=values.shape[1], freq="h"),
            "variable": np.array(list(TYPICAL_LEVEL), dtype=object),
            "truth": ("series", truth),
            "kind": ("series", kind),
            "lat": ("series", lat),
            "lon": ("series", lon),
        },
    )


def _standard_series(
    kind: Kind, n_series: int, length: int, innovations: str, rng: np.random.Generator
) -> np.ndarray:
    """Log concentrations with mean 0 and variance 1, so that spells of two kinds join without a step."""
    shocks = draw_shocks(rng, (n_series, length, len(TYPICAL_LEVEL)), innovations)
    shocks[rng.random(shocks.shape[:2], dtype=np.float32) < PLUME_RATE] += kind.plume
    values = varma(shocks, ar=kind.carry_over)[:, BURN_IN:]

    from_peaks = np.subtract.outer(np.arange(length), kind.peak_hours) * (2 * np.pi / 24)
    profile = np.exp(2 * np.cos(from_peaks)).sum(axis=1)
    strength = rng.uniform(0.8, 1.2, (n_series, 1, 1))
    values += strength * np.outer(profile / profile.std(), kind.cycle)

    # einsum, because reducing the middle axis of this shape is several times slower with mean and std.
    values -= np.einsum("itv->iv", values)[:, None] / length
    values /= np.sqrt(np.einsum("itv,itv->iv", values, values)[:, None] / length)
    return values


def _cut_gaps(values: np.ndarray, may_fail: np.ndarray, rng: np.random.Generator) -> None:
    """Drop single readings, give half of the sensors an outage, and let one in 25 fail for good."""
    n_series, length, _ = values.shape
    values[rng.random(values.shape, dtype=np.float32) < 0.02] = np.nan
    for row in rng.choice(n_series, n_series // 2, replace=False):
        start = rng.integers(length)
        values[row, start : start + int(length * rng.uniform(0.01, 0.15))] = np.nan
    for row in rng.choice(may_fail, n_series // 25, replace=False):
        values[row, int(length * rng.uniform(0.1, 0.3)) :] = np.nan
