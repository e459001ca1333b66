"""The toy example and the six scenarios of López-Oriona, Vilar and D'Urso."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.simulation import SimulationOptions
from qcdstream.simulation import processes
from qcdstream.simulation.processes import BURN_IN, correlated_garch, draw_shocks, varma

Process = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Scenario:
    length: int
    n_variables: int
    clusters: list[Process]
    switching: Process | None = None


def _garch(early: float, late: float) -> Process:
    return partial(correlated_garch, early=early, late=late)


_AR_1A = np.array([[0.4, -0.3, 0.9], [0.4, 0.3, -0.1], [0.5, 0.3, -0.2]])
_ARMA_1C = np.array([[0.6, 0.5, 0.0], [-0.4, 0.5, 0.3], [0.0, -0.5, 0.7]])
_AR_4 = np.array([[0.0, 0.2], [0.2, 0.2]])
# The paper's results come from subtracting these two moving averages, though it prints them as added.
_MA_1B = -np.array([[0.3, -0.7, -0.9], [0.2, 0.3, 0.1], [0.2, 0.1, -0.3]])
_MA_4 = -np.array([[-0.4, -0.4], [-0.4, -0.2]])

SCENARIOS = {
    "toy": Scenario(500, 2, [partial(varma, ar=0.2), partial(varma, ar=-0.2), processes.white_noise]),
    "1": Scenario(
        200,
        3,
        [partial(varma, ar=_AR_1A), partial(varma, ma=_MA_1B), partial(varma, ar=_ARMA_1C, ma=_ARMA_1C)],
    ),
    "2": Scenario(500, 2, [processes.nonlinear_ar, processes.threshold_ar, processes.bilinear]),
    "3": Scenario(2000, 2, [_garch(0.9, -0.7), _garch(0.5, 0.5), _garch(0.9, -0.2)]),
    "4": Scenario(
        600, 2, [partial(varma, ar=_AR_4), partial(varma, ma=_MA_4)], partial(varma, ar=_AR_4, ma=_MA_4)
    ),
    "5": Scenario(
        900,
        2,
        [partial(processes.nonlinear_ma, sign=1), partial(processes.nonlinear_ma, sign=-1)],
        processes.white_noise,
    ),
    "6": Scenario(1500, 2, [_garch(0.9, -0.3), _garch(-0.9, 0.3)], _garch(0.0, 0.0)),
}


def paper_scenario(options: SimulationOptions, rng: np.random.Generator) -> xr.DataArray:
    """The series of each cluster in turn, then the switching ones: one for every five of a cluster."""
    scenario = SCENARIOS[options.scenario]
    length = options.length or scenario.length
    groups = [(truth, process, options.n_per_cluster) for truth, process in enumerate(scenario.clusters)]
    if scenario.switching:
        groups.append((-1, scenario.switching, max(1, options.n_per_cluster // 5)))

    values = np.concatenate(
        [
            process(draw_shocks(rng, (size, length, scenario.n_variables), options.innovations))[:, BURN_IN:]
            for _, process, size in groups
        ]
    )
    if not np.isfinite(values).all():
        raise InputError(
            f"Scenario {options.scenario} is explosive with {options.innovations} innovations, and overflows "
            f"within {length} steps. Use a smaller length, or normal innovations."
        )
    return xr.DataArray(
        values,
        dims=("series", "time", "variable"),
        coords={
            "time": np.arange(length),
            "variable": np.array([f"x{a + 1}" for a in range(scenario.n_variables)], dtype=object),
            "truth": ("series", np.concatenate([np.full(size, truth) for truth, _, size in groups])),
        },
    )
