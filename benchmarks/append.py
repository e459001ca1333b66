"""Append one day to a store of 90 days, beside a fresh ingest of the whole lake.

    python benchmarks/append.py [--sensors 8000] [--days 90] [--repeats 3]

Times are CPU seconds within one process, so they leave out the imports.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

import qcdstream as qs

VARIABLES = ("temperature", "humidity", "pressure")
ROLES = {"series": "sensor", "time": "time"}


def build_lake(folder: Path, n_sensors: int, n_days: int) -> list[Path]:
    """A file of hourly readings a day."""
    random = np.random.default_rng(0)
    sensors = pa.array([f"sensor-{number:05}" for number in range(n_sensors)]).take(
        np.tile(np.arange(n_sensors), 24)
    )
    clock = np.repeat(np.arange(24) * np.timedelta64(3_600_000_000, "us"), n_sensors)
    files = []
    for day in np.datetime64("2024-01-01") + np.arange(n_days):
        values = {name: random.standard_normal(len(clock), np.float32) for name in VARIABLES}
        files.append(folder / f"{day}.parquet")
        pyarrow.parquet.write_table(pa.table({"sensor": sensors, "time": day + clock, **values}), files[-1])
    return files


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def ingest_cost(source: object, store: Path, *, append: bool) -> tuple[float, int]:
    """CPU seconds, and the bytes of the files that it wrote."""
    started = time.time()
    seconds = cpu_seconds(lambda: qs.ingest(source, store, append=append, **ROLES))
    files = [path.stat() for path in store.rglob("*") if path.is_file()]
    return seconds, sum(file.st_size for file in files if file.st_mtime >= started)


def append_one_day(n_sensors: int, n_days: int, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = build_lake(Path(folder), n_sensors, n_days + 1 + repeats)
        grown, fresh = Path(folder, "grown.zarr"), Path(folder, "fresh.zarr")
        qs.ingest(files[:n_days], grown, **ROLES)
        first, *later = (ingest_cost(file, grown, append=True) for file in files[n_days:])
        costs = {
            "fresh ingest": ingest_cost(files, fresh, append=False),
            "first append, which cuts the store along time": first,
            "append": tuple(map(statistics.median, zip(*later, strict=True))),
            "the same append again": ingest_cost(files[-1], grown, append=True),
        }
        for name, (seconds, written) in costs.items():
            ratio = seconds / costs["fresh ingest"][0]
            print(f"{name}: {seconds:.2f} s, {ratio:.2f} of fresh, {written / 2**20:.1f} MiB written")
        stores = [qs.open_series(store) for store in (grown, fresh)]
        tiled, whole = (
            statistics.median(cpu_seconds(store.data.max().compute) for _ in range(repeats))
            for store in stores
        )
        print(
            f"reading the appended store ({tiled:.2f} s) / the fresh one ({whole:.2f} s) = {tiled / whole:.2f}"
        )
        if not stores[0].equals(stores[1]):
            raise SystemExit("The appended store differs from the fresh one.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sensors", type=int, default=8000)
    parser.add_argument("--days", type=int, default=90)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    append_one_day(arguments.sensors, arguments.days, arguments.repeats)


if __name__ == "__main__":
    main()
