"""Questions about the series of a result: `result.qcd`, and their places on a plane."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.analysis.arguments import ResultOrPath, check_count, check_cutoff, opened, position, require
from qcdstream.analysis.to_label import rows_to_label
from qcdstream.errors import InputError

AMBIGUOUS_UP_TO = 0.7
_MOST_SERIES_FOR_STRESS = 2000
# Variables that give a table one column for each label of a dimension, and how those columns' names begin.
_SPREAD_OVER_COLUMNS = {
    "variable_used": ("used", "variable"),
    "membership": ("membership", "cluster"),
    "membership_low": ("membership_low", "cluster"),
    "membership_high": ("membership_high", "cluster"),
}


class Queries:
    """`result.qcd`. A query returns the per-series part of the result for the series that it chose.

    To choose them it computes a value for each series. What was lazy in the result is lazy in the answer.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def members(self, cluster: int | str, *, cutoff: float | None = None) -> xr.Dataset:
        """The series of one cluster.

        Parameters
        ----------
        cluster : int or str
            The cluster's number, or its name from `known`.
        cutoff : float, optional
            Choose by a membership above this, and not by label.

        Returns
        -------
        xarray.Dataset
            The strongest come first.

        Examples
        --------
        >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
        >>> result = qs.cluster(series, n_clusters=3)
        >>> result.qcd.members(0).sizes["series"]
        10
        """
        result = self._result
        require(result, "members", "membership", "label")
        column = position(result, "cluster", cluster)
        share = result["membership"][:, column].values
        if cutoff is None:
            return self._ranked(-share, result["label"].values == result["cluster"].values[column])
        check_cutoff(cutoff)
        return self._ranked(-share, share > cutoff)

    def ambiguous(self, *, cutoff: float = AMBIGUOUS_UP_TO) -> xr.Dataset:
        """The series that have no clear cluster.

        Parameters
        ----------
        cutoff : float, default 0.7
            Choose those with no membership above this.

        Returns
        -------
        xarray.Dataset
            The most ambiguous come first.

        Examples
        --------
        >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
        >>> result = qs.cluster(series, n_clusters=3)
        >>> result.qcd.ambiguous().sizes["series"]
        0
        """
        require(self._result, "ambiguous", "membership")
        check_cutoff(cutoff)
        largest = self._result["membership"].max("cluster", skipna=False).values
        return self._ranked(largest, largest <= cutoff)

    def similar(self, series: Any, *, n: int = 10) -> xr.Dataset:
        """The other series that are nearest to one in the scores.

        Parameters
        ----------
        series : str or int
            Its id.
        n : int, default 10
            How many to return.

        Returns
        -------
        xarray.Dataset
            The nearest come first, with their `distance`.

        Examples
        --------
        >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
        >>> result = qs.cluster(series, n_clusters=3)
        >>> result.qcd.similar("s00", n=3).truth.values
        array([0, 0, 0])
        """
        result = self._result
        require(result, "similar", "score")
        check_count("n", n)
        row = position(result, "series", series)
        scores = result["score"].variable
        own = scores[row].compute()
        if own.isnull().any():
            why = f" ({result['status'][row].values})" if "status" in result else ""
            raise InputError(f"The series {series!r} was left out{why}, so nothing can be compared with it.")
        distance = np.sqrt(((scores - own) ** 2).sum("component", skipna=False).values)
        distance[row] = np.nan
        rows = _smallest(distance, ~np.isnan(distance), n)
        described = {"description": f"Distance to {series} among the scores"}
        return _freeing_names(self._per_series().isel(series=rows), ["distance"]).assign(
            distance=("series", distance[rows], described)
        )

    def outliers(self, *, n: int = 10) -> xr.Dataset:
        """The series with the largest `outlier_score`.

        Parameters
        ----------
        n : int, default 10
            How many to return.

        Returns
        -------
        xarray.Dataset
            The largest come first.

        Examples
        --------
        >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
        >>> result = qs.cluster(series, n_clusters=3)
        >>> result.qcd.outliers(n=2).sizes["series"]
        2
        """
        require(self._result, "outliers", "outlier_score")
        check_count("n", n)
        score = self._result["outlier_score"].values
        return self._ranked(-score, ~np.isnan(score), n)

    def to_label(self, n: int = 20) -> xr.Dataset:
        """The series whose names would teach most, to give to `refine` as `known`.

        They are a spread of typical ones at first, and doubtful ones once some are known.

        Parameters
        ----------
        n : int, default 20
            How many to return.

        Returns
        -------
        xarray.Dataset
            The most useful come first.

        Examples
        --------
        >>> result = qs.discover(qs.simulate(2, n_per_cluster=10))
        >>> sorted(result.qcd.to_label(3).truth.values.tolist())
        [0, 1, 2]
        """
        require(self._result, "to_label", "membership", "label", "score")
        check_count("n", n)
        return self._per_series().isel(series=rows_to_label(self._result, n))

    def to_frame(self) -> pd.DataFrame:
        """The result as a table, without its scores.

        Returns
        -------
        pandas.DataFrame
            A row for each series, or for each series and window. The columns are `series`, its coordinates, its
            variables and `membership_<cluster>`. Where the result has them, `cluster_name`, `used_<variable>`,
            `membership_low_<cluster>` and `membership_high_<cluster>` are there too.

        Examples
        --------
        >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
        >>> result = qs.cluster(series, n_clusters=3)
        >>> result.qcd.to_frame().columns[-3:].tolist()
        ['membership_0', 'membership_1', 'membership_2']
        """
        result = self._result
        if "membership" not in result or not {"series", "cluster"} <= set(result["membership"].dims):
            raise InputError(
                "to_frame needs 'membership' along series and cluster. Give what `cluster`, `assign`, "
                "`track` or a query returned, and select from it with lists, as in .sel(series=[one_id])."
            )
        spread = {
            f"{prefix}_{label}": (name, {dim: label})
            for name, (prefix, dim) in _SPREAD_OVER_COLUMNS.items()
            if name in result.data_vars and dim in result[name].dims
            for label in result[dim].values
        }
        rows = [dim for dim in ("series", "window") if dim in result.dims]
        result = _freeing_names(result, spread)
        if "residual" in result.data_vars:  # a part of the scores
            result = result.drop_vars("residual")
        names = [
            name
            for name in dict.fromkeys([*rows, *result.coords, *result.data_vars])
            if result[name].dims and set(result[name].dims) <= set(rows)
        ]
        table = result[[*names, *{name for name, _ in spread.values()}]].compute()
        columns = {name: table[name].variable for name in names}
        if (
            "label" in columns
            and "cluster_name" in result.coords
            and result["cluster_name"].dims == ("cluster",)
        ):
            columns = _with_cluster_names(columns, result)
        columns |= {column: table[name].sel(where).variable for column, (name, where) in spread.items()}
        sizes = {dim: table.sizes[dim] for dim in rows}
        return pd.DataFrame(
            {
                name: column.to_base_variable().set_dims(sizes).values.ravel()
                for name, column in columns.items()
            }
        )

    def _per_series(self) -> xr.Dataset:
        stored = self._result.data_vars.variables.items()
        return self._result[[name for name, variable in stored if "series" in variable.dims]]

    def _ranked(self, key: np.ndarray, eligible: np.ndarray, n: int | None = None) -> xr.Dataset:
        return self._per_series().isel(series=_smallest(key, eligible, n))


def scaling(result: ResultOrPath) -> xr.DataArray:
    """Place the series on a plane that keeps their distances as well as a projection can.

    This is classical scaling of the kept scores, which are principal components already: so it is the first two.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.

    Returns
    -------
    xarray.DataArray
        Positions along (series, axis). The attribute `r_squared` is the plane's share of the features' variance or,
        as in the paper, of the scores' where method='paper' kept more than two. `stress` is the relative error of its
        distances against those of the scores, over an even sample of at most 2,000 series.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.scaling(result).shape
    (30, 2)
    """
    from scipy.spatial.distance import pdist

    result = opened(result)
    if not isinstance(result, xr.Dataset) or not {"score", "explained_variance_ratio"} <= result.keys():
        raise InputError("scaling needs a result of `discover`, `cluster` or `open_result`.")
    scores, ratios = result["score"].drop_vars("component"), result["explained_variance_ratio"].values
    used = np.flatnonzero(result["label"].values >= 0)
    sample = scores[used[:: max(1, -(-len(used) // _MOST_SERIES_FOR_STRESS))]].values
    distances = pdist(sample)
    stress = np.sqrt(np.sum((pdist(sample[:, :2]) - distances) ** 2) / np.sum(distances**2))
    if len(ratios) == 1:
        scores = xr.concat([scores, 0 * scores], "component")
    plane = scores[:, :2].rename(component="axis").assign_coords(axis=[0, 1]).rename("position")
    # Of the kept scores alone, two components would always explain everything.
    whole = ratios.sum() if result.attrs.get("method") == "paper" and len(ratios) > 2 else 1
    plane.attrs = {"r_squared": float(ratios[:2].sum() / whole), "stress": float(stress)}
    return plane


def _with_cluster_names(
    columns: dict[Hashable, xr.Variable], result: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """The name of each row's cluster, after its label. It is empty for a series that was left out."""
    label, items = columns["label"], list(columns.items())
    places = result.indexes["cluster"].get_indexer(label.values.ravel()).reshape(label.shape)
    names = xr.Variable(label.dims, np.append(result["cluster_name"].values.astype(object), "")[places])
    items.insert(list(columns).index("label") + 1, ("cluster_name", names))
    return dict(items)


def _smallest(key: np.ndarray, eligible: np.ndarray, n: int | None) -> np.ndarray:
    """The eligible rows in order of their key. Ties keep the order of the result."""
    rows = np.flatnonzero(eligible)
    return rows[np.argsort(key[rows], kind="stable")[:n]]


def _freeing_names(result: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """Rename the user's coordinates that have these names, as `cluster` does for its own variables."""
    return result.rename({name: f"input_{name}" for name in names if name in result.coords})
