"""The main job."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Unpack

import xarray as xr

from qcdstream.clustering.fit import POINTS_PER_BLOCK
from qcdstream.errors import ChangedSourceError, warn
from qcdstream.execution.progress import log, stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.execution.schedulers import ClusterRunner, ThreadRunner, connect, suited
from qcdstream.pipeline.encode import Collection, encode_collection
from qcdstream.pipeline.fitting import Fitted, fit_collection
from qcdstream.pipeline.plan import Plan
from qcdstream.pipeline.publish import Publisher, fingerprint
from qcdstream.pipeline.resampling import Resampling, check_can_resample
from qcdstream.pipeline.result import build_result, series_coordinates
from qcdstream.pipeline.workspace import Workspace, features_url, workspace
from qcdstream.redaction import hiding_secrets
from qcdstream.schema import labelled, reserved_names
from qcdstream.settings.job import Settings
from qcdstream.settings.keywords import ClusterKeywords, takes
from qcdstream.sources.files.file import reading_lazily
from qcdstream.sources.open import read_series
from qcdstream.sources.series.flat_runs import flat_run_warnings
from qcdstream.store.blocks import BlockStore, LostBlockError
from qcdstream.store.folder import Folder
from qcdstream.store.history import drop_earlier_blocks, ledger_key
from qcdstream.store.output import Output, Run, new_run_id
from qcdstream.store.visibility import check_workers_see
from qcdstream.store.zarr_store import LostChunksError


@takes(Settings)
def cluster(source: Any, **options: Unpack[ClusterKeywords]) -> xr.Dataset:
    """Group series by their behaviour, with fuzzy memberships.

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


@dataclass(frozen=True)
class Outcome:
    result: xr.Dataset
    committed: bool
    n_blocks: int
    n_reused: int


def run_job(source: Any, settings: Settings) -> Outcome:
    with _secrets_hidden(source, settings), _places(settings) as (space, run):
        source = list(source) if isinstance(source, Iterator) else source  # it may be read twice

        def attempt() -> Outcome:
            series = read_series(source, settings, staging=space.staging, resources=space.for_tables())
            return _carry_out(Plan.of(series, settings, space.runner.n_threads), space, run)

        try:
            outcome = attempt()
        except (LostBlockError, LostChunksError, ChangedSourceError) as error:
            # What is in the scratch folder is safe to delete, even now.
            if not isinstance(error, LostBlockError) and not space.has_staged:
                raise
            outcome = attempt()
        if settings.last and (folder := space.lasting()):
            drop_earlier_blocks(folder, _job_name(settings), space.kept)
    for message in json.loads(outcome.result.attrs["warnings"]):
        warn(message)
    return outcome


def plan_job(source: Any, settings: Settings) -> dict[str, Any]:
    """Describe the job without starting a cluster or writing to its output."""
    with _secrets_hidden(source, settings):
        if settings.output:
            Output(Folder.at(settings.output, settings.storage_options)).check_ownership()
        n_threads = 1 if settings.workers else ThreadRunner().n_threads
        return Plan.of(read_series(source, settings), settings, n_threads).describe()


def _job_name(settings: Settings) -> str:
    """Tells apart the jobs that share a scratch folder."""
    return f"{settings.output} {settings.last}" if settings.scratch else ""


def _secrets_hidden(source: Any, settings: Settings) -> Any:
    return hiding_secrets(
        source, settings.output, settings.scratch, settings.metadata, settings.storage_options
    )


@contextmanager
def _places(settings: Settings) -> Iterator[tuple[Workspace, Run | None]]:
    """Nothing is written until the workspace is first used, so bad input leaves no trace."""
    with ExitStack() as stack:
        run = None
        if settings.output:
            run = Run(Output(Folder.at(settings.output, settings.storage_options)), new_run_id())
            run.output.check_ownership()
            stack.callback(run.end)
        runner = stack.enter_context(connect(settings))
        scratch = settings.scratch or (settings.output and features_url(settings.output))

        def begin() -> None:
            if run:
                run.begin()
                check_workers_see(runner, run.folder, "output")

        yield (
            stack.enter_context(
                workspace(runner, scratch, settings.storage_options, run.id if run else None, begin)
            ),
            run,
        )


def _block_store(plan: Plan, space: Workspace) -> BlockStore | None:
    """Blocks stay in memory if they are few, or on the workers, which spill by themselves."""
    if folder := space.lasting():
        return BlockStore(folder)
    fits = plan.encoded_bytes <= 2 * plan.blocking.block_bytes
    return None if fits or isinstance(space.runner, ClusterRunner) else BlockStore(space.temporary())


def _carry_out(plan: Plan, space: Workspace, run: Run | None) -> Outcome:
    runner, store = suited(space.runner, len(plan.blocking.spans)), _block_store(plan, space)
    if plan.settings.stability:
        check_can_resample(plan.method)
    coordinates = series_coordinates(plan.series, reserved_names(dict(plan.settings)))
    with reading_lazily(plan.series.attrs["source"]):
        source_blocks = plan.blocking.blocks(runner, space.temporary)
        with stage("Reading and encoding"):
            collection = encode_collection(runner, source_blocks, plan, store)
    counts = len(collection.keys), collection.n_reused
    space.kept.update(collection.keys)
    missing = 1 - collection.census.counts.observed / (
        len(plan.series) * plan.method.length * plan.method.n_variables
    )
    log.info("%.1f%% of values missing; blocks: %d, of which reused: %d", 100 * missing, *counts)
    notes = collection.census.warnings(plan.settings, plan.variables)
    plan.check_enough_series(sum(collection.sizes), " ".join(notes))
    if not plan.settings.hold:  # under which values are meant to repeat
        notes += runner.run(flat_run_warnings, collection.readings, plan.variables)

    publisher = run and Publisher(space.runner, run, fingerprint(plan, collection, coordinates))
    if publisher and (result := publisher.unchanged()) is not None:
        log.info("Nothing has changed since run %s, so nothing is committed", result.attrs["run"])
        return Outcome(result, False, *counts)
    fitted = fit_collection(runner, plan, collection, space)
    trust = _resample(runner, plan, source_blocks, collection, fitted) if plan.settings.stability else None
    with stage("Writing the result" if publisher else "Gathering the result"):
        result = build_result(
            runner, plan, source_blocks, collection, fitted, coordinates, notes + fitted.warnings
        )
        if trust is not None:
            result = result.assign(trust.data_vars).assign_attrs(trust.attrs)
        if publisher:
            lasting = (
                [*sorted(space.kept), ledger_key(_job_name(plan.settings))]
                if plan.settings.last
                else collection.keys
            )
            return Outcome(*publisher.publish(result, lasting), *counts)
        return Outcome(runner.compute(result), False, *counts)


def _resample(
    runner: Runner, plan: Plan, blocks: list[Handle], collection: Collection, fitted: Fitted
) -> xr.Dataset:
    model = runner.compute(fitted.model)
    with reading_lazily(plan.series.attrs["source"]):
        _, arrays, verdict = Resampling(model, plan.settings).run(
            runner, plan.blocking, blocks, collection.hashes
        )
    trust = xr.Dataset(labelled(**arrays), attrs={"verdict": verdict})
    return trust.assign(
        {name: array.chunk(series=POINTS_PER_BLOCK) for name, array in trust.items() if array.chunks}
    )
