"""One statement about what sets a cluster apart."""

from dataclasses import dataclass
from typing import NamedTuple


class Events(NamedTuple):
    """The two events of a finding about a link."""

    lag: int
    first_level: float
    second_level: float


@dataclass(frozen=True)
class Finding:
    """A sentence about one cluster, with what is needed to rank it."""

    topic: str  # such as "level" or "daily"; of one variable, each topic is told once
    view: str  # the view that compares what it is about
    variables: tuple[int, ...]  # positions
    sentence: str
    tag: str  # the same in a few words, for the cluster's name
    strength: float  # how well it separates the cluster from the others, from 0 to 1
    visibility: float = (
        1.0  # multiplies its rank: lower if it is hard to see in a plot, or is the lack of something
    )
    events: Events | None = None
    rivals: frozenset[int] = frozenset()  # positions of the clusters from which it sets this one apart
