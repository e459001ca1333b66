"""Three common ways to cluster series, on a folder of labelled collections: AMI of k-means at the true C."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_mutual_info_score
from sklearn.preprocessing import StandardScaler

from pipelines.studies.common import RESTARTS, Row, command_line, labelled_collections, save


def filled_and_standardised(values: np.ndarray) -> np.ndarray:
    """As (series, variable, time), with straight lines through the gaps, which no peer takes."""
    rows = np.array(values.transpose(0, 2, 1), dtype=np.float64, order="C")
    steps = np.arange(rows.shape[2])
    for row in rows.reshape(-1, len(steps)):
        seen = np.isfinite(row)
        row[:] = np.interp(steps, steps[seen], row[seen])
        row -= row.mean()
        row /= row.std() or 1
    return rows


def components(features: np.ndarray, count: int) -> np.ndarray:
    return PCA(min(count, *features.shape), random_state=0).fit_transform(features)


def raw(rows: np.ndarray) -> np.ndarray:
    return components(rows.reshape(len(rows), -1), 30)


def catch22(rows: np.ndarray) -> np.ndarray:
    from pycatch22 import catch22_all

    features = np.array([[catch22_all(row.tolist())["values"] for row in series] for series in rows])
    features = np.where(np.isfinite(features), features, np.nan).reshape(len(rows), -1)
    return np.nan_to_num(StandardScaler().fit_transform(features))


def minirocket_features(rows: np.ndarray, seed: int) -> np.ndarray:
    from sktime.transformations.panel.rocket import MiniRocket, MiniRocketMultivariate

    transformer = MiniRocket if rows.shape[1] == 1 else MiniRocketMultivariate
    return np.asarray(transformer(num_kernels=504, random_state=seed).fit_transform(rows.astype(np.float32)))


def minirocket(rows: np.ndarray, seed: int) -> np.ndarray:
    return components(StandardScaler().fit_transform(minirocket_features(rows, seed)), 20)


def trials_of(values: np.ndarray, truth: np.ndarray, trials: int) -> Iterator[Row]:
    rows = filled_and_standardised(values)
    unseeded = {"kmeans": raw(rows), "catch22": catch22(rows)}
    for seed in range(trials):
        kmeans = KMeans(len(np.unique(truth)), n_init=RESTARTS, random_state=seed)
        points = unseeded | {"minirocket": minirocket(rows, seed)}
        yield {peer: adjusted_mutual_info_score(truth, kmeans.fit_predict(points[peer])) for peer in points}


def study(data: Path, trials: int) -> pd.DataFrame:
    rows = [
        {"collection": name, "series": len(series)} | row
        for name, series in labelled_collections(data)
        for row in trials_of(series.values, series["truth"].values, trials)
    ]
    return pd.DataFrame(rows).groupby(["collection", "series"], sort=False).mean().reset_index()


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=3, data=True)
    save(study(arguments.data, arguments.trials), arguments.output, "peers")
