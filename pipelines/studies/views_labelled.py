"""The default and `views="all"` on a folder of labelled collections: AMI of the largest membership."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import adjusted_mutual_info_score

import qcdstream as qs
from pipelines.studies.common import Row, command_line, labelled_collections, save


def trial(series: xr.DataArray, seed: int) -> Row:
    truth = series["truth"].values
    n_classes = len(np.unique(truth))
    results = {
        "default": qs.cluster(series, n_clusters=n_classes, seed=seed),
        "views": qs.cluster(series, n_clusters=n_classes, views="all", seed=seed),
        "views_auto": qs.cluster(series, n_clusters="auto", views="all", seed=seed),
    }
    # Series that a fit leaves out count as one more cluster, so that every method is scored on the same series.
    return {
        "classes": n_classes,
        **{name: adjusted_mutual_info_score(truth, result.label.values) for name, result in results.items()},
        "chosen_clusters": results["views_auto"].attrs["n_clusters"],
        "left_out": max(int((result.status != "ok").sum()) for result in results.values()),
    }


def study(data: Path, trials: int) -> pd.DataFrame:
    rows = [
        {"collection": name, "series": len(series)} | trial(series, seed)
        for name, series in labelled_collections(data)
        for seed in range(trials)
    ]
    return pd.DataFrame(rows).groupby(["collection", "series", "classes"], sort=False).mean().reset_index()


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=3, data=True)
    save(study(arguments.data, arguments.trials), arguments.output, "views_labelled")
