"""The paper's job: c-means or c-medoids, with every choice open."""

from typing import Any, Unpack

import xarray as xr

from qcdstream.pipeline.job import run_job
from qcdstream.settings.job import Settings
from qcdstream.settings.keywords import ClusterKeywords, takes


@takes(Settings)
def cluster(source: Any, **options: Unpack[ClusterKeywords]) -> xr.Dataset:
    """Group series by fuzzy c-means or c-medoids, with every choice open. For most work, `discover` does better.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        `n_clusters`, `fuzziness`, `output`, `method` and `transform` matter most. `help(qs.cluster)` lists all.

    Returns
    -------
    xarray.Dataset
        `membership` (series, cluster), `label`, `status`, `score`, each cluster's `medoid`, and the fitted model.
        With `output`, it has also been committed there.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> result.cluster_size.values
    array([10, 10, 10])
    """
    return run_job(source, Settings.parse(options)).result
