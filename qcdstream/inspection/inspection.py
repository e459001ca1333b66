"""`inspect`, and what it returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.execution.progress import log
from qcdstream.inspection import display, facts
from qcdstream.inspection.jobfile import job_text
from qcdstream.inspection.survey import Doubt, survey
from qcdstream.redaction import hiding_secrets
from qcdstream.settings.input import InputKeywords, InputOptions
from qcdstream.settings.keywords import takes
from qcdstream.sources.open import locations_in, rereadable, resolve


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """How a source is read. It shows itself when printed, and in a notebook."""

    source: str
    is_whole: bool  # all of it was read, and not only a sample
    form: dict[str, str]
    columns: pd.DataFrame
    first_rows: pd.DataFrame
    variables: pd.DataFrame
    coverage: pd.DataFrame
    span: tuple[Any, Any]
    doubts: list[Doubt]

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


@takes(InputOptions)
def inspect(
    source: Any, output: str | os.PathLike[str] | None = None, **options: Unpack[InputKeywords]
) -> Inspection:
    """Show how a source is read, from a sample of it, with every doubt and obstacle at once.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes, or would refuse.
    output : path, optional
        A job file to write, such as job.toml. It runs `discover` with all that was detected pinned, and stops if
        the files later change their form.
    **options
        Those of `open_series`.

    Returns
    -------
    Inspection
        Print it, or show it in a notebook. `columns`, `first_rows`, `variables` and `coverage` are data frames.
        Each of `doubts` has a `message`, `is_obstacle`, and the options that were `assumed` in order to go on.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"id": list("aabbcc"), "day": ["01/02/2024", "02/02/2024"] * 3, "flow": range(6)})
    >>> found = qs.inspect(frame)
    >>> found.columns["role"].to_dict(), found.doubts[0].assumed
    ({'id': 'id', 'day': 'time', 'flow': 'variable'}, {'date_order': 'dmy'})
    """
    with hiding_secrets(
        locations_in(source, options.get("metadata"), output), options.get("storage_options")
    ):
        given = InputOptions.parse(options)
        if output is not None:
            _check_is_job_file(os.fspath(output))
        found = survey(rereadable(resolve(source, given)), given)
        found.doubts += facts.further_doubts(found)
        if output is not None:
            path = Path(output).absolute()
            _write(path, job_text(found, source, path.parent, f"{path.stem}_out"))
    times = [None] if found.array is None else found.array["time"].values
    return Inspection(
        found.source.name,
        found.values.is_whole if found.values else found.is_whole,
        facts.form_of(found),
        facts.columns_of(found),
        found.values.first_rows if found.values else pd.DataFrame(),
        facts.variables_of(found),
        facts.coverage_of(found),
        (times[0], times[-1]),
        found.doubts,
    )


def _check_is_job_file(path: str) -> None:
    if "://" in path:
        raise InputError(
            f"inspect writes its job file to a local path, and {path} is a URL. Copy it there afterwards."
        )
    if Path(path).suffix != ".toml":
        raise InputError(f"inspect writes a job file, which {path} does not suggest. End it in .toml.")


def _write(path: Path, text: str) -> None:
    """A job file that is there may have been edited, so it is kept beside the new one."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_file() and path.read_bytes() != text.encode():
            path.replace(kept := path.with_suffix(".toml.bak"))
            log.info("The earlier %s is kept as %s", path.name, kept.name)
        path.write_bytes(text.encode())
    except OSError as error:
        raise QcdstreamError(f"Cannot write the job file {path}: {error.strerror}.") from None
