"""The pass over a source's tables: tasks read its splits, and their findings are added up in order."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import concat, getitem

import numpy as np

from qcdstream.errors import InputError
from qcdstream.execution.runner import Handle
from qcdstream.slices import spans
from qcdstream.sources.columns.notices import Notices
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.files.file import File
from qcdstream.sources.series import labelled
from qcdstream.sources.series.time_range import TimeRange, find_time_range, needs_newest, nothing_inside
from qcdstream.sources.tables import sort
from qcdstream.sources.tables.adding_up import Adding, Total, pooled_times
from qcdstream.sources.tables.cache import Detected, ParseCache
from qcdstream.sources.tables.dated_folders import DatedFolders
from qcdstream.sources.tables.findings import Assumptions, SourceFindings
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.pool import ReaderPool, counting, uncounted
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.spill import LocalSpill
from qcdstream.sources.tables.splits import (
    Instructions,
    Split,
    SplitTimes,
    by_row_groups,
    cut,
    fitted,
    parse,
    survey,
)
from qcdstream.sources.timestamps.conventions import Revision
from qcdstream.timestep import parse_step

_MOST_SENT_BYTES = 2**22  # dask warns of graphs beyond 10 MB
_IDS_A_WAVE = 500_000


@contextmanager
def scanned(tables: TableSource, resources: Resources) -> Iterator[tuple["Scan", Handle]]:
    """All `Segments`. A table that contradicts the description has it revised, and the pass begins again."""
    with tables:
        cache, notices = _cache(tables, resources), Notices()
        detected = cache.detected(tables, lambda: _detect(tables)) if cache else _detect(tables)
        notices.give(detected.warnings)
        detected.raise_faults()
        resources.kept.update(detected.keys)
        description = detected.description
        while description is not None:
            with LocalSpill(sort.MEMORY_BYTES) as local:
                scan = Scan(tables, description, resources, local, cache, notices)
                try:
                    segments = scan.read()
                    description = scan.found.revised(description)
                except Revision as revision:
                    description = replace(scan.description, times=revision.conventions)
                if description is None:
                    yield scan, segments


def _cache(tables: TableSource, resources: Resources) -> ParseCache | None:
    """Only a rolling job on several files is likely to meet them again, beside new ones."""
    is_rolling = tables.options.last is not None and len(tables) > 1
    if (
        is_rolling
        and all(isinstance(item, File) for _, item in tables.items)
        and (folder := resources.lasting())
    ):
        return ParseCache.at(folder, tables.options)
    return None


def _detect(tables: TableSource) -> Detected:
    detected = Detected()
    with detected.noting_faults():
        detected.description = detect(tables)[0]
    return detected


class Scan:
    def __init__(
        self,
        tables: TableSource,
        description: Description,
        resources: Resources,
        local: LocalSpill,
        cache: ParseCache | None,
        notices: Notices,
    ) -> None:
        self.tables, self.description, self.window = tables, description, TimeRange()
        self._dates = description.times is not None and description.times.gives_dates
        resample = tables.options.resample
        self.resample = parse_step(resample, "resample", dates=self._dates) if resample else None
        self.found = SourceFindings(description, self.resample, tables.options)
        if tables.prior:
            self.found.continue_from(tables.prior.observed)
        self.parser, self.inventory = self.found.parser, self.found.inventory
        self._splits = cut(tables, description)
        is_whole = self._splits[0].opened is not None
        self.pool = ReaderPool(
            Resources() if is_whole else resources, [item for _, item in tables.items], local
        )
        self._cache, self._notices, self._kept = None if is_whole else cache, notices, resources.kept
        if self.pool.is_cluster and not self._cache and len(self._splits) < self.pool.n_threads:
            self._splits = [part for split in self._splits for part in by_row_groups(split)]
        spill = self._cache.spill if self._cache else self.pool.temporary_spill()
        self._instructions = Instructions(
            tables.plain_options(), description, self.resample, spill, len(tables)
        )
        self._surveys: dict[int, SplitTimes] = {}
        self._times = DistinctTimes()  # of those

    def read(self) -> Handle:
        self.window, chosen = self._find_window()
        chosen = [at for at in chosen if not self._pass_over(self._surveys.get(at))]
        splits = [
            fitted(replace(self._splits[at], window=self.window), self._surveys.get(at)) for at in chosen
        ]
        self._assumptions = self.found.assumptions(with_varying=not self._cache)
        runner = self.pool.near_results
        self._total = runner.share(Total(self.found))
        with counting("Reading the tables", len(splits)) as wave_of:
            done, size = 0, 2
            while done < len(splits):
                # What the first two show spares the others work. Kept results must not depend on it.
                wave = splits[done : done + size]
                with wave_of(done, len(wave)):
                    results = self._parse(wave, None if self._cache else self._assumptions)
                with uncounted():
                    self._add(wave, results, is_informed=not self._cache)
                # Each result lists the ids of its split, and one process holds a whole wave of them.
                size = int(np.clip(_IDS_A_WAVE // self._most_ids, self.pool.n_threads, self.pool.wave))
                done += len(wave)
                del results
        with uncounted():
            self.found = runner.run(getattr, self._total, "found")
            segments = runner.keep_one(runner.task(Segments, runner.task(getattr, self._total, "placed")))
            del self._total
        self.parser, self.inventory = self.found.parser, self.found.inventory
        if not self.inventory and not self.window.is_open and not self.found.saw_rows:
            raise nothing_inside(self.tables.options, self._observed(range(len(self._splits))))
        return segments

    def _pass_over(self, seen: SplitTimes | None) -> bool:
        """Whether a split can be skipped, as its times lie outside the window. Its findings are then added here."""
        if seen is None or seen.findings is None or not seen.lies_outside(self.window):
            return False
        self._notices.give(seen.warnings)
        self.found.add(seen.findings)
        return True

    def is_large(self, array_bytes: int) -> bool:
        """Whether an array of this size, made of the readings, should not be held whole."""
        if self.pool.is_cluster:  # what the client holds, it must send to the workers again
            return array_bytes > min(labelled.CHUNK_BYTES, _MOST_SENT_BYTES)
        held = 0 if self._cache else self.inventory.n_bytes
        return held > sort.MEMORY_BYTES or array_bytes > 2 * sort.MEMORY_BYTES

    def _parse(self, splits: list[Split], assumptions: Assumptions | None) -> Handle:
        task = self._cache.parse if self._cache else parse
        return self.pool.submit(task, splits, self._instructions, assumptions, len(splits) == 1)

    def _add(self, splits: list[Split], results: Handle, *, is_informed: bool) -> None:
        """Add a wave to the findings. A split that would now be read otherwise is read again, on all that is known."""
        runner = self.pool.near_results
        temporary = self.pool.temporary_spill() if self.pool.is_cluster else None
        adding = runner.share(Adding(self._instructions.spill, temporary, with_varying=not self._cache))
        self._most_ids = 1
        while splits:
            written = runner.share([getattr(split.file, "written", None) for split in splits])
            both = runner.keep_one(
                runner.task(Adding.add, adding, self._total, results, written, is_informed)
            )
            self._total, added = runner.task(getitem, both, 0), runner.run(getitem, both, 1)
            self._assumptions, self._most_ids = added.assumptions, max(self._most_ids, added.most_ids)
            self._kept.update(added.keys)
            self._notices.give(added.warnings)
            added.raise_faults()
            if splits := splits[added.count :]:
                if added.is_outdated:
                    splits[0] = replace(splits[0], window=self.window, version=None)
                later = runner.task(getitem, results, slice(added.count + 1, None))
                results = runner.task(concat, self._parse(splits[:1], self._assumptions), later)
                is_informed = True

    def _find_window(self) -> tuple[TimeRange, list[int]]:
        """The window, and the splits that may have readings in it."""
        options, times, everything = (
            self.tables.options,
            self.description.times,
            list(range(len(self._splits))),
        )
        if times and times.daily_at is not None:
            options = options.model_copy(update={"timezone": None})
        if times is None and needs_newest(options):
            raise InputError(
                f"{self.tables.name} has no time column to count last={options.last!r} back in. Give start."
            )
        given = None if needs_newest(options) else find_time_range(options, dates=self._dates)
        if options.last is not None and self._dates and (folders := DatedFolders.of(self._splits)):
            # Later folders may hold late readings, so they are read. Their times settle nothing here.
            asked = folders.newest(given.last if given else None)
            may_survey = asked | (given is None or folders.dates <= given.last)
            while len(observed := self._observed(np.flatnonzero(asked).tolist())):
                window = given or find_time_range(options, dates=True, observed=observed[-1:])
                if (needed := folders.needed(window.first, self._surveys, observed)).all():
                    break
                if not (needed & may_survey & ~asked).any():
                    return window, np.flatnonzero(needed).tolist()
                asked |= needed & may_survey
        if given is not None:
            if self._cache:
                self._observed(at for at in everything if self._splits[at].may_hold(self.description, given))
            return given, everything
        observed = self._observed(everything)
        window = (
            find_time_range(options, dates=self._dates, observed=observed) if len(observed) else TimeRange()
        )
        return window, everything

    def _observed(self, places: Iterable[int]) -> np.ndarray:
        """The distinct times of these splits and of all asked for before, from a pass over the time columns alone."""
        places = list(places) if self.description.times else []
        new, task = (
            [at for at in places if at not in self._surveys],
            self._cache.survey if self._cache else survey,
        )
        with counting("Finding the window", len(new)) as wave_of:
            for span in spans(len(new), self.pool.wave):
                with wave_of(span.start, len(wave := new[span])):
                    results = self.pool.submit(task, [self._splits[at] for at in wave], self._instructions)
                with uncounted():
                    surveys, times = self.pool.near_results.run(pooled_times, results)
                self._surveys |= dict(zip(wave, surveys, strict=True))
                self._times.add(times)
        for seen in map(self._surveys.__getitem__, places):
            self._kept.update(seen.keys)
            if seen.revision or needs_newest(self.tables.options):  # or the fault may lie outside the window
                seen.raise_faults()
        return self._times.sorted() if self._times else np.zeros(0)
