"""The main job, and fitting its result again."""

import json
import os
from typing import Any, Unpack

import dask.array as da
import numpy as np
import xarray as xr
import xxhash

from qcdstream import ids
from qcdstream.clustering.partition import Points
from qcdstream.errors import InputError, warn
from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import suited
from qcdstream.features.preparation import Status
from qcdstream.features.timeline import Timeline
from qcdstream.pipeline.discover.assembly import assemble, choose_medoids, feature_shares
from qcdstream.pipeline.discover.known import Known
from qcdstream.pipeline.discover.partitioning import find_clusters
from qcdstream.pipeline.discover.plan import known_digest
from qcdstream.pipeline.discover.scoring import SERIES_PER_CHUNK, Scored
from qcdstream.pipeline.job import Outcome, places, run_job
from qcdstream.pipeline.model import Model
from qcdstream.pipeline.publish import Publisher
from qcdstream.redaction import hiding_secrets
from qcdstream.schema import NOT_WHOLE, VARIABLES, labelled, stored_settings, zone_of
from qcdstream.settings.discover import DiscoverSettings, KindOptions, RefineSettings
from qcdstream.settings.keywords import DiscoverKeywords, RefineKeywords, takes
from qcdstream.slices import spans
from qcdstream.store.results import open_result

_OF_CLUSTERS = ("cluster", "candidate_clusters", "merged_clusters", "unfamiliar", "departed")
# What a fit gives each series, besides what `assemble` always replaces.
_OF_A_FIT = (
    *(
        "label",
        "status",
        "score",
        "outlier_score",
        "residual",
        "confidence",
        "score_noise",
        "exemplar_largest",
    ),
    *("known_name", "left_out_name", "looks_misnamed", "is_unfamiliar"),
    *("change", "previous_label", "membership_shift", "change_is_real"),
)
_ATTRIBUTES_OF_A_FIT = (
    *("run", "previous_run", "n_arrived", "n_left", "n_moved"),
    *("accuracy", "accuracy_low", "accuracy_high", "n_known", "confused_names", "familiar_up_to"),
)


@takes(DiscoverSettings)
def discover(source: Any, **options: Unpack[DiscoverKeywords]) -> xr.Dataset:
    """Find the kinds of series in a collection, however unequal, rare or many, with fuzzy memberships.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        None is needed. `n_clusters`, `known` and `output` matter most, and `help(qs.discover)` lists all.

    Returns
    -------
    xarray.Dataset
        `membership` (series, cluster), `label`, `status`, `outlier_score`, each cluster's `medoid`, and the fitted
        model. The attribute `verdict` says whether the groups are real. With `output`, it has been committed there.

    Examples
    --------
    >>> result = qs.discover(qs.simulate(2, n_per_cluster=10))
    >>> result.cluster_size.values, result.verdict
    (array([10, 10, 10]), 'distinct')
    """
    return run_job(source, DiscoverSettings.parse(options)).result


@takes(RefineSettings)
def refine(result: xr.Dataset | str | os.PathLike[str], **options: Unpack[RefineKeywords]) -> xr.Dataset:
    """Fit a result of `discover` again, with another number of clusters or with known series. No source is read.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or the output location whose newest result is meant. Its known series are kept unless `known` is
        given, which replaces them; an empty mapping drops them.
    **options
        `n_clusters`, `known` and `output`, and the options of execution.

    Returns
    -------
    xarray.Dataset
        A result like that of `discover`. With `output`, it has been committed there.

    Examples
    --------
    >>> result = qs.discover(qs.simulate(2, n_per_cluster=10))
    >>> named = qs.refine(result, known={"s00": "calm", "s10": "gusty", "s20": "stormy"})
    >>> named.cluster_name.sel(cluster=named.label.sel(series="s15")).item()
    'gusty'
    """
    return run_refine(result, RefineSettings.parse(options)).result


def run_refine(result: Any, settings: RefineSettings) -> Outcome:
    with hiding_secrets(result, settings.secret_holders):
        if isinstance(result, str | os.PathLike):
            result = open_result(result, storage_options=settings.storage_options)
        stored = stored_settings(result)
        if "recipe" not in result.attrs:
            raise InputError(
                "refine needs a result of `discover`, and this is one of `cluster`. Run discover first."
            )
        if "seed" not in settings.model_fields_set:
            settings = settings.model_copy(update={"seed": stored["seed"]})
        known = _known(result, settings)
        with places(settings) as (space, run):
            runner = suited(space.runner, -(-result.sizes["series"] // SERIES_PER_CHUNK))
            refined = _refined(runner, result, settings, known)
            if run:
                space.before_writing()
                recipe = [
                    result.attrs.get("run"),
                    settings.n_clusters,
                    settings.seed,
                    known_digest(known).hex(),
                ]
                mark = xxhash.xxh3_128_hexdigest(
                    json.dumps(recipe).encode() + result["sample_feature"].values.tobytes()
                )
                publisher = Publisher(space.runner, run, mark)
                outcome = Outcome(*publisher.publish(refined, publisher.blocks_in_use()), 0, 0)
            else:
                outcome = Outcome(runner.compute(refined), False, 0, 0)
    for message in json.loads(outcome.result.attrs["warnings"]):
        if message not in json.loads(result.attrs["input_warnings"]):
            warn(message)
    return outcome


def _known(result: xr.Dataset, settings: RefineSettings) -> Known | None:
    coordinates = {name: each.variable for name, each in result.coords.items() if each.dims == ("series",)}
    given = settings.known
    if given is None and "known_name" in result:
        given, coordinates = "known_name", {"known_name": result["known_name"].variable}
    known = Known.of(given, result.indexes["series"], coordinates, settings.storage_options)
    if known:
        known.check_count(settings.n_clusters)
    return known


def _refined(runner: Runner, result: xr.Dataset, settings: RefineSettings, known: Known | None) -> xr.Dataset:
    index = result.indexes["series"]
    model = Model.from_result(result, Timeline(result["time"].values, zone_of(result)))
    scored, rows = _scored(runner, result, model), ids.positions(index, result["exemplar_series"].to_index())
    n_usable = int(scored.usable.sum())
    if isinstance(settings.n_clusters, int) and settings.n_clusters > n_usable:
        raise InputError(
            f"{settings.n_clusters} clusters need as many usable series, and there are {n_usable}."
        )
    known = known and known.among(scored.usable)
    clusters = find_clusters(
        runner, scored, settings, known, ids.hashes_of(index), result.attrs["has_structure"]
    )
    points = scored.coordinates(runner, rows)
    medoids = choose_medoids(clusters, rows, points)
    arrays = {
        "medoid": result["exemplar_series"].values[medoids],
        "medoid_series": _readings(result, medoids),
    }
    base = result.drop_dims(_OF_CLUSTERS, errors="ignore").drop_vars(_OF_A_FIT, errors="ignore")
    base = base.assign(labelled(**arrays, **feature_shares(model.method, scored, clusters)))
    chosen = settings.only(KindOptions)
    if settings.known is None:
        del chosen["known"]  # the earlier ones are kept
    base.attrs = {name: value for name, value in result.attrs.items() if name not in _ATTRIBUTES_OF_A_FIT}
    base.attrs["settings"] = json.dumps(stored_settings(result) | chosen)
    return assemble(runner, base, scored, clusters, (rows, points), settings.seed)


def _scored(runner: Runner, result: xr.Dataset, model: Model) -> Scored:
    names = (
        "score",
        "residual",
        "sample_feature",
        "sample_noise",
        "sample_series",
        "exemplar_series",
        "label",
        "status",
    )
    if any(name not in result or result[name].dims != VARIABLES[name].dims for name in names):
        raise InputError(NOT_WHOLE)
    usable = result["label"].values >= 0
    status = np.where(usable, Status.ok, Status.too_few_observations).astype(np.int8)
    status[~usable] = [Status[name] for name in result["status"].values[~usable]]
    sample_rows = ids.positions(result.indexes["series"], result["sample_series"].to_index())
    if usable.sum() != result.attrs["n_used"] or (sample_rows < 0).any():
        raise InputError("refine needs a whole result, and this is a selection from one.")

    def chunks_of(name: str) -> list[Any]:
        values, pieces = result[name].data, spans(len(usable), SERIES_PER_CHUNK)
        if isinstance(values, da.Array):
            blocks = runner.blocks(values.rechunk((SERIES_PER_CHUNK, *[-1] * (values.ndim - 1))))
        else:
            blocks = [runner.share(values[span]) for span in pieces]
        return [
            runner.task(_usable_rows, block, usable[span]) for block, span in zip(blocks, pieces, strict=True)
        ]

    chunks = [
        runner.task(Points, *pair) for pair in zip(chunks_of("score"), chunks_of("residual"), strict=True)
    ]
    noise = chunks_of("score_noise") if "score_noise" in result else None
    sample = (result[name].values for name in ("sample_feature", "sample_noise", "sample_coverage"))
    return Scored(status, chunks, noise, sample_rows, *sample, model.components)  # type: ignore[call-arg, arg-type]


def _usable_rows(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return values if usable.all() else values[usable]


def _readings(result: xr.Dataset, exemplars: np.ndarray) -> np.ndarray:
    """(exemplar, time, variable): whole for one that was a medoid already, and otherwise the stretch that was kept."""
    earlier = dict(zip(result["medoid"].values.tolist(), result["medoid_series"].values, strict=True))
    readings = np.full(
        (len(exemplars), *result["medoid_series"].shape[1:]), np.nan, result["medoid_series"].dtype
    )
    columns, kept = (
        result.indexes["variable"].get_indexer(result["described"].values),
        result.isel(exemplar=exemplars),
    )
    stretches = zip(
        *(kept[f"exemplar_{name}"].values for name in ("series", "start", "excerpt")), strict=True
    )
    for out, (name, start, excerpt) in zip(readings, stretches, strict=True):
        out[start : start + excerpt.shape[1], columns] = excerpt.T
        out[:] = earlier.get(name, out)
    return readings
