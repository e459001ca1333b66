"""Which views see each difference that `simulate("sensors", planted=...)` plants: ARI at the true C."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import qcdstream as qs
from pipelines.studies.common import Row, command_line, repeat, save

VIEWS = ("dynamics", "changes", "roughness", "shape", "level", "calendar", "comovement")


def ari(result: xr.Dataset) -> float:
    return qs.metrics.adjusted_rand(result.truth, result.membership)


def trial(planted: str, seed: int) -> Iterator[Row]:
    series = qs.simulate("sensors", planted=planted, n_per_cluster=20, seed=seed)
    alone = {view: ari(qs.cluster(series, n_clusters=3, views=[view])) for view in VIEWS}
    joined = qs.cluster(series, n_clusters=3, views="all")
    share = joined.view_share.to_series()
    # A second difference that forms no groups: the spread of levels that the usual network has.
    uneven = series * np.random.default_rng(seed).lognormal(
        0, 0.25, (len(series), 1, series.sizes["variable"])
    )
    yield alone | {
        "all": ari(joined),
        "share": share[planted],
        "is_largest": share.idxmax() == planted,
        "all_uneven": ari(qs.cluster(uneven, n_clusters=3, views="all")),
    }


def study(trials: int) -> pd.DataFrame:
    rows = repeat(trial, [{"planted": view} for view in VIEWS], trials)
    return rows.drop(columns="seed").groupby("planted", sort=False).mean().reset_index()


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=10)
    save(study(arguments.trials), arguments.output, "planted")
