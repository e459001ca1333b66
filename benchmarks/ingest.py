"""Ingest a Parquet lake partitioned by date, beside only reading it with pyarrow.

    python benchmarks/ingest.py [--rows 100000000] [--scale 10] [--repeats 3]

A lake of ROWS / SCALE rows is timed first. Every run is a process of its own. Times leave out the imports;
memory is the peak of the whole process.
"""

import argparse
import json
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

SENSORS = 10_000
READINGS_A_DAY = 96
VARIABLES = ("temperature", "humidity", "pressure")
TARGET_RATIO = 4
TARGET_GIB = 2


def build_lake(folder: Path, days: int) -> None:
    """A file a day, in the order in which readings arrive: by time, then by sensor."""
    random = np.random.default_rng(0)
    names = pa.array([f"sensor-{number:05}" for number in range(SENSORS)])
    sensors = names.take(np.tile(np.arange(SENSORS), READINGS_A_DAY))
    clock = np.repeat(
        np.arange(READINGS_A_DAY) * np.timedelta64(86_400_000_000 // READINGS_A_DAY, "us"), SENSORS
    )
    for day in np.datetime64("2024-01-01") + np.arange(days):
        values = {name: random.standard_normal(len(clock), np.float32) for name in VARIABLES}
        (partition := folder / f"date={day}").mkdir(parents=True)
        table = pa.table({"sensor": sensors, "time": day + clock, **values})
        pyarrow.parquet.write_table(table, partition / "part-0.parquet")


def read(lake: str) -> float:
    start = time.perf_counter()
    for _ in pyarrow.dataset.dataset(lake, partitioning="hive").to_batches():
        pass
    return time.perf_counter() - start


def ingest(lake: str) -> float:
    import zarr  # noqa: F401

    import qcdstream.sources.tables.assemble  # noqa: F401
    from qcdstream.sources.ingest import ingest

    store = f"{lake}.zarr"
    start = time.perf_counter()
    ingest(lake, store, series="sensor", time="time")
    seconds = time.perf_counter() - start
    shutil.rmtree(store)
    return seconds


def measure(job: str, lake: Path) -> tuple[float, float]:
    """Seconds, and peak memory in GiB."""
    command = [sys.executable, __file__, "--job", job, "--lake", str(lake)]
    seconds, peak = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return seconds, peak


def compare(lake: Path, days: int, repeats: int) -> float:
    """Print the figures for a lake of `days`, and return the time to ingest one row."""
    build_lake(lake, days)
    rows = days * SENSORS * READINGS_A_DAY
    runs = [(measure("read", lake), measure("ingest", lake)) for _ in range(repeats)]
    shutil.rmtree(lake)
    reading = statistics.median(read[0] for read, _ in runs)
    ingesting = statistics.median(ingest[0] for _, ingest in runs)
    ratio = statistics.median(ingest[0] / read[0] for read, ingest in runs)
    peak = max(ingest[1] for _, ingest in runs)
    print(
        f"{rows:>12,} rows: read {reading:.1f} s, ingest {ingesting:.1f} s, "
        f"ratio {ratio:.2f} (target {TARGET_RATIO}), peak {peak:.2f} GiB (target {TARGET_GIB})",
        flush=True,
    )
    return ingesting / rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--scale", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", choices=("read", "ingest"), help=argparse.SUPPRESS)
    parser.add_argument("--lake", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        seconds = {"read": read, "ingest": ingest}[arguments.job](arguments.lake)
        unit = 1 if sys.platform == "darwin" else 1024
        print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30]))
        return
    days = -(-arguments.rows // (SENSORS * READINGS_A_DAY))
    with tempfile.TemporaryDirectory() as folder:
        small, large = (
            compare(Path(folder, "lake"), n, arguments.repeats)
            for n in (max(1, days // arguments.scale), days)
        )
    print(f"Time for a row in the large lake, beside the small one: {large / small:.2f} (linear is 1)")


if __name__ == "__main__":
    main()
