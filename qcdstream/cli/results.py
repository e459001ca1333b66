"""The commands that read and tend an output."""

import json
import sys
from typing import Annotated, Any

import typer

import qcdstream as qs
from qcdstream.cli import text
from qcdstream.cli.flags import flags_of
from qcdstream.errors import InputError
from qcdstream.redaction import redact
from qcdstream.settings.input import InputOptions

Out = Annotated[str, typer.Argument(metavar="OUT", help="The output folder or URL of a job.")]
Run = Annotated[str | None, typer.Option("--run", help="Id or number of a run. Default: the newest.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

on_any_storage = flags_of(InputOptions, only=("storage_options",))


def print_summary(result: Any, output: str | None, as_json: bool, details: dict[str, Any]) -> None:
    from qcdstream.analysis.queries import AMBIGUOUS_UP_TO
    from qcdstream.analysis.summary import summarise

    place = output and redact(output).rstrip("/")
    store = place and f"{place}/runs/{result.attrs['run']}/result.zarr"
    summary = summarise(result) | {"output": place, "store": store} | details
    print(text.as_json(summary) if as_json else text.summary_text(summary, AMBIGUOUS_UP_TO))


@on_any_storage
def show(
    out: Out,
    cluster: Annotated[
        str | None, typer.Option(help="List a cluster's members, by its number or name.")
    ] = None,
    ambiguous: Annotated[
        bool, typer.Option("--ambiguous", help="List series with no clear cluster.")
    ] = False,
    similar: Annotated[str | None, typer.Option(help="List the series most like this id.")] = None,
    outliers: Annotated[bool, typer.Option("--outliers", help="List the most outlying series.")] = False,
    series_id: Annotated[str | None, typer.Option("--series", help="Show the series with this id.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Say what sets each cluster apart.")] = False,
    to_label: Annotated[
        bool, typer.Option("--to-label", help="List the series whose names would teach most.")
    ] = False,
    cutoff: Annotated[
        float | None, typer.Option(help="Membership cut-off for --cluster and --ambiguous.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, help="Most rows to list.")] = 20,
    run: Run = None,
    as_json: AsJson = False,
    **storage: Any,
) -> None:
    """Summarise or query a result."""
    if (
        sum(
            [
                cluster is not None,
                ambiguous,
                similar is not None,
                outliers,
                series_id is not None,
                explain,
                to_label,
            ]
        )
        > 1
    ):
        raise InputError(
            "Give one of --cluster, --ambiguous, --similar, --outliers, --series, --explain and --to-label."
        )
    if cutoff is not None and cluster is None and not ambiguous:
        raise InputError("--cutoff goes with --cluster or --ambiguous.")
    result = qs.open_result(out, run=run, **storage)
    above = {} if cutoff is None else {"cutoff": cutoff}
    if cluster is not None:
        _print_series(result.qcd.members(_cluster_meant(result, cluster), **above), limit, as_json)
    elif ambiguous:
        _print_series(result.qcd.ambiguous(**above), limit, as_json)
    elif similar is not None:
        _print_series(result.qcd.similar(similar, n=limit), limit, as_json)
    elif outliers:
        _print_series(result.qcd.outliers(n=limit), limit, as_json)
    elif series_id is not None:
        matches = result.indexes["series"].astype(str) == series_id
        if not matches.any():
            raise InputError(f"The result has no series {series_id!r}.")
        _print_series(result.isel(series=matches), limit, as_json)
    elif to_label:
        _print_series(result.qcd.to_label(limit), limit, as_json)
    elif explain:
        _print_explanation(qs.explain(result), as_json)
    else:
        print_summary(result, out, as_json, {})
        for message in [] if as_json else json.loads(result.attrs["warnings"]):
            print(f"Warning: {message}", file=sys.stderr)


def _cluster_meant(result: Any, given: str) -> int | str:
    """A shell cannot tell the number 2 from the name "2". The number wins, so that every cluster can be asked for."""
    from qcdstream.analysis.display import given_names

    if not given.isdecimal() or int(given) not in result["cluster"].values:
        return given
    for number, name in given_names(result).items():
        if name == given and number != int(given):
            print(
                f"This is cluster {given}. The cluster named {given!r} is cluster {number}.", file=sys.stderr
            )
    return int(given)


def _print_explanation(explanation: Any, as_json: bool) -> None:
    if as_json:
        findings = (
            explanation[["name", "sentence", "view", "strength"]]
            .to_dataframe(["cluster", "rank"])
            .reset_index()
        )
        # A cluster with no finding keeps one row, for its name.
        _print_frame(
            findings[(findings["sentence"] != "") | (findings["rank"] == 0)].drop(columns="rank"), True
        )
        return
    for number in explanation["cluster"].values:
        own = explanation.sel(cluster=number)
        sentences = [text.printable(sentence) for sentence in own["sentence"].values if sentence]
        print(
            f"Cluster {number}: {text.printable(own['name'].item())}",
            *sentences or ["No finding."],
            sep="\n  ",
            end="\n\n",
        )
    for sentence in explanation["coordinate_sentence"].values:
        print(text.printable(sentence))


def _print_series(found: Any, limit: int, as_json: bool) -> None:
    _print_frame(found.drop_vars("score").isel(series=slice(limit)).qcd.to_frame(), as_json)
    if found.sizes["series"] > limit:
        print(f"Showing {limit:,} of {found.sizes['series']:,}; --limit shows more.", file=sys.stderr)


def _print_frame(frame: Any, as_json: bool) -> None:
    print(
        frame.to_json(orient="records", indent=2, date_format="iso") if as_json else text.frame_table(frame)
    )


@on_any_storage
def export(
    out: Out,
    file: Annotated[str, typer.Option("--output", "-o", help="A .parquet, .csv, .nc, .zarr or .delta name.")],
    run: Run = None,
    **storage: Any,
) -> None:
    """Write a result as Parquet, CSV or netCDF."""
    qs.export(qs.open_result(out, run=run, **storage), file, **storage)
    _print_written(file)


@on_any_storage
def report(
    out: Out,
    file: Annotated[str, typer.Option("--output", "-o", help="The HTML file to write.")],
    run: Run = None,
    **storage: Any,
) -> None:
    """Write a result as one self-contained HTML page."""
    qs.write_report(qs.open_result(out, run=run, **storage), file, **storage)
    _print_written(file)


def _print_written(file: str) -> None:
    print(f"Wrote {redact(file)}")


@on_any_storage
def runs(out: Out, as_json: AsJson = False, **storage: Any) -> None:
    """List the runs of an output."""
    _print_frame(qs.runs(out, **storage).reset_index(), as_json)


@on_any_storage
def prune(
    out: Out,
    keep: Annotated[int, typer.Option(help="How many of the newest runs to keep.")],
    as_json: AsJson = False,
    **storage: Any,
) -> None:
    """Remove old runs and unused blocks."""
    removed = qs.prune(out, keep=keep, **storage)
    print(
        text.as_json({"removed": removed})
        if as_json
        else "\n  ".join([f"Runs removed: {len(removed)}", *removed])
    )


COMMANDS = (show, report, export, runs, prune)
