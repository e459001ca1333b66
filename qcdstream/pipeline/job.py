"""What `discover` and `cluster` share: read the source once, have the plan fit it, and commit the result."""

import json
import operator
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr

from qcdstream.errors import ChangedSourceError, warn
from qcdstream.execution.progress import log, stage
from qcdstream.execution.schedulers import ClusterRunner, ThreadRunner, connect, suited
from qcdstream.pipeline.cluster.plan import ClusterPlan
from qcdstream.pipeline.discover.plan import DiscoverPlan
from qcdstream.pipeline.encode import encode_collection
from qcdstream.pipeline.input_labels import series_coordinates
from qcdstream.pipeline.plan import Plan
from qcdstream.pipeline.publish import Publisher, fingerprint
from qcdstream.pipeline.workspace import Workspace, features_url, workspace
from qcdstream.redaction import hiding_secrets
from qcdstream.schema import reserved_names
from qcdstream.settings.discover import DiscoverOptions, DiscoverSettings, RefineSettings
from qcdstream.settings.job import JobSettings, Settings
from qcdstream.sources.files.file import reading_lazily
from qcdstream.sources.open import locations_in, read_series
from qcdstream.sources.series.flat_runs import flat_run_warnings
from qcdstream.store.blocks import BlockStore, LostBlockError
from qcdstream.store.checksums import DamagedResultError
from qcdstream.store.folder import Folder
from qcdstream.store.history import drop_earlier_blocks, ledger_key
from qcdstream.store.output import Output, Run, new_run_id
from qcdstream.store.visibility import check_workers_see
from qcdstream.store.zarr_store import LostChunksError

_CHECKED = slice(300)  # of the series whose readings are at hand


@dataclass(frozen=True)
class Outcome:
    result: xr.Dataset
    committed: bool
    n_blocks: int
    n_reused: int


def run_job(source: Any, settings: JobSettings) -> Outcome:
    source = list(source) if isinstance(source, Iterator) else source  # it may be read twice
    with _secrets_hidden(source, settings), places(settings) as (space, run):
        settings = _with_earlier_recipe(settings, run)

        def attempt() -> Outcome:
            series = read_series(source, settings, staging=space.staging, resources=space.for_tables())
            return _carry_out(_plan(series, settings, space.runner.n_threads), space, run, [])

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


def plan_job(source: Any, settings: JobSettings) -> dict[str, Any]:
    """Describe the job without starting a cluster or writing to its output."""
    with _secrets_hidden(source, settings):
        if settings.output:
            Output(Folder.at(settings.output, settings.storage_options)).check_ownership()
        n_threads = 1 if settings.workers else ThreadRunner().n_threads
        return _plan(read_series(source, settings), settings, n_threads).describe()


def _plan(series: xr.DataArray, settings: JobSettings, n_threads: int) -> Plan:
    if isinstance(settings, DiscoverSettings):
        return DiscoverPlan.of(series, settings, n_threads)
    assert isinstance(settings, Settings)
    return ClusterPlan.of(series, settings, n_threads)


def _with_earlier_recipe(settings: JobSettings, run: Run | None) -> JobSettings:
    """So that an upgrade of qcdstream does not move the series of a scheduled job."""
    if not run or getattr(settings, "recipe", 0) is not None:
        return settings
    for sequence in reversed(run.output.sequences()):
        with suppress(DamagedResultError):
            if (commit := run.output.commit(sequence)) and (recipe := commit.get("recipe")):
                return settings.model_copy(
                    update={"recipe": DiscoverOptions.parse({"recipe": recipe}).recipe}
                )
    return settings


def _job_name(settings: JobSettings) -> str:
    """Tells apart the jobs that share a scratch folder."""
    return f"{settings.output} {settings.last}" if settings.scratch else ""


def _secrets_hidden(source: Any, settings: JobSettings) -> Any:
    return hiding_secrets(locations_in(source), settings.secret_holders)


@contextmanager
def places(settings: JobSettings | RefineSettings) -> Iterator[tuple[Workspace, Run | None]]:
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


def _carry_out(plan: Plan, space: Workspace, run: Run | None, earlier_notes: list[str]) -> Outcome:
    runner, store = suited(space.runner, len(plan.blocking.spans)), _block_store(plan, space)
    coordinates = series_coordinates(plan.series, reserved_names(plan.chosen))
    with reading_lazily(plan.series.attrs["source"]):
        source_blocks = plan.blocking.blocks(runner, space.temporary)
        with stage("Reading and encoding"):
            collection = encode_collection(runner, source_blocks, plan, store)
    counts = len(collection.keys), collection.n_reused
    space.kept.update(collection.keys)
    missing = 1 - collection.usability.counts.observed / (
        len(plan.series) * plan.method.length * plan.method.n_variables
    )
    log.info("%.1f%% of values missing; blocks: %d, of which reused: %d", 100 * missing, *counts)
    encoded = plan.series
    plan, collection = plan.reviewed(collection)
    if plan.series is not encoded:
        return _carry_out(plan, space, run, [*earlier_notes, *collection.notes])
    notes = [*earlier_notes, *plan.input_warnings(collection), *collection.notes]
    plan.check_enough_series(sum(collection.sizes), " ".join(notes))
    if not plan.settings.hold:  # under which values are meant to repeat
        notes += runner.run(
            flat_run_warnings, runner.task(operator.getitem, collection.readings, _CHECKED), plan.variables
        )

    publisher = run and Publisher(space.runner, run, fingerprint(plan, collection, coordinates))
    if publisher and (result := publisher.unchanged()) is not None:
        log.info("Nothing has changed since run %s, so nothing is committed", result.attrs["run"])
        return Outcome(result, False, *counts)
    result = plan.fit(runner, source_blocks, collection, space, coordinates, notes)
    with stage("Writing the result" if publisher else "Gathering the result"):
        if publisher:
            lasting = (
                [*sorted(space.kept), ledger_key(_job_name(plan.settings))]
                if plan.settings.last
                else collection.keys
            )
            return Outcome(*publisher.publish(result, lasting), *counts)
        return Outcome(runner.compute(result), False, *counts)
