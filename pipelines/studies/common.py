"""What the studies share: their command line, their loop over trials and the tables that they write."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import qcdstream as qs

REPOSITORY = Path(__file__).parents[2]
PRINTED = REPOSITORY / "tests" / "reference"
FUZZINESS = (1.5, 1.8, 2.0, 2.2)
ALGORITHMS = ("cmeans", "cmedoids")
RESTARTS = 20

Row = dict[str, Any]


def command_line(
    description: str | None, *, trials: int, data: bool = False, **switches: str
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--trials", type=_count, default=trials, help="draws or seeds (default: %(default)s)")
    parser.add_argument(
        "--output", type=Path, default=REPOSITORY / "docs" / "validation", help="folder for the CSV tables"
    )
    for name, purpose in switches.items():
        parser.add_argument("--" + name.replace("_", "-"), action="store_true", help=purpose)
    if data:
        parser.add_argument("data", type=Path, help="folder that holds the data files")
    # The studies fit hopeless cases on purpose, and their scores say so.
    warnings.simplefilter("ignore", qs.QcdstreamWarning)
    return parser.parse_args()


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def repeat(trial: Callable[..., Iterable[Row]], designs: Sequence[Row], trials: int) -> pd.DataFrame:
    """Collect the rows of `trial(**design, seed=seed)` for each design, with seeds from 0."""
    rows = []
    for design in designs:
        rows += [
            design | {"seed": seed} | row for seed in range(trials) for row in trial(**design, seed=seed)
        ]
        print(f"{design}: done after {time.process_time():.0f} s of CPU", file=sys.stderr)
    return pd.DataFrame(rows)


def labelled_collections(folder: Path, *, whole: bool = False) -> Iterator[tuple[str, xr.DataArray]]:
    """Each netCDF file's name, and its series: all if `whole`, or else those that have half of every variable.

    A file holds `value` along (series, time, variable), and the class of each series as `truth`.
    """
    paths = sorted(folder.glob("*.nc"))
    if not paths:
        raise SystemExit(f"There is no .nc file in {folder}.")
    for path in paths:
        dataset = xr.load_dataset(path)
        if not {"value", "truth"} <= set(dataset.variables):
            raise SystemExit(f"{path} must hold `value` and `truth`.")
        series = dataset.set_coords("truth")["value"].transpose("series", "time", "variable")
        yield path.stem, series[whole | (np.isfinite(series.values).mean(axis=1) >= 0.5).all(axis=1)]
        print(f"{path.stem}: done after {time.process_time():.0f} s of CPU", file=sys.stderr)


def average(rows: pd.DataFrame, by: Sequence[str], column: str = "value") -> pd.DataFrame:
    """The mean of `column` over the trials of each cell, and its standard error."""
    return rows.groupby(list(by), sort=False)[column].agg(ours="mean", standard_error="sem").reset_index()


def scores(series: xr.DataArray, method: str, **options: Any) -> np.ndarray:
    """The points that `method` clusters, to be partitioned for many values of m by both algorithms."""
    n_clusters = int(series["truth"].max()) + 1
    return qs.cluster(series, method=method, n_clusters=n_clusters, n_init=1, **options).score.values


def memberships(
    points: np.ndarray, n_clusters: int, fuzziness: float, algorithm: str = "cmeans"
) -> np.ndarray:
    partition = qs.fuzzy_partition(
        points, n_clusters=n_clusters, fuzziness=fuzziness, algorithm=algorithm, n_init=RESTARTS
    )
    return np.asarray(partition.membership)


def save(table: pd.DataFrame, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    table.round(4).to_csv(folder / f"{name}.csv", index=False)
    print(f"{folder / name}.csv\n{table.round(3).to_string(index=False, max_rows=60)}\n")
