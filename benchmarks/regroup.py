"""Our own regrouping of rows into blocks of whole series, beside that of dask, pyarrow and DuckDB.

    python benchmarks/regroup.py [--days 10 105] [--repeats 3]

Each turns a Parquet lake into the same (series, time, variable) blocks, and sums them. The rivals are told the ids and
the times, and check nothing; ours finds and checks them, as in any job. Every run is a process of its own. Times leave
out the imports, and memory is the peak of the whole process.
"""

import argparse
import itertools
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import pyarrow.parquet
from dask.system import CPU_COUNT
from harness import GIB, Cost, in_turns
from ingest import READINGS_A_DAY, SENSORS, VARIABLES, build_lake

from qcdstream.settings.input import InputOptions
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.open import resolve
from qcdstream.sources.series.labelled import series_per_chunk
from qcdstream.sources.tables.assemble import assemble
from qcdstream.sources.tables.resources import Resources

START, STEP = np.datetime64("2024-01-01", "us"), np.timedelta64(86_400 // READINGS_A_DAY, "s")
NAMES = pa.array([f"sensor-{number:05}" for number in range(SENSORS)])
DUCKDB_MEMORY = "512MiB"


def build_scattered(folder: Path, days: int) -> None:
    """As many files and rows, but each file has any times of any sensors, in no order."""
    random, n_times = np.random.default_rng(0), days * READINGS_A_DAY
    folder.mkdir()
    for number, slots in enumerate(random.permutation(n_times).reshape(days, -1)):
        sensors, which = np.divmod(random.permutation(SENSORS * len(slots)), len(slots))
        times = START + (slots[which] + sensors) % n_times * STEP
        values = {name: random.standard_normal(len(times), np.float32) for name in VARIABLES}
        table = pa.table({"sensor": NAMES.take(sensors), "time": times, **values})
        pyarrow.parquet.write_table(table, folder / f"part-{number:03}.parquet")


def checksum(block: np.ndarray) -> float:
    """It tells whether each reading is at its time."""
    return float(block.sum(axis=(0, 2), dtype=np.float64) @ np.arange(block.shape[1]))


def total(array: da.Array, **options: object) -> float:
    return sum(dask.compute(*map(dask.delayed(checksum), array.to_delayed().ravel()), **options))


class Lake:
    def __init__(self, folder: Path) -> None:
        self.folder, self.files = folder, sorted(folder.rglob("*.parquet"))
        self.n_times = len(self.files) * READINGS_A_DAY
        self.per_block = series_per_chunk(self.n_times * len(VARIABLES), np.dtype(np.float32))
        self.n_blocks = math.ceil(SENSORS / self.per_block)

    def numbered(self, file: Path) -> pa.Table:
        """With the smallest keys that will do."""
        rows = pyarrow.parquet.ParquetFile(file, read_dictionary=["sensor"]).read()
        names = rows["sensor"].combine_chunks()
        series = pc.index_in(names.dictionary, NAMES).to_numpy()[names.indices.to_numpy()]
        slots = ((rows["time"].to_numpy() - START) // STEP).astype(np.int32)
        keys = {"block": series // self.per_block, "series": series, "slot": slots}
        return pa.table(keys | {name: rows[name] for name in VARIABLES})

    def block(self, rows: pa.Table) -> float:
        block = np.zeros((self.per_block, self.n_times, len(VARIABLES)), np.float32)
        cells = rows["series"].to_numpy() % self.per_block * self.n_times + rows["slot"].to_numpy()
        for index, name in enumerate(VARIABLES):
            block.reshape(-1, len(VARIABLES))[cells, index] = rows[name].to_numpy()
        return checksum(block)

    def blocks_in(self, scratch: str, kind: str) -> float:
        def of(folder: Path) -> float:
            return self.block(pyarrow.dataset.dataset(folder, format=kind).to_table())

        with ThreadPoolExecutor(CPU_COUNT) as pool:
            return sum(pool.map(of, Path(scratch).iterdir()))


def ours(lake: Lake, scratch: str) -> float:
    options = InputOptions.parse({"series": "sensor", "time": "time"})
    with assemble(
        TableSource(resolve(lake.folder, options).items, options, "the lake"), Resources()
    ) as assembly:
        return total(assembly.array.data, **assembly.compute_options)


def dask_shuffle(lake: Lake, scratch: str) -> float:
    rows = dd.from_map(lambda file: lake.numbered(file).to_pandas(), lake.files)
    with dask.config.set({"temporary_directory": scratch}):
        blocks = rows.set_index("block", divisions=list(range(lake.n_blocks + 1)), shuffle_method="disk")
        sums = blocks.map_partitions(lambda part: pd.Series([lake.block(pa.table(part))]), meta=(None, float))
        return sums.compute().sum()


def dask_rechunk(lake: Lake, scratch: str) -> float:
    """Only where a file is a rectangle of series and times."""

    def tile(file: Path) -> np.ndarray:
        rows, values = lake.numbered(file), np.zeros(shape, np.float32)
        cells = rows["series"].to_numpy() * READINGS_A_DAY + rows["slot"].to_numpy() % READINGS_A_DAY
        for index, name in enumerate(VARIABLES):
            values.reshape(-1, len(VARIABLES))[cells, index] = rows[name].to_numpy()
        return values

    shape = (SENSORS, READINGS_A_DAY, len(VARIABLES))
    tiles = [da.from_delayed(dask.delayed(tile)(file), shape, np.float32) for file in lake.files]
    return total(da.concatenate(tiles, axis=1).rechunk((lake.per_block, -1, -1)))


def arrow(lake: Lake, scratch: str) -> float:
    def spill(number: int, file: Path) -> None:
        layout = {"partitioning": ["block"], "basename_template": f"{number}-{{i}}.arrow"}
        pyarrow.dataset.write_dataset(
            lake.numbered(file), scratch, format="ipc", existing_data_behavior="overwrite_or_ignore", **layout
        )

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(spill, itertools.count(), lake.files))
    return lake.blocks_in(scratch, "ipc")


def _in_duckdb(lake: Lake, scratch: str) -> tuple[duckdb.DuckDBPyConnection, str]:
    limits = {"memory_limit": DUCKDB_MEMORY, "temp_directory": f"{scratch}/spill"}
    database = duckdb.connect(config=limits | {"preserve_insertion_order": False})
    database.register("ids", pa.table({"sensor": NAMES, "series": np.arange(SENSORS, dtype=np.int32)}))
    slot = f"(epoch_us(time) - {START.astype(int)}) // {STEP.astype('m8[us]').astype(int)}"
    return database, (
        f"SELECT series // {lake.per_block} AS block, series, ({slot})::INT AS slot, {', '.join(VARIABLES)} "
        f"FROM read_parquet({list(map(str, lake.files))}) JOIN ids USING (sensor)"
    )


def duckdb_partition(lake: Lake, scratch: str) -> float:
    database, query = _in_duckdb(lake, scratch)
    how = "FORMAT parquet, PARTITION_BY block, COMPRESSION uncompressed, DICTIONARY_SIZE_LIMIT 0"
    database.execute(f"COPY ({query}) TO '{scratch}/blocks' ({how})")
    database.close()
    return lake.blocks_in(f"{scratch}/blocks", "parquet")


def duckdb_sort(lake: Lake, scratch: str) -> float:
    database, query = _in_duckdb(lake, scratch)

    def runs() -> Iterator[pa.RecordBatch]:
        for batch in database.sql(f"{query} ORDER BY block").to_arrow_reader(2**18):
            ends = np.flatnonzero(np.diff(batch["block"].to_numpy(), append=-1)) + 1
            yield from (batch[start:stop] for start, stop in itertools.pairwise([0, *ends]))

    blocks = itertools.groupby(runs(), lambda run: run["block"][0].as_py())
    return sum(lake.block(pa.Table.from_batches(parts)) for _, parts in blocks)


WAYS = {way.__name__: way for way in (ours, dask_shuffle, dask_rechunk, arrow, duckdb_partition, duckdb_sort)}
LAKES = {"by date": build_lake, "scattered": build_scattered}


def run_here(way: str, folder: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        found = WAYS[way](Lake(folder), scratch)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return [time.perf_counter() - start, peak, found]


def compare(kind: str, days: int, repeats: int) -> None:
    sums = []

    def measure(way: str) -> Cost:
        command = [sys.executable, __file__, "--way", way, "--lake", f"{folder}/lake"]
        seconds, peak, found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        sums.append(found)
        return Cost(seconds, peak)

    with tempfile.TemporaryDirectory() as folder:
        LAKES[kind](Path(folder, "lake"), days)
        ways = [way for way in WAYS if way != "dask_rechunk" or kind == "by date"]
        costs = in_turns({way: lambda way=way: measure(way) for way in ways}, repeats)
    np.testing.assert_allclose(sums, sums[0], rtol=1e-6)
    print(f"{days * SENSORS * READINGS_A_DAY:,} rows, {kind}")
    for way, cost in costs.items():
        ratio = cost.seconds / costs["ours"].seconds
        print(f"  {way:17}{cost.seconds:6.1f} s {ratio:5.2f} {cost.peak_bytes / GIB:5.2f} GiB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, nargs="+", default=[10, 105])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--way", help=argparse.SUPPRESS)
    parser.add_argument("--lake", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.way:
        print(json.dumps(run_here(arguments.way, arguments.lake)))
        return
    for days in arguments.days:
        for kind in LAKES:
            compare(kind, days, arguments.repeats)


if __name__ == "__main__":
    main()
