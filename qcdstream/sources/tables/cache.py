"""What a rolling job keeps of each file on its scratch, so that the next run need not open it.

A key is a hash of the file's name and version, the options, the description and the code. So an entry is found or it is
not, and is never stale.
"""

import io
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import xxhash

from qcdstream import timestep
from qcdstream.locations import is_local
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns import numbers, sentinels, units
from qcdstream.sources.columns.notices import holding_warnings, warn
from qcdstream.sources.description import evidence, roles, shapes
from qcdstream.sources.description.model import Columns, Description
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.detection.revise import agrees, extended
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Dialect
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables import coordinates, ids, inventory, sort
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.spill import SharedSpill, StoredColumns
from qcdstream.sources.tables.splits import Instructions, Split, read_splits
from qcdstream.sources.tables.summary import Summary, TaskOutput, Usage
from qcdstream.sources.tables.window import SplitTimes, read_times
from qcdstream.sources.timestamps import conventions, parser, parts, zones
from qcdstream.store.blocks import BlockStore, code_digest

T = TypeVar("T")

_WITHOUT_BEARING = {"start", "end", "last", "as_of", "metadata", "storage_options"}


@dataclass(frozen=True)
class _Detected:
    description: Description
    warnings: list[str]
    n_opened: int  # of the first files
    digest: str  # of those


@dataclass(frozen=True)
class _Parsed:
    part: TaskOutput  # without its placed segments, which would name the scratch and its secrets
    segments: list[sort.Segment]


# Others may be able to write to the scratch, so an entry can name nothing but these, which only hold data.
_ALLOWED = {
    (kind.__module__, kind.__qualname__): kind
    for kind in (
        *(
            _Detected,
            _Parsed,
            SplitTimes,
            TaskOutput,
            Summary,
            Usage,
            evidence.Evidence,
            evidence.KeyedColumns,
        ),
        *(Description, Columns, Dialect, roles.TableLayout, shapes.Shape, *shapes.Shape.__subclasses__()),
        *(TimeRange, timestep.Step, sort.SortedSegment, sort.TiledSegment, StoredColumns),
        *(ids.SeriesNumbers, coordinates.SeriesCoordinates, sentinels.SentinelCounts),
        *(inventory.Inventory, inventory.VariableCounts, inventory.DistinctTimes),
        *(numbers.NumberConventions, numbers.NumberEvidence, numbers.AmbiguousCells),
        *(units.CellUnits, units.Declaration, units.DeclaredUnits),
        *(conventions.TimeConventions, parser.TimeParser, parts.HourScale, zones.Localizer),
        *(np.ndarray, np.dtype, np.zeros(1).__reduce__()[0], np.float64().__reduce__()[0]),
    )
    if callable(kind)
}


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(name)
        return _ALLOWED[module, name]


@dataclass(frozen=True)
class ParseCache:
    store: BlockStore
    salt: str

    @classmethod
    def of(cls, tables: TableSource, resources: Resources) -> "ParseCache | None":
        """Only a rolling job on several files is likely to meet them again, beside new ones."""
        is_rolling = tables.options.last is not None and len(tables) > 1
        are_files = all(isinstance(item, File) for _, item in tables.items)
        if not (is_rolling and are_files and (folder := resources.lasting())):
            return None
        names = sorted(InputOptions.model_fields.keys() - _WITHOUT_BEARING)
        return cls(
            BlockStore(folder), _digest(_code(), [(name, getattr(tables.options, name)) for name in names])
        )

    @property
    def spill(self) -> SharedSpill:
        return SharedSpill(self.store.folder)

    def detected(self, tables: TableSource, kept: set[str]) -> Description:
        """The cached one, while the files that it was detected from stay the first and stay unchanged."""
        key = _digest(self.salt, "description", _identity(*tables.items[0]))
        found = self._find(key, _Detected)
        if not found or found.digest != _digest_of_first(tables, found.n_opened):
            with holding_warnings() as warnings:
                description = detect(tables)[0]
            found = _Detected(
                description, warnings, tables.n_opened, _digest_of_first(tables, tables.n_opened)
            )
            if found.digest:
                self._save(key, found)
        kept.update([key] if found.digest else [])
        for message in found.warnings:
            warn(message)
        return found.description

    def read_times(self, split: Split, instructions: Instructions) -> SplitTimes:
        """As `window.read_times`."""
        return self._times(split, instructions, _version(split.item))

    def read(self, splits: Sequence[Split], instructions: Instructions) -> TaskOutput:
        """As `read_splits`. An entry stands alone, so a file that those before it bear on is read anew."""
        total, description = instructions.empty_part(), instructions.description
        with total.noting_faults():
            for split in splits:
                part = self._alone(split, instructions)
                total.keys += part.keys if part else []
                if part is None or not agrees(part.evidence, description):
                    part = read_splits([split], replace(instructions, description=description))
                total.add(replace(part, keys=[placed.segment.columns.key for placed in part.placed]))
                if part.evidence.is_cut_short:
                    break
                description = extended(description, part.evidence)
        return total

    def _times(self, split: Split, instructions: Instructions, version: str | None) -> SplitTimes:
        description = instructions.description.form()
        description = replace(description, numbers=replace(description.numbers, marks={}))
        key = _digest(self.salt, "times", _identity(split.key, split.item), version, description)
        if version and (found := self._find(key, SplitTimes)):
            return found
        found = read_times(split, replace(instructions, description=description))
        if version and _version(split.item) == version and not found.part.evidence.failure:
            found.part.keys.append(key)
            self._save(key, found)
        return found

    def _alone(self, split: Split, instructions: Instructions) -> TaskOutput | None:
        """As if no file came before it. None where a change of the file could go unseen, or has just been made."""
        if (version := _version(split.item)) is None:
            return None
        description, window, keys = instructions.description.form(), instructions.window, []
        if split.may_hold(description, window):
            seen = self._times(split, instructions, version)
            window, keys = _fitted(window, seen), seen.part.keys
        key = _digest(self.salt, _identity(split.key, split.item), version, description, window)
        found = self._find(key, _Parsed)
        if not (found and all(self.spill.is_sound(segment.columns) for segment in found.segments)):
            part = read_splits([split], replace(instructions, description=description, window=window))
            if _version(split.item) != version:
                return None
            if part.evidence.failure:
                return part
            found = _Parsed(replace(part, placed=[]), [placed.segment for placed in part.placed])
            self._save(key, found)
        keys = [*keys, key, *(segment.columns.key for segment in found.segments)]
        return replace(found.part, placed=split.placed(found.segments, self.spill), keys=keys)

    def _find(self, key: str, kind: type[T]) -> T | None:
        if (arrays := self.store.find(key)) is None:
            return None
        try:
            found = _DataUnpickler(io.BytesIO(arrays[0].tobytes())).load()
        except pickle.UnpicklingError:
            return None
        return found if isinstance(found, kind) else None

    def _save(self, key: str, entry: Any) -> None:
        self.store.save(key, np.frombuffer(pickle.dumps(entry, protocol=4), np.uint8))


def _fitted(window: TimeRange, seen: SplitTimes) -> TimeRange:
    """A window that keeps the same rows of a file but depends only on its own times, as a key must."""
    if (span := seen.span) is None:
        return window
    if seen.lies_outside(window):
        return TimeRange(
            first=span.last + (np.timedelta64(2, "D") if span.last.dtype.kind == "M" else np.inf)
        )
    starts_later = window.first is not None and window.first > span.first
    ends_sooner = window.last is not None and window.last < span.last
    return TimeRange(window.first if starts_later else None, window.last if ends_sooner else None)


def _digest(*facts: Any) -> str:
    return xxhash.xxh3_128_hexdigest(repr(facts).encode())


@cache
def _code() -> str:
    return _digest(
        code_digest("sources"), Path(timestep.__file__).read_bytes(), pa.__version__, pd.__version__
    )


def _identity(key: Any, file: File) -> tuple[Any, ...]:
    return key, file.filesystem.protocol, file.path, file.member, file.name, sorted(file.partitions.items())


def _version(file: File) -> str | None:
    """None where a change could go unseen: a corrected file may have the same size."""
    version = file.version()
    if version and is_local(file.filesystem):
        with reading(file.name):
            return f"{version} {os.stat(file.path).st_ctime_ns}"  # copying may keep size and time of writing
    return version if version and " " in version else None


def _digest_of_first(tables: TableSource, count: int) -> str:
    """Of the files that detection opened. If those were all, a new file changes it too."""
    items = tables.items[:count]
    versions = [_version(file) for _, file in items]
    return (
        _digest([_identity(*item) for item in items], versions, count == len(tables)) if all(versions) else ""
    )
