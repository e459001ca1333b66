"""Whether views that hold only noise do harm: ARI of `views="all"` and of the default in Scenarios 1 to 3."""

from collections.abc import Iterator, Sequence

import pandas as pd

import qcdstream as qs
from pipelines.studies.common import Row, command_line, repeat, save

# For each number of series, how many times `trials` it gets: small collections are cheap, and their scores noisy.
DRAWS = {15: 20, 150: 5, 3000: 1}


def trial(scenario: str, series: int, seed: int) -> Iterator[Row]:
    collection = qs.simulate(scenario, n_per_cluster=series // 3, seed=seed)
    results = {
        "default": qs.cluster(collection, n_clusters=3),
        "views": qs.cluster(collection, n_clusters=3, views="all"),
    }
    ari = {name: qs.metrics.adjusted_rand(fit.truth, fit.membership) for name, fit in results.items()}
    yield ari | {"gain": ari["views"] - ari["default"]}


def study(trials: int, sizes: Sequence[int] = tuple(DRAWS)) -> pd.DataFrame:
    rows = pd.concat(
        repeat(trial, [{"scenario": scenario, "series": size} for scenario in "123"], trials * DRAWS[size])
        for size in sizes
    )
    cells = rows.groupby(["scenario", "series"])
    table = cells[["default", "views", "gain"]].mean()
    return table.assign(standard_error=cells["gain"].sem(), draws=cells.size()).reset_index()


if __name__ == "__main__":
    arguments = command_line(__doc__, trials=3)
    save(study(arguments.trials), arguments.output, "views_scenarios")
