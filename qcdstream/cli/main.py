"""The `qcdstream` command: results to standard output, progress and warnings to standard error."""

import copy
import io
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from qcdstream._version import __version__
from qcdstream.cli import compute, inspect, results
from qcdstream.cli.examples import EXAMPLES, OVERVIEW
from qcdstream.cli.flags import GroupedHelp
from qcdstream.errors import QcdstreamError, QcdstreamWarning, StorageError
from qcdstream.execution.progress import draws_bars, log
from qcdstream.redaction import redact

# Help is plain text: drawing it with rich would add a third to the time it takes.
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)
_COMMANDS = (inspect.inspect, *compute.COMMANDS, *results.COMMANDS)
for command in sorted(_COMMANDS, key=lambda each: list(EXAMPLES).index(each.__name__)):
    app.command(command.__name__, cls=GroupedHelp)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"qcdstream {__version__}")
        raise typer.Exit


@app.callback(help=OVERVIEW)
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """The options that come before any command."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 on success, 2 on bad input or options, and 1 where a retry may help."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # cron's locale may be ASCII
    try:
        with _reporting():
            _app_for(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="qcdstream")
    except QcdstreamError as error:
        print(redact(f"Error: {error}"), file=sys.stderr)
        sys.exit(1 if isinstance(error, StorageError) else 2)


def _app_for(arguments: Sequence[str]) -> typer.Typer:
    """With only the command that is asked for, as typer builds the 400 flags of all that it has."""
    narrowed = copy.copy(app)
    asked = [each for each in app.registered_commands if [each.name] == list(arguments[:1])]
    narrowed.registered_commands = asked or app.registered_commands
    return narrowed


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)  # looked up now, because the bars replace it


@contextmanager
def _reporting() -> Iterator[None]:
    def show_warning(message: Any, category: type, *where: Any, **more: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    handler, level = _ToStderr(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    draws_bars.set(sys.stderr.isatty())
    # A scheduler's SIGTERM then unwinds the job, which removes its temporary files.
    on_terminate = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", QcdstreamWarning)
            warnings.showwarning = show_warning
            yield
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        log.removeHandler(handler)
        log.setLevel(level)
