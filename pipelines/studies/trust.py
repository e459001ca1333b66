"""Whether confidence is earned: fit on alternate stretches of real collections, and check on the others."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import qcdstream as qs
from pipelines.studies.common import Row, command_line, labelled_collections, save

_cluster = partial(qs.cluster, min_coverage=0.2, n_init=20)
JOBS = {"discover": qs.discover, "default": _cluster, "views": partial(_cluster, views="all")}


def trial(series: xr.DataArray, job: str) -> Row:
    n_steps = series.sizes["time"]
    is_seen = xr.DataArray(np.arange(n_steps) * 16 // n_steps % 2 == 0, dims="time")
    seen, unseen = series.where(is_seen), series.where(~is_seen)
    count = len(np.unique(series["truth"]))
    with tempfile.TemporaryDirectory() as output:
        first, second = (
            JOBS[job](part, n_clusters=count, stability=True, output=output) for part in (seen, unseen)
        )
    is_confident, holds = first.confidence >= 0.95, qs.assign(first, unseen).label == first.label
    return {
        "series": first.n_used,
        "confident": int(is_confident.sum()),
        "confident_and_kept": int((is_confident & holds).sum()),
        "others_kept": int(((first.confidence < 0.95) & holds).sum()),
        "moved": second.n_moved,
        "marked_as_real": int(second.change_is_real.sum()),
        "verdict": first.verdict,
    }


def study(data: Path) -> pd.DataFrame:
    return pd.DataFrame(
        {"collection": name, "job": job} | trial(series, job)
        for name, series in labelled_collections(data)
        for job in JOBS
    )


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=1, data=True)
    save(table := study(arguments.data), arguments.output, "trust")
    print(table.groupby("job").sum(numeric_only=True).to_string())
