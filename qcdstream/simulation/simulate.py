"""Collections of series whose true clusters are known: drawing them, breaking some, and saving them."""

from itertools import cycle
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from qcdstream.settings.simulation import PlantedView, ScenarioName, SimulationOptions
from qcdstream.simulation.scenarios import paper_scenario
from qcdstream.simulation.sensors import planted_network, sensor_network
from qcdstream.sources.ingest import ingest
from qcdstream.store.folder import Folder


def simulate(
    scenario: ScenarioName | Literal[1, 2, 3, 4, 5, 6],
    *,
    n_per_cluster: int = 5,
    length: int | None = None,
    innovations: Literal["normal", "t3"] = "normal",
    planted: PlantedView | None = None,
    faulty: float = 0.0,
    seed: int = 0,
) -> xr.DataArray:
    """Draw a collection of series whose true clusters are known.

    Parameters
    ----------
    scenario : {'toy', 1, 2, 3, 4, 5, 6, 'sensors'}
        "toy", or 1 to 3: the paper's collections of three clusters.
        4 to 6: two clusters, and a switching series for every five series of a cluster.
        "sensors": hourly NO2, O3 and PM10 at three kinds of station and a tenth as many in-between ones,
        with gaps and the coordinates `kind`, `lat` and `lon`. One sensor in 25 is too sparse to cluster.
    n_per_cluster : int, default 5
        Series in each cluster.
    length : int, optional
        Time steps. The default is the scenario's largest in the paper, or 60 days for "sensors".
    innovations : {'normal', 't3'}, default 'normal'
        "normal", or "t3" for multivariate t shocks with 3 degrees of freedom.
    planted : {'dynamics', 'changes', 'roughness', 'shape', 'level', 'calendar', 'comovement'}, optional
        For "sensors": make three kinds that differ in what this view compares, and as little as can be in
        anything else. `kind` gives the difference in words, and no sensor is in between.
    faulty : float, default 0
        Share of the series to break, up to 0.5. A `fault` coordinate then reads "stuck", "sawtooth",
        "swapped" or "none". The other series are those that the same seed gives without faults.
    seed : int, default 0
        Seed of the random numbers.

    Returns
    -------
    xarray.DataArray
        Along (series, time, variable). The `truth` coordinate numbers the clusters from 0, and is -1 for a
        series that lies between two of them.

    Examples
    --------
    >>> series = simulate(4, length=200)
    >>> series.shape
    (11, 200, 2)
    >>> series.truth.values.tolist()
    [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, -1]
    """
    options = SimulationOptions.parse(
        {
            "scenario": scenario,
            "n_per_cluster": n_per_cluster,
            "length": length,
            "innovations": innovations,
            "planted": planted,
            "faulty": faulty,
            "seed": seed,
        }
    )
    rng = np.random.default_rng(options.seed)
    network = planted_network if options.planted else sensor_network
    draw = network if options.scenario == "sensors" else paper_scenario
    series = draw(options, rng)
    if options.faulty:
        series = break_series(series, options.faulty, rng)

    digits = len(str(len(series) - 1))
    ids = np.array([f"s{number:0{digits}}" for number in range(len(series))], dtype=object)
    return series.assign_coords(series=ids).rename("value")


def _stick(values: np.ndarray, rng: np.random.Generator) -> None:
    """Repeat one reading through 60% of each third of the series."""
    for third in np.array_split(values, 3):
        duration = int(0.6 * len(third))
        start = rng.integers(len(third) - duration)
        third[start : start + duration] = [rng.choice(column[~np.isnan(column)]) for column in values.T]


def _saw(values: np.ndarray, rng: np.random.Generator) -> None:
    """Ramp from the lowest reading to the highest, over and over."""
    period = rng.integers(8, 41)
    ramp = (np.arange(len(values))[:, None] % period + rng.random(values.shape)) / period
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    values[:] = low + ramp * (high - low)


def _swap(values: np.ndarray, rng: np.random.Generator) -> None:
    """Exchange the first two variables."""
    values[:, [0, 1]] = values[:, [1, 0]]


FAULTS = {"stuck": _stick, "sawtooth": _saw, "swapped": _swap}


def break_series(series: xr.DataArray, share: float, rng: np.random.Generator) -> xr.DataArray:
    """Give `share` of the series, at least one, each fault in turn, and name it in a `fault` coordinate."""
    values = series.values
    # A series that belongs to no cluster, or is mostly gaps, would stand out without any fault.
    coverage = series.notnull().mean("time").min("variable")
    sound = np.flatnonzero((series["truth"] >= 0) & (coverage > 0.5))
    chosen = rng.permutation(sound)[: max(1, round(share * len(values)))]

    fault = np.full(len(values), "none", dtype=object)
    for row, name in zip(chosen, cycle(FAULTS)):
        gaps = np.isnan(values[row])
        FAULTS[name](values[row], rng)
        values[row][gaps] = np.nan
        fault[row] = name
    return series.assign_coords(fault=("series", fault))


def save_series(series: xr.DataArray, output: str) -> None:
    suffix = Path(output).suffix.lower()
    if suffix not in (".nc", ".parquet", ".csv"):
        ingest(series, output)
        return
    dataset = series.to_dataset("variable")
    with Folder.at(output).drafted() as draft:
        if suffix == ".nc":
            dataset.to_netcdf(draft, engine="h5netcdf")
        else:
            table = dataset.to_dataframe().reset_index()
            (table.to_csv if suffix == ".csv" else table.to_parquet)(draft, index=False)
