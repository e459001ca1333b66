"""Adding the findings of splits to those of the source, where the results are: on a cluster, that is on a worker.

Each result lists its ids and times. Sent to the client, they would grow with the series times the files.
"""

import pickle
from dataclasses import dataclass, field, replace

import numpy as np

from qcdstream.sources.tables.findings import Assumptions, SourceFindings
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.regroup import Placed
from qcdstream.sources.tables.spill import Spill
from qcdstream.sources.tables.splits import Parsed, SplitTimes, TaskResult


@dataclass
class Added(TaskResult):
    """Of some results in order. They were added up to the first that failed, or whose split must be read again."""

    placed: list[list[Placed]] = field(default_factory=list)  # for each that was added
    is_outdated: bool = False  # the next one's file changed after its window was fitted
    most_ids: int = 0
    assumptions: Assumptions = field(default_factory=Assumptions)


@dataclass(frozen=True)
class Adding:
    spill: Spill  # that has the segments
    temporary: Spill | None  # on a cluster: where their indices go, which the client has no use for
    with_varying: bool

    def add(
        self, found: SourceFindings, results: list[Parsed | None], is_informed: bool
    ) -> tuple[SourceFindings, Added]:
        """The first result `is_informed` if it was read on all that the ones before it have shown."""
        if self.temporary:  # a task may run twice, so it changes no argument
            found = pickle.loads(pickle.dumps(found))
        added = Added()
        for at, parsed in enumerate(results):
            added.is_outdated = parsed is None
            if parsed is None or not self._add_one(found, parsed, added, is_informed and at == 0):
                break
        if self.temporary and found.inventory.times:
            found.inventory.times.sorted()  # which merges those that the files share
        added.assumptions = found.assumptions(with_varying=self.with_varying)
        return found, added

    def _add_one(self, found: SourceFindings, parsed: Parsed, added: Added, is_informed: bool) -> bool:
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
        placed = [Placed.of(segment, self.spill, numbers) for segment in parsed.segments]
        added.placed.append([each.lightened(self.temporary) for each in placed] if self.temporary else placed)
        added.most_ids = max(added.most_ids, len(numbers))
        return True


def pooled_times(surveys: list[SplitTimes]) -> tuple[list[SplitTimes], np.ndarray]:
    """Each with only its last time, and the times of them all."""
    times = DistinctTimes()
    for seen in surveys:
        times.add(seen.times)
    return [replace(seen, times=seen.times[-1:]) for seen in surveys], times.sorted() if times else np.zeros(
        0
    )
