"""In which commits the rows of a table's data files were first written.

A DELETE or a compaction copies old rows into a new file, so the age of a file says nothing of the age of its rows.
Replaying the commits gives each file the span of commits that its rows come from. Where the spans of two files overlap,
or one file joins several, the order of their rows is lost.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

EXPIRED = -1  # stands for every commit that the table no longer remembers


@dataclass(frozen=True, eq=False)
class CommitSpan:
    """The rows of one file were first written in the commits from `first` to `last`."""

    first: int
    last: int
    is_mixed: bool = False  # its own rows may be out of order
    table: str = ""


@dataclass(frozen=True)
class Commit:
    """`added` and `removed` give the partition of each file, by its path."""

    number: int
    # What the added files hold: new rows, rows of the removed files, the same in another order, or old and new rows.
    kind: Literal["append", "rewrite", "compaction", "merge"]
    added: Mapping[str, Hashable]
    removed: Mapping[str, Hashable]


def replay(commits: Iterable[Commit], paths: Iterable[str], table: str) -> dict[str, CommitSpan]:
    """When the rows of each of `paths` were first written, from the `commits` of a `table`, oldest first."""
    known: dict[str, CommitSpan] = {}
    forgotten = CommitSpan(EXPIRED, EXPIRED, is_mixed=True)
    for commit in commits:
        by_partition = defaultdict(list)
        for path, partition in commit.removed.items():
            by_partition[partition].append(known.setdefault(path, forgotten))
        spans = {partition: _descendant(commit, sources) for partition, sources in by_partition.items()}
        # An update can move a row to another partition.
        elsewhere = _descendant(commit, [each for sources in by_partition.values() for each in sources])
        for path, partition in commit.added.items():
            # A known file is added again by a RESTORE, and with each new deletion vector.
            known.setdefault(path, spans.get(partition, elsewhere))
    return {path: replace(known.get(path, forgotten), table=table) for path in paths}


def _descendant(commit: Commit, sources: list[CommitSpan]) -> CommitSpan:
    """When the rows of a file were first written, if the `commit` made it while it removed the files `sources`."""
    if commit.kind == "compaction" and not sources:
        return CommitSpan(EXPIRED, commit.number, is_mixed=True)
    if commit.kind == "append" or not sources:
        return CommitSpan(commit.number, commit.number)
    last = commit.number if commit.kind == "merge" else max(source.last for source in sources)
    is_mixed = commit.kind != "rewrite" or len(sources) > 1 or sources[0].is_mixed
    return CommitSpan(min(source.first for source in sources), last, is_mixed)


@dataclass(frozen=True)
class WriteOrder:
    """`CommitSpan` for the numbered files of a source, as arrays."""

    table: np.ndarray
    first: np.ndarray
    last: np.ndarray
    is_mixed: np.ndarray

    @classmethod
    def of(cls, files: list[CommitSpan]) -> Self:
        tables = np.unique([file.table for file in files], return_inverse=True)[1]
        return cls(tables, *np.array([(file.first, file.last, file.is_mixed) for file in files]).T)

    @property
    def is_certain(self) -> bool:
        order = np.lexsort((self.first, self.table))
        return not (self.is_mixed.any() or self.is_unknown(order[:-1], order[1:]).any())

    def is_unknown(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """For pairs of files, whether a row of either may be the later one."""
        overlap = (self.first[one] <= self.last[other]) & (self.first[other] <= self.last[one])
        return np.where(
            one == other, self.is_mixed[one] > 0, overlap & (self.table[one] == self.table[other])
        )
