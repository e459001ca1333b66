"""`discover` beside other ways to cluster series: the time and the AMI of each, on labelled collections.

Run `python -m benchmarks.peers FILE...`, on netCDF files with `value` and `truth`.
It needs aeon and pycatch22, and aeon holds numba back, so install them
in an environment of their own: `pip install . aeon pycatch22`. Each method is told the number of classes, has the
series in memory, may use every core, and has been run once so that nothing is compiled.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from aeon.clustering import KASBA, KShape
from aeon.transformations.collection.convolution_based import MiniRocket
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_mutual_info_score
from sklearn.preprocessing import StandardScaler

import qcdstream as qs
from pipelines.studies.peers import catch22, components, filled_and_standardised

# KASBA takes time by the square of the length, and k-Shape by its cube.
SLOW, LONGEST_FOR_SLOW = ("k-Shape", "KASBA"), 1000


def _kmeans(points: np.ndarray, count: int) -> np.ndarray:
    return KMeans(count, n_init=10, random_state=0).fit_predict(points)


def _minirocket(rows: np.ndarray, count: int) -> np.ndarray:
    features = MiniRocket(n_kernels=504, n_jobs=-1, random_state=0).fit_transform(rows)
    return _kmeans(components(StandardScaler().fit_transform(features), 20), count)


PEERS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "MiniRocket": _minirocket,
    "catch22": lambda rows, count: _kmeans(catch22(rows), count),
    "k-Shape": lambda rows, count: KShape(count, n_jobs=-1, random_state=0).fit_predict(rows),
    "KASBA": lambda rows, count: KASBA(count, random_state=0).fit_predict(rows),
}


def _labels(method: str, series: xr.DataArray, count: int) -> np.ndarray:
    if method == "discover":
        return qs.discover(series, n_clusters=count)["label"].values
    return PEERS[method](filled_and_standardised(series.values), count)


def row_of(series: xr.DataArray) -> dict[str, str]:
    row, count = {}, len(np.unique(series["truth"]))
    for method in ("discover", *PEERS):
        if method in SLOW and series.shape[1] > LONGEST_FOR_SLOW:
            continue
        _labels(method, series[:20, : 100 if method in PEERS else None], 2)
        started = time.perf_counter()
        labels = _labels(method, series, count)
        seconds = time.perf_counter() - started
        row[method] = f"{seconds:.2g} s, {adjusted_mutual_info_score(series['truth'], labels):.2f}"
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for path in arguments.files:
        series = xr.load_dataset(path).set_coords("truth")["value"].transpose("series", "time", "variable")
        print(pd.Series(row_of(series), name=f"{path.stem} {series.shape}"), flush=True)
