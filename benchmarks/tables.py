"""Text beside pandas, and a night of a rolling job beside a fresh run.

    python benchmarks/tables.py [published] [long] [rolling] [--scale 10] [--repeats 3]

With --scale, each is also timed at that many times its size. Every run is a process of its own. Times leave out the
imports, and a first small call that loads what is loaded once; memory is the peak of the whole process.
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
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import qcdstream as qs

STATIONS, VARIABLES = 60, 17
METERS, HOURS = 300, 8760
SENSORS, WINDOW_DAYS = 8000, 90
START = np.datetime64("2024-01-01T00", "s")


def build_published(folder: Path, scale: float) -> None:
    """As Brazil's weather service gives them: a file a station and year, in Latin-1, with titles and decimal commas."""
    random, times = np.random.default_rng(0), pd.date_range("2020", periods=8784, freq="h")
    texts = []
    for _ in range(4):
        columns = {"Data": times.strftime("%Y/%m/%d"), "Hora UTC": times.strftime("%H00 UTC")}
        for number in range(VARIABLES):
            values = random.normal((0, 25, 1000)[number % 3], 4, len(times)).round(number % 4 > 0)
            values[random.random(len(times)) < 0.05] = np.nan
            columns[f"MEDIÇÃO {chr(65 + number)}, HORÁRIA (°C)"] = values
        table = pd.DataFrame(columns).assign(**{"": None})
        texts.append(table.to_csv(sep=";", decimal=",", index=False, float_format="%g"))
    for number in range(max(2, round(STATIONS * scale))):
        titles = ["REGIAO:;S", "UF:;RS", "ESTACAO:;SÃO JOSÉ", f"CODIGO (WMO):;A{number}", "LATITUDE:;-30,05"]
        titles += ["LONGITUDE:;-51,17", "ALTITUDE:;41,18", "DATA DE FUNDACAO:;22/09/00", texts[number % 4]]
        (folder / f"INMET_A{number}_2020.CSV").write_text("\n".join(titles), "latin-1")


def published_by_pandas(folder: Path) -> None:
    for path in folder.iterdir():
        pd.read_csv(path, sep=";", decimal=",", encoding="latin-1", skiprows=8)


def published(folder: Path) -> None:
    qs.open_series(folder, file_pattern="INMET_{series}_*", time="Data,Hora UTC")


def build_long(folder: Path, scale: float) -> None:
    random = np.random.default_rng(0)
    times = pa.array(START + np.arange(HOURS) * 3600).cast(pa.string())
    with open(folder / "readings.csv", "wb") as file:
        file.write(b"meter,time,load,voltage\n")
        for number in range(max(2, round(METERS * scale))):
            values = random.normal([[5], [230]], 2, (2, HOURS)).round(3)
            rows = pa.table([pa.repeat(f"meter-{number}", HOURS), times, *values], list("abcd"))
            pyarrow.csv.write_csv(
                rows, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            )


def long_by_pandas(folder: Path) -> None:
    pd.read_csv(folder / "readings.csv", parse_dates=["time"])


def long(folder: Path) -> None:
    qs.open_series(folder / "readings.csv", series="meter", time="time")


def build_rolling(folder: Path, scale: float) -> None:
    """The lake, and the output of the night before its last day came."""
    random, count = np.random.default_rng(0), max(30, round(SENSORS * scale))
    names = pa.array([f"sensor-{number:05}" for number in range(count)]).take(np.tile(np.arange(count), 24))
    memory, state = np.resize(np.float32([0.1, 0.6, 0.9]), count), np.zeros((3, count), np.float32)
    for day in range(WINDOW_DAYS + 2):
        if day == WINDOW_DAYS + 1:
            _job(folder, "before")
        values = np.stack(
            [state := memory * state + random.standard_normal((3, count), "f4") for _ in range(24)], 1
        )
        times = np.repeat(START + (24 * day + np.arange(24)) * 3600, count)
        (partition := folder / "lake" / f"date={times[0].astype('M8[D]')}").mkdir(parents=True)
        table = pa.table(
            [names, times, *values.reshape(3, -1)], ["sensor", "time", "flow", "level", "pressure"]
        )
        pyarrow.parquet.write_table(table, partition / "part-0.parquet")


def _job(folder: Path, output: str) -> None:
    options = {"series": "sensor", "time": "time", "last": f"{WINDOW_DAYS}d", "n_clusters": 3}
    qs.cluster(folder / "lake", output=folder / output, **options)


def fresh(folder: Path) -> None:
    _job(folder, "fresh")


def rolling(folder: Path) -> None:
    _job(folder, "nightly")


def reset(folder: Path) -> None:
    if (folder / "before").exists():
        for name in ("fresh", "nightly"):
            shutil.rmtree(folder / name, ignore_errors=True)
        shutil.copytree(folder / "before", folder / "nightly")


@dataclass(frozen=True)
class Row:
    build: Callable[[Path, float], None]
    baseline: Callable[[Path], None]
    ours: Callable[[Path], None]
    target: float


ROWS = {
    "published": Row(build_published, published_by_pandas, published, 2),
    "long": Row(build_long, long_by_pandas, long, 1),
    "rolling": Row(build_rolling, fresh, rolling, 0.6),
}


def run_here(row: Row, job: str, folder: Path, size: float) -> list[float]:
    """Seconds, CPU seconds, and peak memory in GiB."""
    warnings.simplefilter("ignore", qs.QcdstreamWarning)
    if job == "build":
        for name, scale in (("small", 0), ("full", size)):
            (folder / name).mkdir()
            row.build(folder / name, scale)
        return []
    for name in ("small", "full"):
        reset(folder / name)
        start, cpu = time.perf_counter(), time.process_time()
        getattr(row, job)(folder / name)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return [time.perf_counter() - start, time.process_time() - cpu, peak / 2**30]


def run_apart(name: str, job: str, folder: str, size: float) -> list[float]:
    command = [sys.executable, __file__, name, "--job", job, "--folder", folder, "--size", str(size)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def compare(name: str, size: float, repeats: int) -> tuple[float, float]:
    """Print the figures, and return our seconds and peak."""
    with tempfile.TemporaryDirectory() as folder:
        run_apart(name, "build", folder, size)
        runs = [[run_apart(name, job, folder, size) for job in ("baseline", "ours")] for _ in range(repeats)]
    (their_seconds, their_cpu, _), (seconds, cpu, peak) = np.median(runs, axis=0)
    ratio = statistics.median(ours[0] / theirs[0] for theirs, ours in runs)
    print(
        f"{name} x{size:g}: {seconds:.2f} s beside {their_seconds:.2f} s, ratio {ratio:.2f} "
        f"(target {ROWS[name].target:g}; in CPU time {cpu / their_cpu:.2f}), peak {peak:.2f} GiB",
        flush=True,
    )
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--size", type=float, default=1, help="share of the usual size")
    parser.add_argument("--scale", type=float, help="also time this many times the size, once")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        print(json.dumps(run_here(ROWS[arguments.rows[0]], arguments.job, arguments.folder, arguments.size)))
        return
    for name in arguments.rows:
        seconds, peak = compare(name, arguments.size, arguments.repeats)
        if arguments.scale:
            later_seconds, later_peak = compare(name, arguments.size * arguments.scale, 1)
            print(
                f"  time for a reading: {later_seconds / seconds / arguments.scale:.2f} (linear is 1); "
                f"memory: {later_peak / peak:.2f} (flat is 1)"
            )


if __name__ == "__main__":
    main()
