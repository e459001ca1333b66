"""The whole `qcdstream discover` process: beside reading its input, with stability, and with more series or variables.

Needs about 30 GB of disk. `--data FOLDER` keeps the stores for the next run.
"""

import argparse
import compileall
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

from distributed import LocalCluster
from harness import (
    COMMAND,
    READ_AND_SUM,
    compare,
    in_turns,
    job_process,
    network_store,
    process,
    short_store,
    simulated_store,
)

import qcdstream as qs

discover = partial(job_process, "discover")


def _beside_reading(name: str, store: Path, target: str, repeats: int) -> None:
    rivals = {
        "read and sum": partial(process, sys.executable, "-c", READ_AND_SUM, store),
        name: partial(discover, store),
        "with stability": partial(discover, store, "--stability"),
    }
    costs = in_turns(rivals, repeats)
    compare(costs, name, "read and sum", target)
    compare(costs, "with stability", name, "at most 2")


def _hourly_store(data: Path) -> Path:
    return simulated_store(data / "hourly.zarr", 1, (20_000, 8760), (250, -1))


def _weather_store(data: Path) -> Path:
    return network_store(data / "weather.zarr", (567, 8760, 17), 50)


def hourly(data: Path, repeats: int) -> None:
    _beside_reading("20,000 × 8,760 × 3", _hourly_store(data), "at most 3, and 1 GiB", repeats)


def weather(data: Path, repeats: int) -> None:
    _beside_reading("567 × 8,760 × 17", _weather_store(data), "at most 4, and 1 GiB", repeats)


def report(data: Path, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        process(COMMAND, "discover", _weather_store(data), "-o", out := Path(folder, "out"))
        rivals = {
            "the report": partial(process, COMMAND, "report", out, "-o", Path(folder, "report.html")),
            "the job": partial(discover, _weather_store(data)),
        }
        compare(in_turns(rivals, repeats), *rivals, "at most 0.15")


def tags(data: Path, repeats: int) -> None:
    stores = {
        f"300 × 2,016 × {n}": network_store(data / f"tags{n}.zarr", (300, 2016, n), 20) for n in (200, 20)
    }
    costs = in_turns({name: partial(discover, store) for name, store in stores.items()}, repeats)
    compare(costs, *stores, "at most 10, in time and memory")


def million(data: Path, repeats: int) -> None:
    stores = {f"{n:,} × 128 × 1": short_store(data / f"short{n}.zarr", n, 128) for n in (10**6, 10**5)}
    costs = in_turns({name: partial(discover, store) for name, store in stores.items()}, repeats)
    compare(costs, *stores, "at most 10")


def known(data: Path, repeats: int) -> None:
    """`refine` on 100,000 series, with the names of those from `to_label`, and with those of all."""
    with tempfile.TemporaryDirectory() as folder:
        process(
            COMMAND,
            "discover",
            short_store(data / "short100000.zarr", 10**5, 128),
            "-o",
            out := Path(folder, "out"),
        )
        result = qs.open_result(out)
        for named in (result.qcd.to_label(20), result):
            named["label"].to_series().to_csv(names := Path(folder, "names.csv"), header=["name"])
            print(
                f"refine with {named.sizes['series']:,} known ({job_process('refine', out, '--known', names)})"
            )


def ten_million(data: Path, repeats: int) -> None:
    """Once, as it is the memory that counts."""
    store = short_store(data / "ten_million.zarr", 10**7, 128)
    print(f"10,000,000 × 128 × 1 ({discover(store)})   [at most 2 GiB]", flush=True)


def on_a_cluster(data: Path, repeats: int) -> None:
    """The cluster is up, and has run one job."""
    with patch.dict(os.environ):  # dask leaves its workers' settings there, and they would slow the rival
        workers = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with workers:
        rivals = {
            "two workers": partial(discover, _hourly_store(data), "--scheduler", workers.scheduler_address),
            "threads": partial(discover, _hourly_store(data)),
        }
        discover(_weather_store(data), "--scheduler", workers.scheduler_address)
        compare(in_turns(rivals, repeats), *rivals, "at most 1.3")


if __name__ == "__main__":
    cases = {
        case.__name__: case
        for case in (hourly, weather, report, tags, million, known, ten_million, on_a_cluster)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    compileall.compile_dir(Path(qs.__file__).parent, quiet=1)  # as installing does
    process(COMMAND, "compile")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.cases:
            cases[name](arguments.data or Path(folder), arguments.repeats)
