"""Single stages, each beside the library call that a user might reach for instead."""

import warnings

import dask
import numpy as np
import pycatch22
import scipy.fft
import scipy.linalg
import skfuzzy
from harness import Cost, compare, in_turns, timed
from sklearn.decomposition import IncrementalPCA

import qcdstream as qs
from qcdstream.clustering.fit import POINTS_PER_BLOCK, step_sums
from qcdstream.clustering.kernels import move_centers
from qcdstream.clustering.partition import Points, Rule
from qcdstream.execution.schedulers import connect
from qcdstream.features import lagged
from qcdstream.features.catalogue import method_for
from qcdstream.features.indicators import unpack
from qcdstream.pca.fit import fit_components
from qcdstream.pca.matrix import BlockMatrix, RowReader
from qcdstream.settings.fit import FeatureOptions
from qcdstream.settings.job import ExecutionOptions
from qcdstream.slices import spans


def paper_features() -> None:
    """From the raw values, so ranking is included."""
    values = qs.simulate(1, length=8760).values[:1].astype(np.float32)
    method = method_for(FeatureOptions(method="paper"), 8760, 3)
    rows = unpack(method.encode(values)[0].rows[0, :9], 8760).astype(np.float64)
    rivals = {
        "paper features": lambda: timed(lambda: method.features(method.encode(values)[0])),
        "rfft of nine rows": lambda: timed(lambda: scipy.fft.rfft(rows)),
    }
    compare(in_turns(rivals, 201), *rivals, "at most 8")


def all_views(n_series: int = 6000, n_for_catch22: int = 4) -> None:
    """A whole job on one thread, beside catch22's features alone. Both times are for one series."""
    series = qs.simulate("sensors", n_per_cluster=n_series // 3, length=8760).astype(np.float32)
    filled = series[:n_for_catch22].fillna(series[:n_for_catch22].mean("time")).values
    rows = [row.tolist() for each in filled for row in each.T]

    def ours() -> None:
        with dask.config.set(num_workers=1), warnings.catch_warnings(action="ignore"):
            qs.cluster(series, n_clusters=3, views="all")

    rivals = {
        "pycatch22": lambda: Cost(timed(lambda: [*map(pycatch22.catch22_all, rows)]).seconds / n_for_catch22),
        "all views": lambda: Cost(timed(ours).seconds / len(series)),
    }
    compare(in_turns(rivals, 3), *rivals, "at least 30")


def cmeans_iteration(n_iterations: int = 10) -> None:
    random = np.random.default_rng(0)
    centers = 3 * random.standard_normal((6, 5))
    points = centers[random.integers(6, size=1_000_000)] + random.standard_normal((1_000_000, 5))
    start = random.dirichlet(np.ones(6), len(points)).T.copy()
    with connect(ExecutionOptions()) as runner:
        blocks = [runner.share(Points.of(points[span])) for span in spans(len(points), POINTS_PER_BLOCK)]

        def ours() -> None:
            for _ in range(n_iterations):
                move_centers(centers, *step_sums(runner, blocks, centers, Rule(2.0))[:2])

        rivals = {
            f"skfuzzy.cmeans, {n_iterations} iterations": lambda: timed(
                lambda: skfuzzy.cmeans(points.T, 6, 2.0, error=0, maxiter=n_iterations + 1, init=start)
            ),
            "c-means": lambda: timed(ours),
        }
        compare(in_turns(rivals, 5), *rivals, "at least 10")


def pca(n_components: int = 5) -> None:
    """On unweighted features, whose last three components are noise: the hard case for both."""
    method = method_for(FeatureOptions(), 1000, 3)
    rows = method.encode(qs.simulate(1, n_per_cluster=6667, length=1000).values[:20_000])[0].rows
    features = lagged.covariances(rows, 3, method.lags)[:, lagged.distinct(method.lags, 9)]
    features = np.ascontiguousarray(np.random.default_rng(0).permutation(features))
    found = {}

    def ours() -> None:
        with connect(ExecutionOptions()) as runner:
            blocks = [runner.share(features[span]) for span in spans(len(features), 250)]
            matrix = BlockMatrix(blocks, [250] * len(blocks), RowReader(np.asarray, features.shape[1], 2**27))
            found["PCA"] = runner.compute(fit_components(runner, matrix, n_components)).loadings

    def theirs() -> None:
        found["IncrementalPCA"] = IncrementalPCA(n_components).fit(features).components_

    rivals = {"IncrementalPCA": lambda: timed(theirs), "PCA": lambda: timed(ours)}
    compare(in_turns(rivals, 3), *rivals, "at least 10")
    width = features.shape[1]
    exact = scipy.linalg.eigh(np.cov(features.T), subset_by_index=(width - n_components, width - 1))[1]
    for name, loadings in found.items():
        print(
            f"  {name}: largest angle to the exact space {scipy.linalg.subspace_angles(exact, loadings.T).max():.1e}"
        )


if __name__ == "__main__":
    paper_features()
    all_views()
    cmeans_iteration()
    pca()
