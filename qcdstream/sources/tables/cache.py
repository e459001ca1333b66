"""What a rolling job keeps of each file on its scratch, so that the next run need not open it.

A key is a hash of the file's name and version, the options, the description and the code. So an entry is found or it is
not, and is never stale.
"""

import io
import os
import pickle
from collections.abc import Callable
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
from qcdstream.sources.description import roles, shapes
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Dialect
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables import findings, ids, inventory, sort, variables
from qcdstream.sources.tables.findings import Assumptions
from qcdstream.sources.tables.spill import SharedSpill, StoredColumns
from qcdstream.sources.tables.splits import Instructions, Parsed, Split, SplitTimes, TaskResult, parse, survey
from qcdstream.sources.timestamps import conventions, parser, parts, zones
from qcdstream.store.blocks import BlockStore, code_digest
from qcdstream.store.folder import Folder

R = TypeVar("R", bound=TaskResult)

_WITHOUT_BEARING = {"start", "end", "last", "as_of", "metadata", "storage_options"}


@dataclass
class Detected(TaskResult):
    description: Description | None = None
    n_consulted: int = 0  # of the first files
    consulted_digest: str = ""  # the digest of those


# Others may be able to write to the scratch, so an entry can name nothing but these, which only hold data.
_ALLOWED = {
    (kind.__module__, kind.__qualname__): kind
    for kind in (
        *(
            Detected,
            SplitTimes,
            Parsed,
            Description,
            Dialect,
            TimeRange,
            timestep.Step,
            findings.Findings,
            roles.TableLayout,
        ),
        *(shapes.Shape, *shapes.Shape.__subclasses__(), sort.SortedSegment, sort.TiledSegment),
        *(StoredColumns, ids.SeriesNumbers, ids.SeriesCoordinates, variables.VariableRecord),
        *(
            variables.Naming,
            inventory.Inventory,
            inventory.VariableCounts,
            inventory.DistinctTimes,
            units.UnitLedger,
        ),
        *(numbers.NumberConventions, numbers.NumberEvidence, sentinels.SentinelWatch, parts.ClockScale),
        *(conventions.TimeConventions, parser.TimeParser, zones.Localizer, np.ndarray, np.dtype),
        *(units.Declaration, units.DeclaredUnits),
        *(np.zeros(1).__reduce__()[0], np.float64().__reduce__()[0]),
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
    def at(cls, folder: Folder, options: InputOptions) -> "ParseCache":
        bearing = {
            name: getattr(options, name) for name in InputOptions.model_fields.keys() - _WITHOUT_BEARING
        }
        return cls(BlockStore(folder), _digest(_code(), sorted(bearing.items())))

    @property
    def spill(self) -> SharedSpill:
        return SharedSpill(self.store.folder)

    def detected(self, tables: TableSource, detect: Callable[[], Detected]) -> Detected:
        """The cached description, while the files that it was detected from stay the first and stay unchanged."""
        key = _digest(self.salt, "conventions", _identity(*tables.items[0]), len(tables) > 1)
        if (found := self._find(key, Detected)) and found.consulted_digest == _digest_of_first(
            tables, found.n_consulted
        ):
            return found
        found = detect()
        found.n_consulted = tables.n_opened
        found.consulted_digest = _digest_of_first(tables, found.n_consulted)
        return self._save(key, found) if found.consulted_digest else found

    def survey(self, split: Split, instructions: Instructions) -> SplitTimes:
        if (version := _version(split.items[0][1])) is None:
            return survey(split, instructions)
        key = _digest(self.salt, "times", _identity(*split.items[0]), version, instructions.description)
        if found := self._find(key, SplitTimes):
            return found
        found = survey(split, instructions)
        if _version(split.items[0][1]) != version:
            return found
        return self._save(key, replace(found, version=version))

    def parse(
        self, split: Split, instructions: Instructions, assumptions: Assumptions | None, is_alone: bool
    ) -> Parsed | None:
        """With `premises`, the file is read anew. None if it is no longer the version that its window fits."""
        key, item = split.items[0]
        version = split.version or _version(item)
        key = _digest(self.salt, _identity(key, item), version, instructions.description, split.window)
        found = self._find(key, Parsed) if version and assumptions is None else None
        if found and all(self.spill.is_sound(segment.columns) for segment in found.segments):
            return found
        found = parse(split, instructions, assumptions or Assumptions(), is_alone)
        found.keys = [segment.columns.key for segment in found.segments]
        if version and _version(item) == version:
            return self._save(key, found)
        return None if split.version else found

    def _find(self, key: str, kind: type[R]) -> R | None:
        if (arrays := self.store.find(key)) is None:
            return None
        try:
            found = _DataUnpickler(io.BytesIO(arrays[0].tobytes())).load()
        except pickle.UnpicklingError:
            return None
        return found if isinstance(found, kind) else None

    def _save(self, key: str, result: R) -> R:
        if result.failure is None:
            result.keys.append(key)
            self.store.save(key, np.frombuffer(pickle.dumps(result, protocol=4), np.uint8))
        return result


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
