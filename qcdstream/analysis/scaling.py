"""The two-dimensional scaling plane of a result."""

import numpy as np
import xarray as xr

from qcdstream.analysis.checks import ResultOrPath, opened
from qcdstream.errors import InputError

_MOST_SERIES_FOR_STRESS = 2000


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
