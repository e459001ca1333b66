"""The command that shows how a source is read."""

from typing import Annotated, Any

import typer

import qcdstream as qs
from qcdstream.cli.compute import Sources
from qcdstream.cli.flags import flags_of
from qcdstream.settings.input import InputOptions


@flags_of(InputOptions)
def inspect(
    sources: Sources,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="JOB.toml", help="Write a job with all of it pinned."),
    ] = None,
    **options: Any,
) -> None:
    """Show how a source is read, and every doubt about it."""
    found = qs.inspect(sources[0] if len(sources) == 1 else sources, output, **options)
    print(found)
    if output:
        has_obstacles = any(doubt.is_obstacle for doubt in found.doubts)
        advice = "Check what it marks as a guess or an obstacle, then run it" if has_obstacles else "Run it"
        print(f"\nWrote {output}. {advice} with: qcdstream run {output}")
