"""Adding the findings of splits to those of the source, where the results are: on a cluster, that is on a worker.

Each result lists its ids, times and segments. Sent to the client, they would grow with the files.
"""

import pickle
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qcdstream.sources.formats.write_order import Written
from qcdstream.sources.tables.findings import Assumptions, Findings, SourceFindings
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.regroup import Placed
from qcdstream.sources.tables.spill import Spill
from qcdstream.sources.tables.splits import Parsed, SplitTimes, TaskResult


@dataclass
class Added(TaskResult):
    """Of some results in order. They were added up to the first that failed, or whose split must be read again."""

    count: int = 0
    is_outdated: bool = False  # the next one's file changed after its window was fitted
    most_ids: int = 0
    assumptions: Assumptions = field(default_factory=Assumptions)


@dataclass
class Total:
    """Of the splits so far."""

    found: SourceFindings
    placed: list[Placed] = field(default_factory=list)


@dataclass(frozen=True)
class Adding:
    spill: Spill  # that has the segments
    temporary: Spill | None  # on a cluster: where their indices go, so that not every worker holds them all
    with_varying: bool

    def add(
        self, total: Total, results: list[Parsed | None], written: list[Written | None], is_informed: bool
    ) -> tuple[Total, Added]:
        """The first result `is_informed` if it was read on all that the ones before it have shown."""
        if self.temporary:  # a task may run twice, so it changes no argument
            total = Total(pickle.loads(pickle.dumps(total.found)), list(total.placed))
        added = Added()
        for parsed, own in zip(results, written, strict=True):
            added.is_outdated = parsed is None
            if parsed is None or not self._add_one(
                total, parsed, own, added, is_informed and not added.count
            ):
                break
            added.count += 1
        if self.temporary and total.found.inventory.times:
            total.found.inventory.times.sorted()  # which merges those that the files share
        added.assumptions = total.found.assumptions(with_varying=self.with_varying)
        return total, added

    def _add_one(
        self, total: Total, parsed: Parsed, written: Written | None, added: Added, is_informed: bool
    ) -> bool:
        found = total.found
        added.keys += parsed.keys
        is_admitted = parsed.findings is not None and found.admits(parsed.findings)
        if not (is_admitted or is_informed or parsed.revision):
            for segment in parsed.segments:
                self.spill.discard(segment.columns)
            return False
        added.warnings += parsed.warnings
        added.failure, added.revision = parsed.failure, parsed.revision
        if parsed.findings is None or parsed.failure or parsed.revision:
            return False
        with (own := TaskResult()).noting_faults():
            numbers = found.add(parsed.findings)
        added.warnings += own.warnings
        added.failure, added.revision = own.failure, own.revision
        if own.failure or own.revision:
            return False
        placed = [replace(Placed.of(own, self.spill, numbers), written=written) for own in parsed.segments]
        total.placed += [each.lightened(self.temporary) for each in placed] if self.temporary else placed
        added.most_ids = max(added.most_ids, len(numbers))
        return True


def pooled_times(surveys: list[SplitTimes]) -> tuple[list[SplitTimes], np.ndarray]:
    """Each with only its last time, and the times of them all."""
    times, alike, light = DistinctTimes(), dict[Any, Findings](), []
    for seen in surveys:
        times.add(seen.times)
        if (found := seen.findings) and found.parser:  # most files have the same, which then travel once
            found = alike.setdefault((found.parser.gist(), frozenset(found.renames_used)), found)
        light.append(replace(seen, times=seen.times[-1:], findings=found))
    return light, times.sorted() if times else np.zeros(0)
