"""Timing for the benchmarks. Rivals take turns within one run, and the medians are compared."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy.signal import lfilter

import qcdstream as qs

READ_AND_SUM = (
    "import sys, xarray; xarray.open_zarr(sys.argv[1], consolidated=False).value.sum(skipna=False).compute()"
)
COMMAND = str(Path(sys.executable).with_name("qcdstream"))
GIB = 2**30


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int = 0

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s" + (f", {self.peak_bytes / GIB:.2f} GiB" if self.peak_bytes else "")


def timed(work: Callable[[], object]) -> Cost:
    started = time.perf_counter()
    work()
    return Cost(time.perf_counter() - started)


# A child's peak memory starts at its parent's, so a small process stands between this one and the command.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - started, peak)
"""


def process(*arguments: object) -> Cost:
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *map(str, arguments)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = done.stdout.split()
    return Cost(float(seconds), int(peak))


def cluster_process(store: Path, *flags: object) -> Cost:
    return job_process("cluster", store, *flags)


def job_process(job: str, store: Path, *flags: object) -> Cost:
    """The whole command, into a new output, so that nothing is reused."""
    with tempfile.TemporaryDirectory() as folder:
        return process(COMMAND, job, store, "-o", Path(folder, "out"), *flags)


def in_turns(rivals: dict[str, Callable[[], Cost]], repeats: int) -> dict[str, Cost]:
    """The median time and the highest peak of each."""
    rounds = [{name: measure() for name, measure in rivals.items()} for _ in range(repeats)]
    return {
        name: Cost(
            statistics.median(costs[name].seconds for costs in rounds),
            max(costs[name].peak_bytes for costs in rounds),
        )
        for name in rivals
    }


def compare(costs: dict[str, Cost], first: str, second: str, target: str) -> None:
    ratio = costs[first].seconds / costs[second].seconds
    print(f"{first} ({costs[first]}) / {second} ({costs[second]}) = {ratio:.2f}   [{target}]", flush=True)


def simulated_store(
    path: Path, scenario: int | str, shape: tuple[int, int], chunks: tuple[int, int], gaps: float = 0.0
) -> Path:
    """A float32 store of `shape` (series, steps) from a scenario's three processes, with a share of random gaps."""
    if path.exists():
        return path
    n_series, length = shape
    batch = min(n_series, max(250, 2**22 // length // 250 * 250))

    def draw(block_id: tuple[int, ...]) -> np.ndarray:
        random = np.random.default_rng(block_id[0])
        series = qs.simulate(scenario, n_per_cluster=batch // 3 + 1, length=length, seed=block_id[0])
        values = random.permutation(series.values.astype(np.float32))[:batch]
        return np.where(random.random(values.shape) < gaps, np.float32("nan"), values)

    example = qs.simulate(scenario, n_per_cluster=1, length=length)
    n_variables = example.sizes["variable"]
    sizes = ((batch,) * -(-n_series // batch), (length,), (n_variables,))
    values = da.map_blocks(draw, chunks=sizes, meta=np.empty((0, 0, 0), np.float32))[:n_series]
    times = example.time.values if example.time.dtype.kind == "M" else None
    return _stored(path, values.rechunk((*chunks, -1)), times)


def short_store(path: Path, n_series: int, length: int, chunk: int = 50_000) -> Path:
    """Moving averages of three kinds and one variable, which are quick to draw by the million."""
    if path.exists():
        return path

    def draw(block_id: tuple[int, ...]) -> np.ndarray:
        random = np.random.default_rng(block_id[0])
        shocks = random.standard_normal((chunk, length + 1, 1), dtype=np.float32)
        return shocks[:, 1:] + random.choice(np.float32([-0.8, 0, 0.8]), (chunk, 1, 1)) * shocks[:, :-1]

    sizes = ((chunk,) * (n_series // chunk), (length,), (1,))
    return _stored(path, da.map_blocks(draw, chunks=sizes, meta=np.empty((0, 0, 0), np.float32)))


def network_store(path: Path, shape: tuple[int, int, int], chunk: int, gaps: float = 0.2) -> Path:
    """Hourly stations of four kinds, of 70%, 20%, 8% and 2%, with daily and yearly cycles and shared weather.

    Variables come in threes that are near copies. Outages take the share `gaps`, and one station in ten starts late.
    """
    if path.exists():
        return path
    n_series, length, n_variables = shape
    hours, n_own = np.arange(length), -(-n_variables // 3)
    plan = np.random.default_rng(0)
    peaks, strengths = plan.uniform(0, 24, (4, n_own, 1)), plan.uniform(0.5, 2, (4, n_own, 1))
    habits = strengths * np.cos((hours - peaks) * (np.pi / 12)) + np.cos(hours * (2 * np.pi / 8760) + peaks)
    habits = (habits + lfilter([0.2], [1, -0.97], plan.standard_normal(habits.shape))).astype(np.float32)

    def draw(block_id: tuple[int, ...]) -> np.ndarray:
        random = np.random.default_rng([1, block_id[0]])
        own = lfilter([0.4], [1, -0.8], random.standard_normal((chunk, n_own, length), np.float32))
        own += habits[random.choice(4, chunk, p=[0.7, 0.2, 0.08, 0.02])]
        own = own * random.lognormal(0, 0.2, (chunk, n_own, 1)) + random.normal(10, 1, (chunk, n_own, 1))
        values = own.astype(np.float32)[:, np.arange(n_variables) % n_own]
        values = np.round(values + 0.1 * random.standard_normal(values.shape, np.float32), 2)
        is_out = (
            random.random((chunk, length // 72 + 1)) < gaps * random.uniform(0, 1.6, (chunk, 1))
        ).repeat(72, 1)
        starts = (random.random(chunk) < 0.1 * bool(gaps)) * random.uniform(0, 0.8, chunk) * length
        is_out = is_out[:, :length] | (hours < starts[:, None])
        return np.where(is_out[:, None], np.float32("nan"), values).transpose(0, 2, 1)

    sizes = ((chunk,) * -(-n_series // chunk), (length,), (n_variables,))
    values = da.map_blocks(draw, chunks=sizes, meta=np.empty((0, 0, 0), np.float32))[:n_series]
    return _stored(path, values, np.datetime64("2023-01-01", "ns") + hours * np.timedelta64(1, "h"))


def _stored(path: Path, values: da.Array, times: np.ndarray | None = None) -> Path:
    dataset = xr.Dataset({"value": (("series", "time", "variable"), values)})
    dataset.coords["series"] = np.array([f"sensor-{index:07d}" for index in range(len(values))], dtype=object)
    if times is not None:
        dataset.coords["time"] = times
    dataset.to_zarr(path.with_suffix(".draft"), mode="w", consolidated=False)
    os.sync()
    return path.with_suffix(".draft").rename(path)
