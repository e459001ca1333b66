"""A finding: one statement about what sets a cluster apart."""

from dataclasses import dataclass
from typing import NamedTuple


class Tag(NamedTuple):
    """A finding in a few words, from which a cluster's name is put together."""

    words: str  # such as "peaks at 08:00"
    subject: str = ""  # the variable that they are said of, unless there is no need to name it


class Events(NamedTuple):
    """The two events of a finding from the profile, such as high NO2 and low O3."""

    lag: int
    first_level: float
    second_level: float


@dataclass(frozen=True)
class Finding:
    """A sentence about one cluster, with what is needed to rank it and to name the cluster after it."""

    topic: str  # such as "level" or "daily"; of one variable, each topic is told once
    view: str  # the view that compares what it is about
    variables: tuple[int, ...]  # positions
    sentence: str
    tag: Tag | None  # None if it would make a poor name
    strength: float  # how well it separates the cluster from the others, from 0 to 1
    visibility: float = 1.0  # a factor on its rank: lower if a plot hardly shows it, or it tells of a lack
    events: Events | None = None
    others: frozenset[int] = frozenset()  # positions of the clusters from which it sets this one apart
    comparative: Tag | None = None  # such as "smoother": what goes before "than in" one of those
