"""scikit-learn estimators, from the `sklearn` extra."""

# ruff: noqa: E402  (a missing extra is named before anything is imported from it)

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.clustering.partition import Partition, Points, Rule
from qcdstream.errors import InputError, import_extra
from qcdstream.pipeline.assign import assign
from qcdstream.pipeline.cluster.api import cluster
from qcdstream.pipeline.discover.api import discover
from qcdstream.pipeline.fuzzy_partition import fuzzy_partition
from qcdstream.settings import keywords
from qcdstream.settings.fit import PartitionOptions

import_extra("sklearn", "sklearn", "qcdstream.estimators")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["FuzzyCMeans", "FuzzyCMedoids", "QCDDiscoverer", "QCDTransformer"]

# `cluster` finds the components. Its partition is not wanted, so it is asked for one that is quick and firm.
_ANY_PARTITION: dict[str, Any] = {"n_clusters": 2, "fuzziness": 1.1, "n_init": 1}


@dataclass(kw_only=True, eq=False, repr=False)
class QCDTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Series to their scores on the principal components of their quantile cross-spectra.

    `X` is an array (series, time, variable), or anything else that `open_series` takes without options.

    Parameters
    ----------
    n_components, views, missing_variables, method, levels, lags, period, min_coverage
        As for `cluster`.
    differencing : {'none', 'difference', 'log-difference', 'seasonal-difference', 'counter-difference'}, default 'none'
        The `transform` of `cluster`.

    Examples
    --------
    >>> qs.estimators.QCDTransformer(n_components=3).fit_transform(qs.simulate(2, length=1000)).shape
    (15, 3)
    """

    n_components: int | Literal["all"] | None = None
    views: keywords.ViewChoice | None = None
    missing_variables: keywords.MissingVariables | None = None
    method: keywords.Method = "adaptive"
    levels: Sequence[float] = (0.1, 0.5, 0.9)
    lags: Sequence[int] | None = None
    differencing: keywords.Transform = "none"  # `transform` is taken by the method
    period: int | None = None
    min_coverage: float = 0.5

    def fit(self, X: Any, y: Any = None) -> Self:
        options = {name: value for name, value in self.get_params().items() if value is not None}
        self._result = cluster(X, transform=options.pop("differencing"), **options, **_ANY_PARTITION)
        self.explained_variance_ratio_ = self._result["explained_variance_ratio"].values
        self._n_features_out = len(self.explained_variance_ratio_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return _scores(assign(self._result, X))

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        return _scores(self.fit(X)._result)

    def __sklearn_tags__(self) -> Tags:
        return _for_series(super().__sklearn_tags__())


def _for_series(tags: Tags) -> Tags:
    tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
    tags.input_tags.allow_nan = True
    return tags


@dataclass(kw_only=True, eq=False, repr=False)
class QCDDiscoverer(ClusterMixin, BaseEstimator):
    """`discover` as a clusterer. `predict_proba` gives the memberships, and `result_` is the whole result.

    `X` is an array (series, time, variable), or anything else that `open_series` takes without options. A series that
    cannot be used gets the label -1. As for any clusterer `y` is ignored; give names to `fit` as `known`.

    Parameters
    ----------
    n_clusters, views, weights, period, recipe
        As for `discover`.
    differencing : {'none', 'difference', 'log-difference', 'seasonal-difference', 'counter-difference'}, default 'none'
        The `transform` of `discover`.
    random_state : int, RandomState or None, default 0
        Gives its seed.

    Examples
    --------
    >>> qs.estimators.QCDDiscoverer().fit(qs.simulate(2, n_per_cluster=10)).n_clusters_
    3
    """

    n_clusters: int | Literal["auto"] = "auto"
    views: str | Sequence[str] = "all"
    weights: Mapping[str, float] | None = None
    differencing: keywords.Transform = "none"
    period: int | None = None
    recipe: int | None = None
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None, *, known: Mapping[Any, Any] | pd.Series | str | None = None) -> Self:
        options = self.get_params()
        options |= {"transform": options.pop("differencing"), "seed": _seed(options.pop("random_state"))}
        self.result_ = discover(X, known=known, **options)
        self.labels_, self.membership_ = self.result_["label"].values, self.result_["membership"].values
        self.n_clusters_ = self.result_.sizes["cluster"]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Memberships (series, cluster). Each row sums to 1, or is NaN."""
        check_is_fitted(self)
        return assign(self.result_, X)["membership"].values

    def predict(self, X: Any) -> np.ndarray:
        """The cluster with the largest membership."""
        check_is_fitted(self)
        return assign(self.result_, X)["label"].values

    def __sklearn_tags__(self) -> Tags:
        return _for_series(super().__sklearn_tags__())


def _seed(state: Any) -> Any:
    return state if isinstance(state, Integral) else check_random_state(state).randint(2**31 - 1)


def _scores(placed: xr.Dataset) -> np.ndarray:
    status = placed["status"].to_series()
    if len(unusable := status[status != "ok"]):
        raise InputError(
            f"{len(unusable):,} of {len(status):,} series cannot be scored, and a pipeline cannot leave them out. "
            f"The first is {unusable.index.tolist()[0]!r} ({unusable.iloc[0]}). Drop them, or lower min_coverage."
        )
    return np.array(placed["score"])


@dataclass(kw_only=True, eq=False, repr=False)
class _FuzzyClusterer(ClusterMixin, BaseEstimator):
    _algorithm: ClassVar[str]

    n_clusters: keywords.Counts = "auto"
    fuzziness: keywords.Exponents = 2.0
    robust: keywords.Robust = "none"
    trim: float = 0.1
    outlier_distance: float = 1.5
    n_init: int | None = None
    max_iter: int = 1000
    tol: float = 1e-8
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=np.float64)
        options = self.get_params() | {"algorithm": self._algorithm}
        options["seed"] = _seed(options.pop("random_state"))
        self._partition, self.medoid_indices_ = _fit_partition(X, options)
        self.cluster_centers_ = self._partition.centers
        self.fuzziness_ = self._partition.rule.fuzziness
        self.objective_ = self._partition.objective
        self.n_iter_ = self._partition.iterations
        self.membership_ = self._partition.memberships(Points.of(X))
        self.labels_ = self.membership_.argmax(axis=1)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Memberships (sample, cluster). Each row sums to 1."""
        check_is_fitted(self)
        return self._partition.memberships(Points.of(validate_data(self, X, dtype=np.float64, reset=False)))

    def predict(self, X: Any) -> np.ndarray:
        """The cluster with the largest membership."""
        return self.predict_proba(X).argmax(axis=1)


def _fit_partition(X: np.ndarray, options: dict[str, Any]) -> tuple[Partition, np.ndarray]:
    """The partition, and the rows of its medoids."""
    if np.array_equal(options["n_clusters"], 1):
        return _one_cluster(X, PartitionOptions.parse(options | {"n_clusters": 2}))
    fit = fuzzy_partition(X, **options)
    partition = Partition.restore(fit["center"].values, fit.attrs)
    progress = {name: fit.attrs[name] for name in ("objective", "iterations")}
    return replace(partition, **progress), fit["medoid"].values


def _one_cluster(X: np.ndarray, options: PartitionOptions) -> tuple[Partition, np.ndarray]:
    """`fuzzy_partition` refuses a single cluster, which scikit-learn requires of every clusterer."""
    if options.searches or options.robust != "none":
        raise InputError("A robust fit, or a choice of fuzziness, needs at least 2 clusters.")
    mean = X.mean(axis=0, keepdims=True)
    medoid = np.linalg.norm(X - mean, axis=1).argmin(keepdims=True)
    center = mean if options.algorithm == "cmeans" else X[medoid]
    return Partition(center, Rule(options.only_candidate[1]), float(((X - center) ** 2).sum()), 1), medoid


class FuzzyCMeans(_FuzzyClusterer):
    """Fuzzy c-means. `predict_proba` gives the memberships.

    Parameters
    ----------
    n_clusters, fuzziness, robust, trim, outlier_distance, n_init, max_iter, tol
        As for `fuzzy_partition`.
    random_state : int, RandomState or None, default 0
        Gives the seed of the restarts.

    Examples
    --------
    >>> qs.estimators.FuzzyCMeans(n_clusters=2).fit([[0], [1], [2], [10], [11]]).predict([[3], [9]])
    array([0, 1])
    """

    _algorithm = "cmeans"


class FuzzyCMedoids(_FuzzyClusterer):
    """Fuzzy c-medoids: the centres are the rows of the data at `medoid_indices_`.

    Parameters
    ----------
    n_clusters, fuzziness, robust, trim, outlier_distance, n_init, max_iter, tol
        As for `fuzzy_partition`.
    random_state : int, RandomState or None, default 0
        Gives the seed of the restarts.

    Examples
    --------
    >>> qs.estimators.FuzzyCMedoids(n_clusters=2).fit([[0], [1], [2], [10], [11], [13]]).cluster_centers_.size
    2
    """

    _algorithm = "cmedoids"
