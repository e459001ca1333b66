"""What a job offers the readers of tables."""

from collections.abc import Callable
from dataclasses import dataclass, field

from qcdstream.execution.runner import Runner
from qcdstream.store.folder import Folder


@dataclass(frozen=True)
class Resources:
    """The folders are asked for only when they are needed."""

    runner: Runner | None = None
    shared: Callable[[], Folder | None] = lambda: None  # seen by every worker, and gone after the job
    lasting: Callable[[], Folder | None] = lambda: None  # where a later run will look
    kept: set[str] = field(default_factory=set)  # gets the keys of the blocks used there
