"""`discover` on labelled collections: AMI of the label, at the true count and with auto, whole and thinned.

Give a folder of collections, such as one of UCR sets. The table is named after it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import adjusted_mutual_info_score

import qcdstream as qs
from pipelines.studies.common import Row, command_line, labelled_collections, save

THINNED_TO = (1.0, 0.2, 0.1)  # of the largest class, the second, and all others
FEWEST_KEPT, FEWEST_THINNED_CLASS = 3, 20


def thinned(series: xr.DataArray, seed: int) -> xr.DataArray:
    random, truth = np.random.default_rng(seed), series["truth"].values
    classes, sizes = np.unique(truth, return_counts=True)
    kept = []
    for rank, name in enumerate(classes[np.argsort(-sizes + random.random(len(sizes)) / 2)]):
        members = random.permutation(np.flatnonzero(truth == name))
        kept += members[: max(FEWEST_KEPT, round(THINNED_TO[min(rank, 2)] * len(members)))].tolist()
    return series[np.sort(kept)]


def ami(result: xr.Dataset) -> float:
    """Series that a fit leaves out count as one more cluster."""
    return float(adjusted_mutual_info_score(result["truth"].values, result["label"].values))


def trial(series: xr.DataArray, thinnings: int) -> Row:
    n_classes = len(np.unique(series["truth"]))
    auto = qs.discover(series)
    row = {
        "series": len(series),
        "classes": n_classes,
        "discover": ami(qs.refine(auto, n_clusters=n_classes)),
    }
    row |= {"auto": ami(auto), "chosen": auto.attrs["n_clusters"], "verdict": auto.attrs["verdict"]}
    if thinnings and len(series) >= FEWEST_THINNED_CLASS * n_classes:
        parts = [thinned(series, seed) for seed in range(thinnings)]
        row["thinned"] = np.mean([ami(qs.discover(part, n_clusters=n_classes)) for part in parts])
        row["thinned_views"] = np.mean(
            [ami(qs.cluster(part, n_clusters=n_classes, views="all")) for part in parts]
        )
    return row


def study(data: Path, thinnings: int) -> pd.DataFrame:
    collections = labelled_collections(data, whole=True)
    return pd.DataFrame({"collection": name} | trial(series, thinnings) for name, series in collections)


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=3, data=True, no_thinning="skip the thinned collections")
    table = study(arguments.data, 0 if arguments.no_thinning else arguments.trials)
    save(table, arguments.output, f"discovery_{arguments.data.name}")
    print(table.mean(numeric_only=True).round(3).to_string())
