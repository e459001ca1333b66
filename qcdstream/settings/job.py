"""Where a job runs and writes, and the full set of options of each kind of job."""

import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qcdstream.settings.base import Options
from qcdstream.settings.fit import FitOptions, SpectrumOptions
from qcdstream.settings.input import InputOptions, Text

_SMALLEST_MEMORY_LIMIT = 2**20


def _as_bytes(size: Any) -> Any:
    if isinstance(size, str):
        from dask.utils import parse_bytes

        if not re.match(r"\s*\d", size):
            raise ValueError("give a size such as 2GiB")
        size = parse_bytes(size)
    if isinstance(size, int | float) and size < _SMALLEST_MEMORY_LIMIT:
        raise ValueError("it is under 1MiB; give a size with its unit, such as 2GiB")
    return size


Location = Annotated[
    str, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, os.PathLike) else path)
]
Span = Annotated[int | Text, Field(union_mode="left_to_right")]  # steps, or a duration


class ExecutionOptions(Options):
    """Where the work is done. These change a result only by rounding."""

    scheduler: str | None = Field(
        None, description="Address of a dask scheduler. Default: the active Client, else threads."
    )
    workers: int | None = Field(None, ge=1, description="Start a local cluster of this many processes.")
    memory_limit: Annotated[int, BeforeValidator(_as_bytes)] | None = Field(
        None, description="Working memory of one process, such as 2GiB. Default: 512MiB a thread."
    )
    block_size: int | None = Field(
        None, ge=1, description="Series that are read and worked on together. Default: from memory_limit."
    )
    scratch: Location | None = Field(
        None,
        min_length=1,
        description="Folder or URL for intermediate blocks. Default: the output's features/.",
    )

    @model_validator(mode="after")
    def _check_one_cluster(self) -> Self:
        if self.scheduler and self.workers:
            raise ValueError("Give scheduler or workers, not both")
        return self


class JobSettings(ExecutionOptions, InputOptions):
    """What every job that fits a source takes."""

    output: Location | None = Field(None, min_length=1, description="Folder or URL to commit the result to.")


class Settings(JobSettings, FitOptions):
    """The options of `cluster`, of its command and of its job file."""


class IngestSettings(InputOptions):
    """The options of `ingest`."""

    scheduler: str | None = Field(
        None, description="Address of a dask scheduler, whose workers then read and write. Default: threads."
    )
    workers: int | None = Field(None, ge=1, description="Start a local cluster of this many processes.")


class AssignSettings(ExecutionOptions, InputOptions):
    """The options of `assign`."""

    output: Location | None = Field(
        None, min_length=1, description="File to write: .parquet, .csv, .nc or .zarr."
    )


class TrackSettings(AssignSettings):
    """The options of `track`."""

    window: Span = Field(description="Length of a window, in steps or as a duration such as 14d.")
    stride: Span | None = Field(None, description="Distance between windows. Default: half a window.")


class SpectrumSettings(SpectrumOptions, InputOptions):
    """The options of `spectrum`, `coherency` and `distances`."""


class BandSettings(SpectrumSettings):
    """The options of `confidence_bands`."""

    of: Literal["spectrum", "coherency"] = Field("spectrum", description="What the bands are for.")
    confidence: float = Field(0.9, gt=0, lt=1, description="How often a band should hold the true value.")
