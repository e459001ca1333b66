"""`discover` with some series named, beside two classifiers given the same names: AMI on the other series."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import adjusted_mutual_info_score
from sklearn.preprocessing import StandardScaler

import qcdstream as qs
from pipelines.studies.common import Row, command_line, labelled_collections, save
from pipelines.studies.peers import catch22, filled_and_standardised, minirocket_features

PER_CLASS = (1, 5, 20)


def drawn(truth: np.ndarray, per_class: int, seed: int) -> np.ndarray:
    """At most half of a class, so that some of it is left to score."""
    random, members = (
        np.random.default_rng(seed),
        (np.flatnonzero(truth == name) for name in np.unique(truth)),
    )
    return np.concatenate(
        [random.permutation(own)[: min(per_class, max(1, len(own) // 2))] for own in members]
    )


def with_errors(names: np.ndarray, n_classes: int, seed: int) -> np.ndarray:
    """One in ten is wrong."""
    random, names = np.random.default_rng(seed), names.copy()
    wrong = random.permutation(len(names))[: round(len(names) / 10)]
    names[wrong] = (names[wrong] + random.integers(1, n_classes, len(wrong))) % n_classes
    return names


def ours(result: xr.Dataset, truth: np.ndarray, told: np.ndarray, names: np.ndarray) -> Row:
    table = qs.refine(result, known=pd.Series(names, result["series"].values[told])).qcd.to_frame()
    rest = np.setdiff1d(np.arange(len(truth)), told)
    found = table["cluster_name"].to_numpy()[rest]
    is_sure = table.filter(regex=r"^membership_\d").max(axis=1).to_numpy()[rest] > 0.9
    return {
        "discover": adjusted_mutual_info_score(truth[rest], found),
        "sure": is_sure.sum(),
        "sure_and_right": (found == truth[rest].astype(str))[is_sure].sum(),
    }


def peer_features(values: np.ndarray) -> dict[str, np.ndarray]:
    """catch24 is catch22 with the mean and the deviation."""
    rows, moments = filled_and_standardised(values), [np.nanmean(values, axis=1), np.nanstd(values, axis=1)]
    return {
        "minirocket": StandardScaler().fit_transform(minirocket_features(rows, 0)),
        "catch24": np.hstack([catch22(rows), *moments]),
    }


def peers(features: dict[str, np.ndarray], truth: np.ndarray, told: np.ndarray) -> Row:
    rest = np.setdiff1d(np.arange(len(truth)), told)
    models = {
        "minirocket": RidgeClassifierCV(np.logspace(-3, 3, 10)),
        "catch24": RandomForestClassifier(random_state=0),
    }
    return {
        name: adjusted_mutual_info_score(
            truth[rest], models[name].fit(rows[told], truth[told]).predict(rows[rest])
        )
        for name, rows in features.items()
    }


def trials_of(series: xr.DataArray, trials: int, with_peers: bool) -> Iterator[Row]:
    result, (truth, classes) = qs.discover(series), pd.factorize(series["truth"].values)
    features = peer_features(series.values) if with_peers else {}
    for per_class in PER_CLASS:
        for seed in range(trials if per_class == 5 else 1):
            told = drawn(truth, per_class, seed)
            yield (
                {"told": f"{per_class} a class"}
                | ours(result, truth, told, truth[told])
                | peers(features, truth, told)
            )
    told = drawn(truth, 5, 0)
    yield {"told": "5 a class, a tenth wrong"} | ours(
        result, truth, told, with_errors(truth[told], len(classes), 0)
    )
    told = result.indexes["series"].get_indexer(result.qcd.to_label(len(told))["series"].values)
    yield {"told": "as many by to_label"} | ours(result, truth, told, truth[told])


def study(data: Path, trials: int, with_peers: bool = True) -> pd.DataFrame:
    rows = [
        {"collection": name} | row
        for name, series in labelled_collections(data)
        for row in trials_of(series, trials, with_peers)
    ]
    return pd.DataFrame(rows).groupby(["collection", "told"], sort=False).mean().reset_index()


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=5, data=True)
    save(table := study(arguments.data, arguments.trials), arguments.output, f"known_{arguments.data.name}")
    print(table.groupby("told", sort=False).mean(numeric_only=True).round(3).to_string())
