"""Tables to a labelled array, by way of blocks of whole series."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing, match, not_found
from qcdstream.sources.series.grid import Grid, build_grid, floor_to, merge_runs, run_starts
from qcdstream.sources.series.labelled import announce, float_type, from_tasks, label
from qcdstream.sources.series.time_range import TimeRange, without_strays
from qcdstream.sources.tables.scan import Scan, check_scan, describe, other_causes_of_repeats
from qcdstream.sources.tables.sort import Readings, Segments
from qcdstream.timestep import DAY, Step, is_dates, spell

_READINGS_AT_ONCE = 3_000_000  # resampling can put far more readings in a block than it has cells


@dataclass(frozen=True)
class Assembly:
    """Its array can be computed only in this process, and only inside `assemble`."""

    array: xr.DataArray
    is_large: bool


@contextmanager
def assemble(items: Sequence[tuple[Any, Any]], options: InputOptions, source: str) -> Iterator[Assembly]:
    """Read the tables. The caller computes the array once; what that showed is reported on leaving."""
    scan = Scan(items, options, source)
    with Segments() as segments:
        scan.into(segments)
        variables = _choose_variables(scan, options, source)
        check_scan(scan, variables, source)
        grid, kept = _find_grid(scan, options)
        ids = list(scan.reader.ids.numbers)
        dtype = float_type(*(dtype for name in variables for dtype in scan.inventory.dtypes[name]))
        sizes = scan.inventory.sizes(len(ids))
        advice = other_causes_of_repeats(scan, len(items))
        builder = BlockBuilder(segments, ids, sizes, grid, kept, variables, dtype, options, source, advice)
        coordinates = scan.reader.coordinates.coordinates(len(ids), variables, options)
        values = from_tasks(builder.build, (len(ids), len(grid.labels), len(variables)), dtype)
        array = label(values, pd.Index(ids, dtype=object), grid, variables, coordinates, source)
        yield Assembly(array, not segments.fits_in_memory(array.nbytes))
    builder.warn_of_mixed_rates()
    announce(array, describe(scan, list(coordinates)), sum(builder.gaps.values()) / array.size)


def _choose_variables(scan: Scan, options: InputOptions, source: str) -> list[str]:
    found = list(scan.inventory.dtypes)
    if options.variables:
        # In a wide table they may have chosen columns, and so series.
        by_column = (
            scan.layout.wide and not scan.layout.variable_name and "variable" not in scan.first.origin.fields
        )
        offered = list(scan.reader.variables.offered)
        chosen = match(options.variables, offered if by_column else found)
        if absent := [name for name, entry in chosen.items() if entry is None]:
            raise not_found(absent[0], offered, "variables", source)
        return found if by_column else list(map(str, chosen.values()))
    found = [name for name in found if name in scan.inventory.filled]
    if not found:
        raise InputError(
            f"Found no readings in {source}, read as {scan.layout}. Its columns are {listing(scan.first.columns)}. "
            "Give series, time and variables, or delimiter and header_row."
        )
    # A number that never changes within a series, such as its latitude, describes the series.
    return [name for name in found if not scan.reader.coordinates.is_constant(name)] or found


def _find_grid(scan: Scan, options: InputOptions) -> tuple[Grid, TimeRange]:
    observed = scan.inventory.times.sorted()
    if scan.parser is None:
        return replace(build_grid(observed, options), step=None, spacing="position"), TimeRange()
    body = without_strays(observed, scan.window)
    kept = TimeRange()
    if len(body) < len(observed):
        last = body[-1] if scan.resample is None else _end_of_step(body[-1:], scan.resample)
        kept = TimeRange(body[0], last)
    return build_grid(body, options), kept


def _end_of_step(start: np.ndarray, step: Step) -> Any:
    if not is_dates(start):
        return start[0] + step.size * (1 - 1e-6)
    beyond = np.timedelta64(int(step.size) * (31 * DAY if step.unit == "month" else 1), "us")
    return floor_to(start + beyond, step)[0] - np.timedelta64(1, "us")


@dataclass
class BlockBuilder:
    segments: Segments
    ids: list[str]
    sizes: np.ndarray  # readings of each series
    grid: Grid
    kept: TimeRange  # closed where stray times are left out
    variables: list[str]
    dtype: np.dtype
    options: InputOptions
    source: str
    advice: str  # other causes of repeated times
    gaps: dict[int, int] = field(default_factory=dict)
    slower: dict[int, int] = field(default_factory=dict)  # series, to its own step in slots

    def build(self, first: int, stop: int) -> np.ndarray:
        block = np.full((stop - first, len(self.grid.labels), len(self.variables)), np.nan, self.dtype)
        for begin, end in self._ranges(first, stop):
            cells = block[begin - first : end - first].reshape(-1, len(self.variables))
            for group in self._grouped(begin, end):
                self._fill(cells, group, begin)
        self._take_stock(block, first)
        return block

    def warn_of_mixed_rates(self) -> None:
        if self.slower:
            series, slots = min(self.slower.items())
            warn(
                f"{len(self.slower):,} of {len(self.ids):,} series are sampled less often than the step of "
                f"{self.grid.step}: {self.ids[series]!r} has a reading every {slots} steps. The rest are gaps. "
                "Give resample to bring all series to one rate."
            )

    def _ranges(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        parts = np.cumsum(self.sizes[first:stop]) // _READINGS_AT_ONCE
        return itertools.pairwise([*(first + run_starts(parts)).tolist(), stop])

    def _grouped(self, first: int, stop: int) -> Iterator[list[Readings]]:
        """For each set of variables that always come together, all their readings."""
        found = list(self.segments.between(first, stop))
        if not self.kept.is_open:
            found = [part.take(self.kept.holds(part.stamps)) for part in found]
        groups: dict[tuple[int, ...], list[str]] = {}
        for name in self.variables:
            groups.setdefault(tuple(i for i, part in enumerate(found) if name in part.values), []).append(
                name
            )
        for members, names in groups.items():
            parts = [found[index] for index in members]
            if parts:
                yield [
                    Readings(part.series, part.stamps, {n: part.values[n] for n in names}) for part in parts
                ]

    def _places(self, readings: Readings, first: int) -> np.ndarray:
        places = self.grid.locate(readings.stamps)
        places += (readings.series - first) * np.int64(len(self.grid.labels))
        return places

    def _fill(self, cells: np.ndarray, parts: list[Readings], first: int) -> None:
        columns = {name: cells[:, self.variables.index(name)] for name in parts[0].values}
        if not self.options.resample:
            taken = np.zeros(len(cells), bool)
            for part in parts:
                places = self._places(part, first)
                taken[places] = True
                for name, values in part.values.items():
                    columns[name][places] = values
            if np.count_nonzero(taken) == sum(len(part.series) for part in parts):
                return
        self._fill_merging(columns, parts, first)

    def _fill_merging(self, columns: dict[str, np.ndarray], parts: list[Readings], first: int) -> None:
        joined = Readings(
            np.concatenate([p.series for p in parts]), np.concatenate([p.stamps for p in parts]), {}
        )
        if not len(joined.series):
            return
        places = self._places(joined, first)
        order = (
            np.lexsort((joined.stamps, places))
            if self.options.resample
            else np.argsort(places, kind="stable")
        )
        joined, places = joined.take(order), places[order]
        moments = run_starts(places, joined.stamps) if self.options.resample else run_starts(places)
        repeats = len(moments) < len(places)
        if repeats and self.options.duplicates == "error":
            raise self._repeated(joined, moments)
        steps = run_starts(places[moments])
        for name, column in columns.items():
            values = np.concatenate([part.values[name] for part in parts])[order]
            values = merge_runs(values, moments, self.options.duplicates) if repeats else values
            column[places[moments][steps]] = (
                merge_runs(values, steps, "mean") if self.options.resample else values
            )

    def _repeated(self, readings: Readings, moments: np.ndarray) -> InputError:
        counts = np.diff(moments, append=len(readings.series))
        worst = int(np.argmax(counts > 1))
        stamp = readings.stamps[moments[worst]]
        advice = self.advice
        if (
            is_dates(readings.stamps)
            and counts[worst] == 2
            and not self.options.timezone
            and _clocks_go_back(stamp)
        ):
            advice = "If clocks went back that night, give the zone as timezone."
        return InputError(
            f"The series {self.ids[readings.series[moments[worst]]]!r} has {counts[worst]} readings at {spell(stamp)} "
            f"in {self.source}. Give duplicates='mean', 'first' or 'last' to merge such readings. {advice}".strip()
        )

    def _take_stock(self, block: np.ndarray, first: int) -> None:
        gaps = np.isnan(block)
        self.gaps[first] = int(np.count_nonzero(gaps))
        if self.gaps[first] * 2 < block[0].size or self.options.resample:
            return
        sparse = np.count_nonzero(gaps.reshape(len(block), -1), axis=1) * 2 >= block[0].size - block.shape[2]
        for series in np.flatnonzero(sparse).tolist():
            jumps = np.diff(np.flatnonzero(~gaps[series].all(axis=1)))
            if len(jumps) >= 8 and (usual := int(np.median(jumps))) > (1 if jumps.min() > 1 else 2):
                self.slower[first + series] = usual


def _clocks_go_back(stamp: np.datetime64) -> bool:
    """Whether it is early on a Sunday in spring or autumn."""
    moment = pd.Timestamp(stamp)
    return bool(moment.month in (3, 4, 9, 10, 11) and moment.weekday() == 6 and 1 <= moment.hour <= 3)
