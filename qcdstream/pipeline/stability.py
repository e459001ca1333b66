"""`stability`: how far to trust a result's answer for each series and each cluster."""

import os
from typing import Any, Unpack

import numpy as np
import xarray as xr

from qcdstream.clustering.mixture import Mixture
from qcdstream.clustering.partition import Points
from qcdstream.clustering.repeatability import NoiseModel
from qcdstream.execution.blocks import joined
from qcdstream.features.multiview.method import MultiView
from qcdstream.ids import hashes_of
from qcdstream.pipeline.cluster.resampling import Resampling, check_can_resample
from qcdstream.pipeline.discover.assembly import noise_model
from qcdstream.pipeline.model import Model, on_all_rows
from qcdstream.pipeline.placing import Placing, placing
from qcdstream.schema import VARIABLES, from_discover, labelled, stored_settings
from qcdstream.settings.fit import PartitionOptions
from qcdstream.settings.job import AssignSettings
from qcdstream.settings.keywords import AssignKeywords, takes
from qcdstream.slices import lengths
from qcdstream.sources.files.file import reading_lazily


@takes(AssignSettings)
def stability(
    result: xr.Dataset | str | os.PathLike[str], source: Any, **options: Unpack[AssignKeywords]
) -> xr.Dataset:
    """Say how far to trust a result, by comparing stretches of each record.

    `stability=True` does the same in `discover` and `cluster`, and stores it in the result.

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
        model = Model.from_result(job.result, job.timeline)
        check_can_resample(model.method)
        job.warn_of_idle_views(model, [slice(None)], "series")
        arrays, verdict = (_from_halves if from_discover(job.result) else _by_resampling)(job, model)
        return job.deliver(
            labelled(**{name: arrays[name] for name in VARIABLES if name in arrays}), {}, verdict=verdict
        )


def _by_resampling(job: Placing, model: Model) -> tuple[dict[str, Any], str]:
    runner, resampling = job.runner, Resampling(model, PartitionOptions.among(stored_settings(job.result)))
    with reading_lazily(job.series.attrs["source"]):
        blocks = job.blocking.blocks(runner, job.space.temporary)
        parts, arrays, verdict = resampling.run(
            runner, job.blocking, blocks, hashes_of(job.series["series"].variable)
        )
    job.warn_of(model, parts, "series")
    return arrays | joined(runner, parts, lengths(job.blocking.spans), model.like()), verdict


def _from_halves(job: Placing, model: Model) -> tuple[dict[str, Any], str]:
    """A result of `discover` has judged its clusters already, so only the series are left."""
    result, like = job.result, model.like()
    errors = noise_model(
        result["sample_noise"].values, model.components.loadings, stored_settings(result)["seed"]
    )
    like |= {
        "confidence": np.empty(0),
        "membership_low": like["membership"],
        "membership_high": like["membership"],
    }
    arrays = job.place(model, _place_with_trust, like, "series", job.runner.share(errors))
    return arrays | {
        name: result[name].values for name in ("cluster_stability", "cluster_overlap")
    }, result.attrs["verdict"]


def _place_with_trust(
    model: Model, values: np.ndarray, _: int, facts: np.ndarray, errors: NoiseModel
) -> dict[str, Any]:
    assert isinstance(model.method, MultiView)
    assert isinstance(model.partition, Mixture)
    encoded, usability = model.encode(values, facts)
    features, noise = model.method.features_and_noise(encoded)
    points = Points(*model.components.project(features))
    trust = errors.trust(model.partition, points.coordinates, noise @ model.components.loadings.T)
    return model.placed(points, usability) | on_all_rows(trust, usability.status)
