"""The whole `qcdstream cluster` process: beside reading its input, with gaps, with a search, and at a million series.

Needs about 20 GB of disk. `--data FOLDER` keeps the stores for the next run.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

from distributed import LocalCluster
from harness import READ_AND_SUM, cluster_process, compare, in_turns, process, short_store, simulated_store

THREE = ("--n-clusters", 3)


def hourly(data: Path, repeats: int) -> None:
    whole = simulated_store(data / "hourly.zarr", 1, (20_000, 8760), (250, -1))
    gappy = simulated_store(data / "gappy.zarr", 1, (20_000, 8760), (250, -1), gaps=0.1)
    rivals = {
        "read and sum": partial(process, sys.executable, "-c", READ_AND_SUM, whole),
        "20,000 × 8,760 × 3": partial(cluster_process, whole, *THREE),
        "all views": partial(cluster_process, whole, *THREE, "--views", "all"),
        "10% gaps": partial(cluster_process, gappy, *THREE),
        "C searched": partial(cluster_process, whole),
        "C and m searched": partial(cluster_process, whole, "--fuzziness", "auto"),
    }
    costs = in_turns(rivals, repeats)
    compare(costs, "20,000 × 8,760 × 3", "read and sum", "at most 1.7, and 1 GiB")
    compare(costs, "all views", "read and sum", "at most 5, and 1.5 GiB")
    compare(costs, "10% gaps", "20,000 × 8,760 × 3", "at most 1.6")
    compare(costs, "C searched", "20,000 × 8,760 × 3", "at most 1.5")
    compare(costs, "C and m searched", "20,000 × 8,760 × 3", "at most 1.5")


def every_lag(data: Path, repeats: int) -> None:
    """Daily cycles give every lag a weight, where the scenario of `hourly` needs only a few."""
    store = simulated_store(data / "sensors.zarr", "sensors", (20_000, 8760), (250, -1))
    rivals = {
        "20,000 sensors with daily cycles": partial(cluster_process, store, *THREE),
        "the same by all views": partial(cluster_process, store, *THREE, "--views", "all"),
        "read and sum": partial(process, sys.executable, "-c", READ_AND_SUM, store),
    }
    costs = in_turns(rivals, repeats)
    compare(costs, "20,000 sensors with daily cycles", "read and sum", "at most 2.5, and 1 GiB")
    compare(costs, "the same by all views", "read and sum", "at most 5, and 1.5 GiB")


def million(data: Path, repeats: int) -> None:
    stores = {
        f"{n:,} × 256 × 2": simulated_store(data / f"{n}.zarr", 2, (n, 256), (10_000, -1))
        for n in (10**6, 10**5)
    }
    costs = in_turns(
        {name: partial(cluster_process, store, *THREE) for name, store in stores.items()}, repeats
    )
    compare(costs, *stores, "at most 12, and 2 GiB")


def ten_million(data: Path, repeats: int) -> None:
    """Once, as it is the memory that counts."""
    store = short_store(data / "ten_million.zarr", 10**7, 128)
    print(f"10,000,000 × 128 × 1 ({cluster_process(store, *THREE)})   [at most 2 GiB]", flush=True)


def on_a_cluster(data: Path, repeats: int) -> None:
    """The cluster is up, and has run one job."""
    store = simulated_store(data / "hourly.zarr", 1, (20_000, 8760), (250, -1))
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with patch.dict(os.environ):  # dask leaves its workers' settings there, and they would slow the rival
        workers = LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
    with workers:
        rivals = {
            "two workers": partial(cluster_process, store, *THREE, "--scheduler", workers.scheduler_address),
            "threads": partial(cluster_process, store, *THREE),
        }
        rivals["two workers"]()
        compare(in_turns(rivals, repeats), *rivals, "at most 1.3")


def paper(data: Path, repeats: int) -> None:
    store = simulated_store(data / "paper.zarr", 1, (1000, 8760), (250, -1))
    rivals = {
        "paper method, 1,000 × 8,760 × 3": partial(cluster_process, store, *THREE, "--method", "paper"),
        "default method": partial(cluster_process, store, *THREE),
    }
    compare(in_turns(rivals, repeats), *rivals, "at most 2 GiB")


def by_time(data: Path, repeats: int) -> None:
    stores = {
        "5,000 × 8,760 × 3 chunked by day": simulated_store(data / "daily.zarr", 1, (5000, 8760), (-1, 24)),
        "chunked by series": simulated_store(data / "5000.zarr", 1, (5000, 8760), (250, -1)),
    }
    costs = in_turns(
        {name: partial(cluster_process, store, *THREE) for name, store in stores.items()}, repeats
    )
    compare(costs, *stores, "at most 1 GiB")


if __name__ == "__main__":
    cases = {
        case.__name__: case
        for case in (hourly, every_lag, on_a_cluster, million, ten_million, paper, by_time)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cluster_process(
            simulated_store(Path(folder, "warm.zarr"), 1, (250, 256), (250, -1))
        )  # compiles the kernels
        for name in arguments.cases:
            cases[name](arguments.data or Path(folder), arguments.repeats)
