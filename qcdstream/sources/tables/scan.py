"""The pass over a source's tables: detect, read in parts, and read again whatever a revision bears on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from qcdstream.errors import QcdstreamError
from qcdstream.execution.runner import Handle
from qcdstream.sources.columns.notices import Notices, holding_warnings
from qcdstream.sources.description.evidence import Evidence
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.detection.columns import respellings
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.detection.revise import Revised, revise
from qcdstream.sources.series import labelled
from qcdstream.sources.series.time_range import TimeRange, nothing_inside
from qcdstream.sources.tables import sort
from qcdstream.sources.tables.cache import ParseCache
from qcdstream.sources.tables.inventory import Inventory
from qcdstream.sources.tables.pool import ReaderPool
from qcdstream.sources.tables.regroup import Placed, Segments
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.spill import LocalSpill, Spill
from qcdstream.sources.tables.splits import Instructions, Split, by_row_groups, cut, read_splits
from qcdstream.sources.tables.summary import Summary, TaskOutput, merged
from qcdstream.sources.tables.window import WindowFinder
from qcdstream.timestep import Step, parse_step

_MOST_SENT_BYTES = 2**22  # dask warns of graphs beyond 10 MB


@dataclass
class Scan:
    """A finished pass. Its `Segments` lie where they were read: on a cluster, that is on the workers."""

    tables: TableSource
    description: Description
    evidence: Evidence
    summary: Summary
    segments: Handle
    window: TimeRange
    resample: Step | None
    pool: ReaderPool
    is_cached: bool

    def is_large(self, array_bytes: int) -> bool:
        """Whether an array of this size, made of the readings, should not be held whole."""
        if self.pool.is_cluster:  # what the client holds, it must send to the workers again
            return array_bytes > min(labelled.CHUNK_BYTES, _MOST_SENT_BYTES)
        held = 0 if self.is_cached else self.summary.inventory.n_bytes
        return held > sort.MEMORY_BYTES or array_bytes > 2 * sort.MEMORY_BYTES


@contextmanager
def scanned(tables: TableSource, resources: Resources) -> Iterator[Scan]:
    with tables, LocalSpill(sort.MEMORY_BYTES) as local:
        cache, notices = ParseCache.of(tables, resources), Notices()
        with notices.giving():
            description = cache.detected(tables, resources.kept) if cache else detect(tables)[0]
        splits = cut(tables, description)
        if splits[0].item is tables:  # which only this process can read
            resources, cache = Resources(), None
        pool = ReaderPool(resources, [item for _, item in tables.items], local)
        if pool.is_cluster and not cache and len(splits) < pool.n_tasks // 2:
            splits = [part for split in splits for part in by_row_groups(split)]
        options, dates = tables.plain_options(), bool(description.times and description.times.gives_dates)
        resample = parse_step(options.resample, "resample", dates=dates) if options.resample else None
        spill = cache.spill if cache else pool.temporary_spill()
        instructions = Instructions(options, description, resample, spill, len(tables))
        yield _read(tables, splits, instructions, pool, cache, notices, resources.kept)


def _read(
    tables: TableSource,
    splits: Sequence[Split],
    instructions: Instructions,
    pool: ReaderPool,
    cache: ParseCache | None,
    notices: Notices,
    kept: set[str],
) -> Scan:
    """Part 0 stands for the splits outside the window. Each further one is the work of a task."""
    revised, parts = Revised(instructions.description), dict[int, Handle]()
    read = partial(_packed, cache.read if cache else read_splits)
    cached_times = cache.read_times if cache else None
    while revised.evidence is None:
        if not parts:
            instructions = replace(instructions, description=revised.description, window=TimeRange())
            finder = WindowFinder(tables.name, splits, instructions, pool, cached_times)
            window, inside, parts[0] = finder.find()
            instructions = replace(instructions, window=window, is_alone=len(inside) == 1)
            groups = [[], *pool.grouped(inside)]
        due = [at for at in range(len(groups)) if at not in parts]
        calls = [(groups[at], replace(instructions, description=revised.of(at))) for at in due]
        parts.update(zip(due, pool.read("Reading the tables", read, calls, _is_cut_short), strict=False))
        shown = [pool.task(_without_readings, parts[at]) for at in sorted(parts)]
        review = pool.run(_review, revised.description, *shown)
        kept.update(review.keys)
        notices.give(review.warnings)
        if isinstance(review.result, QcdstreamError):
            raise review.result
        revised = review.result
        has_other_times = revised.description.times != instructions.description.times  # and so another window
        for at in list(parts if has_other_times else revised.again):
            pool.run(_discard, parts.pop(at))
    summary, segments = _joined(pool, [parts[at] for at in sorted(parts)], revised)
    if not summary.inventory and not window.is_open and not summary.usage.saw_rows:
        raise nothing_inside(tables.options, finder.times_of(range(len(splits))))
    resample = instructions.resample
    return Scan(
        tables, revised.description, revised.evidence, summary, segments, window, resample, pool, bool(cache)
    )


def _packed(
    read: Callable[..., TaskOutput], splits: Sequence[Split], instructions: Instructions
) -> TaskOutput:
    part = read(splits, instructions)
    part.summary.ids.close()
    part.summary.ids.pack()
    return part


def _is_cut_short(part: TaskOutput) -> bool:
    return part.evidence.is_cut_short


def _discard(part: TaskOutput) -> None:
    for placed in part.placed:
        placed.spill.discard(placed.segment.columns)


def _without_readings(part: TaskOutput) -> TaskOutput:
    return replace(part, summary=Summary(Inventory(None)), placed=[])


@dataclass(frozen=True)
class _Review:
    result: Revised | QcdstreamError
    warnings: list[str]
    keys: set[str]


def _review(description: Description, *parts: TaskOutput) -> _Review:
    """Of the parts up to the first that was cut short."""
    read: list[TaskOutput] = []
    for part in parts:
        read.append(part)
        if part.evidence.is_cut_short:
            break
    result: Revised | QcdstreamError
    with holding_warnings([message for part in read for message in part.warnings]) as warnings:
        try:
            result = revise(description, [part.evidence for part in read])
        except QcdstreamError as error:
            result = error
    is_final = isinstance(result, QcdstreamError) or result.evidence is not None
    keys = {key for part in read for key in part.keys}
    return _Review(result, list(dict.fromkeys(warnings)) if is_final else [], keys)


def _joined(pool: ReaderPool, parts: Sequence[Handle], revised: Revised) -> tuple[Summary, Handle]:
    """The summary of all the parts, and their `Segments` under its numbers for the series."""
    total = pool.runner.reduce(merged, [pool.task(getattr, part, "summary") for part in parts])
    twins = revised.evidence.twins if revised.evidence and revised.description.layout.wide else None
    total = pool.keep(_with_one_spelling, total, twins)
    spill = pool.temporary_spill() if pool.is_cluster else None
    segments = pool.keep(Segments.of, *(pool.task(_placed, part, total, spill) for part in parts))
    return pool.fetch(total), segments


def _with_one_spelling(summary: Summary, twins: set[str] | None) -> Summary:
    """Only ids from the headers of wide tables are joined so."""
    respelled = {} if twins is None else respellings(list(summary.ids.numbers), twins)
    return merged(summary, respelled=respelled) if respelled else summary


def _placed(part: TaskOutput, total: Summary, spill: Spill | None) -> list[Placed]:
    """On a cluster their indices go to `spill`, so that not every worker holds them all."""
    numbers = total.ids.find(part.summary.ids)
    placed = [own.renumbered(numbers) for own in part.placed]
    return [own.lightened(spill) for own in placed] if spill else placed
