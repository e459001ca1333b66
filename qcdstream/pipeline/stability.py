"""`stability`: how far to trust a result's answer for each series and each cluster."""

import os
from typing import Any, Unpack

import xarray as xr

from qcdstream.execution.blocks import joined
from qcdstream.ids import hashes_of
from qcdstream.pipeline.model import Model
from qcdstream.pipeline.placing import placing
from qcdstream.pipeline.resampling import Resampling, check_can_resample
from qcdstream.schema import VARIABLES, labelled, stored_settings
from qcdstream.settings.fit import PartitionOptions
from qcdstream.settings.job import AssignSettings
from qcdstream.settings.keywords import AssignKeywords, takes
from qcdstream.slices import lengths
from qcdstream.sources.files.file import reading_lazily


@takes(AssignSettings)
def stability(
    result: xr.Dataset | str | os.PathLike[str], source: Any, **options: Unpack[AssignKeywords]
) -> xr.Dataset:
    """Say how far to trust a result, by resampling stretches of the record and fitting again.

    `cluster(..., stability=True)` does the same, and stores it in the result.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or the output location whose newest result is meant. Its method must take gaps.
    source : path, URL, frame or array
        The series, usually those that were clustered. Anything that `open_series` takes. The fit's `start`, `end`,
        `last` and `as_of` apply unless you give one.
    **options
        `output`, and the options of input and execution.

    Returns
    -------
    xarray.Dataset
        What `assign` gives, with each series' `confidence`, the interval from `membership_low` to `membership_high`,
        and each cluster's `cluster_stability` and `cluster_overlap`. The attribute `verdict` is 'distinct',
        'continuum' or 'unrepeatable'.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=4000)
    >>> qs.stability(qs.cluster(series, n_clusters=3), series).verdict
    'distinct'
    """
    with placing(result, source, AssignSettings.parse(options), same_period=True) as job:
        model, runner = Model.from_result(job.result, job.timeline), job.runner
        check_can_resample(model.method)
        job.warn_of_idle_views(model, [slice(None)], "series")
        resampling = Resampling(model, PartitionOptions.among(stored_settings(job.result)))
        with reading_lazily(job.series.attrs["source"]):
            blocks = job.blocking.blocks(runner, job.space.temporary)
            parts, arrays, verdict = resampling.run(
                runner, job.blocking, blocks, hashes_of(job.series["series"].variable)
            )
        job.warn_of(parts, "series")
        arrays |= joined(runner, parts, lengths(job.blocking.spans), model.like())
        return job.deliver(
            labelled(**{name: arrays[name] for name in VARIABLES if name in arrays}), {}, verdict=verdict
        )
