"""`discover` on simulated networks of meters: the F1 of the worst-found kind, with the count given and with auto."""

from collections.abc import Callable, Iterator

import pandas as pd
import xarray as xr

import qcdstream as qs
from pipelines.studies.common import Row, command_line, repeat, save
from tests.networks import meters, with_broken, with_own_periods, worst_f1


def _scenario(number: int, sizes: tuple[int, ...], seed: int) -> xr.DataArray:
    series = qs.simulate(str(number), n_per_cluster=sizes[0], seed=seed)
    return series[[kind * sizes[0] + row for kind, size in enumerate(sizes) for row in range(size)]]


NETWORKS: dict[str, Callable[[int], xr.DataArray]] = {
    "90% and 10%": lambda seed: meters([450, 50], seed=seed),
    "85%, 10%, 4% and 1%": lambda seed: meters([850, 100, 40, 10], seed=seed),
    "32 kinds": lambda seed: meters([25] * 32, seed=seed),
    "100 kinds": lambda seed: meters([30] * 100, seed=seed),
    "40 among 100,000": lambda seed: meters([80_000, 15_000, 4560, 400, 40], days=14, seed=seed),
    "each in its own months": lambda seed: with_own_periods(
        meters([100] * 3, days=364, season=0.5, seed=seed), 1
    ),
    "40% in their own months": lambda seed: with_own_periods(
        meters([200, 70, 30], days=364, season=0.5, seed=seed), 0.4
    ),
    "8 broken sensors": lambda seed: with_broken(meters([200, 60, 30], seed=seed), 8),
    **{f"Scenario {n}: 150, 30, 12": lambda seed, n=n: _scenario(n, (150, 30, 12), seed) for n in (1, 2, 3)},
    **{f"Scenario {n}: 5 each": lambda seed, n=n: _scenario(n, (5, 5, 5), seed) for n in (1, 2, 3)},
}


def trial(network: str, seed: int) -> Iterator[Row]:
    series = NETWORKS[network](seed)
    auto, n_kinds = qs.discover(series), int(series["truth"].max()) + 1
    given = auto if auto.attrs["n_clusters"] == n_kinds else qs.refine(auto, n_clusters=n_kinds)
    yield {
        "kinds": n_kinds,
        "given": worst_f1(given),
        "auto": worst_f1(auto),
        "chosen": auto.attrs["n_clusters"],
    }


def study(trials: int, names: tuple[str, ...] = tuple(NETWORKS)) -> pd.DataFrame:
    return repeat(trial, [{"network": name} for name in names], trials)


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=2)
    save(study(arguments.trials), arguments.output, "networks")
