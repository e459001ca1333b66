"""The commands that compute. Each imports what it needs when it runs, so that help is quick."""

from typing import Annotated, Any, cast

import typer

import qcdstream as qs
from qcdstream.cli import compiling, text
from qcdstream.cli.flags import flags_of
from qcdstream.cli.results import AsJson, Out, Run, print_summary
from qcdstream.redaction import redact
from qcdstream.settings.discover import DiscoverSettings, RefineSettings
from qcdstream.settings.job import AssignSettings, IngestSettings, JobSettings, Settings, TrackSettings
from qcdstream.settings.simulation import ScenarioName, SimulationOptions

_N_LISTED = 5

Sources = Annotated[list[str], typer.Argument(metavar="SOURCE", help="Files, folders, globs or URLs.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Print the plan, with memory and disk estimates, and stop.")
]


@flags_of(DiscoverSettings)
def discover(sources: Sources, as_json: AsJson = False, dry_run: DryRun = False, **options: Any) -> None:
    """Find the kinds of series in a collection."""
    _carry_out(_one_or_all(sources), DiscoverSettings.parse(options), as_json, dry_run)


@flags_of(RefineSettings)
def refine(out: Out, run: Run = None, as_json: AsJson = False, **options: Any) -> None:
    """Fit a result again, with known series or another number of clusters.

    The new run is committed to OUT, unless -o names another place. No source is read.
    """
    from qcdstream.pipeline.discover.api import run_refine

    settings = RefineSettings.parse({"output": out} | options)
    outcome = run_refine(qs.open_result(out, run=run, storage_options=settings.storage_options), settings)
    print_summary(outcome.result, settings.output, as_json, {"committed": outcome.committed})


@flags_of(Settings)
def cluster(sources: Sources, as_json: AsJson = False, dry_run: DryRun = False, **options: Any) -> None:
    """Group series by c-means or c-medoids, with every choice open."""
    _carry_out(_one_or_all(sources), Settings.parse(options), as_json, dry_run)


@flags_of(DiscoverSettings, Settings)
def run(
    job_file: Annotated[str, typer.Argument(metavar="JOB.toml", help="A source, a job and its options.")],
    as_json: AsJson = False,
    dry_run: DryRun = False,
    **options: Any,
) -> None:
    """Run a job file. Flags replace its keys."""
    from qcdstream.pipeline.jobfile import read_job

    _carry_out(*read_job(job_file, options), as_json, dry_run)


def _carry_out(source: Any, settings: JobSettings, as_json: bool, dry_run: bool) -> None:
    from qcdstream.pipeline.job import plan_job, run_job

    if dry_run:
        plan = plan_job(source, settings)
        print(text.as_json(plan) if as_json else text.plan_text(plan))
        return
    outcome = run_job(source, settings)
    details = {
        "committed": outcome.committed,
        "n_blocks": outcome.n_blocks,
        "n_blocks_reused": outcome.n_reused,
    }
    print_summary(outcome.result, settings.output, as_json, details)


@flags_of(IngestSettings)
def ingest(
    sources: Sources,
    output: Annotated[str, typer.Option("--output", "-o", help="The zarr store to write.")],
    append: Annotated[
        bool, typer.Option("--append", help="Add new, late and corrected readings to the store.")
    ] = False,
    **options: Any,
) -> None:
    """Turn tables into a chunked store."""
    _print_stored(qs.ingest(_one_or_all(sources), output, append=append, **options), output)


@flags_of(SimulationOptions)
def simulate(
    scenario: Annotated[str, typer.Argument(help="toy, 1 to 6, or sensors.")],
    output: Annotated[str, typer.Option("--output", "-o", help="A .zarr, .nc, .parquet or .csv name.")],
    **options: Any,
) -> None:
    """Write simulated series with known clusters."""
    from qcdstream.simulation.simulate import save_series

    series = qs.simulate(cast(ScenarioName, scenario), **options)
    save_series(series, output)
    _print_stored(series, output)


def _print_stored(series: Any, output: str) -> None:
    print("{:,} series × {:,} steps × {} variables in".format(*series.shape), redact(output))


@flags_of(AssignSettings)
def assign(out: Out, sources: Sources, **options: Any) -> None:
    """Give other series memberships under a result."""
    _print_placed(qs.assign(out, _one_or_all(sources), **options), options.get("output"))


@flags_of(TrackSettings)
def track(out: Out, sources: Sources, **options: Any) -> None:
    """Follow memberships over sliding windows."""
    _print_placed(qs.track(out, _one_or_all(sources), **options), options.get("output"))


@flags_of(AssignSettings)
def stability(out: Out, sources: Sources, as_json: AsJson = False, **options: Any) -> None:
    """Say how far to trust a result's labels and clusters."""
    from qcdstream.analysis.summary import summarise_trust

    found = qs.stability(out, _one_or_all(sources), **options)
    trust, confidence = summarise_trust(found), found["confidence"].values
    n_placed, output = int(found["confidence"].count()), options.get("output")
    if as_json:
        print(text.as_json(trust | {"n_used": n_placed, "output": output and redact(output)}))
        return
    least = found[["membership", "label", "confidence"]].isel(
        series=confidence.argsort()[: min(n_placed, _N_LISTED)]
    )
    print(text.trust_text(trust, n_placed))
    print(f"\nLeast confident:\n{text.frame_table(least.reset_coords(drop=True).qcd.to_frame())}\n")
    print(
        f"All {found.sizes['series']:,} series are in {redact(output)}"
        if output
        else "-o writes every series to a file."
    )


def _print_placed(placed: Any, output: str | None) -> None:
    if output:
        print(f"Memberships of {placed.sizes['series']:,} series in {redact(output)}")
    else:
        print(text.frame_table(placed[["membership", "label", "status"]].qcd.to_frame()))


def _one_or_all(sources: list[str]) -> str | list[str]:
    return sources[0] if len(sources) == 1 else sources


COMMANDS = (discover, refine, run, cluster, assign, track, stability, ingest, simulate, compiling.compile)
