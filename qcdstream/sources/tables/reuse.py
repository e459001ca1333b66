"""What a rolling job keeps of each file on its scratch, so that the next run need not open it.

A key is a hash of the file's name and version, the options, the conventions and the code. So an entry is found or it is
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
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats import declared
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables import findings, ids, inventory, roles, shapes, sort, variables
from qcdstream.sources.tables.conventions import Conventions, SourceTables
from qcdstream.sources.tables.findings import Premises
from qcdstream.sources.tables.portions import Instructions, Parsed, Portion, Report, Survey, parse, survey
from qcdstream.sources.tables.spill import SharedSpill, StoredColumns
from qcdstream.sources.timestamps import conventions, parser, parts, zones
from qcdstream.store.blocks import BlockStore, code_digest
from qcdstream.store.folder import Folder

R = TypeVar("R", bound=Report)

_WITHOUT_BEARING = {"start", "end", "last", "as_of", "metadata", "storage_options"}


@dataclass
class Settled(Report):
    conventions: Conventions | None = None
    n_consulted: int = 0  # of the first files
    witnesses: str = ""  # the digest of those


# Others may be able to write to the scratch, so an entry can name nothing but these, which only hold data.
_ALLOWED = {
    (kind.__module__, kind.__qualname__): kind
    for kind in (
        *(
            Settled,
            Survey,
            Parsed,
            Conventions,
            TimeRange,
            timestep.Step,
            findings.Findings,
            roles.TableLayout,
        ),
        *(shapes.Shape, *shapes.Shape.__subclasses__(), sort.SortedSegment, sort.TiledSegment),
        *(StoredColumns, ids.SeriesNumbers, ids.SeriesCoordinates, variables.VariableRecord),
        *(variables.Naming, inventory.Inventory, inventory.Stock, inventory.DistinctTimes, units.UnitLedger),
        *(numbers.NumberConventions, numbers.NumberEvidence, sentinels.SentinelWatch, parts.ClockScale),
        *(conventions.TimeConventions, parser.TimeParser, zones.Localizer, np.ndarray, np.dtype),
        *(declared.Declaration, declared.DeclaredUnits),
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
class Memory:
    store: BlockStore
    salt: str

    @classmethod
    def at(cls, folder: Folder, options: InputOptions) -> "Memory":
        bearing = {
            name: getattr(options, name) for name in InputOptions.model_fields.keys() - _WITHOUT_BEARING
        }
        return cls(BlockStore(folder), _digest(_code(), sorted(bearing.items())))

    @property
    def spill(self) -> SharedSpill:
        return SharedSpill(self.store.folder)

    def settled(self, tables: SourceTables, settle: Callable[[], Settled]) -> Settled:
        """Kept for as long as the files that settled the conventions stay the first, and stay as they are."""
        key = _digest(self.salt, "conventions", _identity(*tables.items[0]), len(tables) > 1)
        if (found := self._find(key, Settled)) and found.witnesses == _witnesses(tables, found.n_consulted):
            return found
        found = settle()
        found.n_consulted = tables.n_opened
        found.witnesses = _witnesses(tables, found.n_consulted)
        return self._save(key, found) if found.witnesses else found

    def survey(self, portion: Portion, instructions: Instructions) -> Survey:
        if (version := _version(portion.items[0][1])) is None:
            return survey(portion, instructions)
        key = _digest(self.salt, "times", _identity(*portion.items[0]), version, instructions.conventions)
        if found := self._find(key, Survey):
            return found
        found = survey(portion, instructions)
        if _version(portion.items[0][1]) != version:
            return found
        return self._save(key, replace(found, version=version))

    def parse(
        self, portion: Portion, instructions: Instructions, premises: Premises | None, is_alone: bool
    ) -> Parsed | None:
        """With `premises`, the file is read anew. None if it is no longer the version that its window fits."""
        key, item = portion.items[0]
        version = portion.version or _version(item)
        key = _digest(self.salt, _identity(key, item), version, instructions.conventions, portion.window)
        found = self._find(key, Parsed) if version and premises is None else None
        if found and all(self.spill.is_sound(segment.columns) for segment in found.segments):
            return found
        found = parse(portion, instructions, premises or Premises(), is_alone)
        found.keys = [segment.columns.key for segment in found.segments]
        if version and _version(item) == version:
            return self._save(key, found)
        return None if portion.version else found

    def _find(self, key: str, kind: type[R]) -> R | None:
        if (arrays := self.store.find(key)) is None:
            return None
        try:
            found = _DataUnpickler(io.BytesIO(arrays[0].tobytes())).load()
        except pickle.UnpicklingError:
            return None
        return found if isinstance(found, kind) else None

    def _save(self, key: str, report: R) -> R:
        if report.failure is None:
            report.keys.append(key)
            self.store.save(key, np.frombuffer(pickle.dumps(report, protocol=4), np.uint8))
        return report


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


def _witnesses(tables: SourceTables, count: int) -> str:
    """Where all the files were consulted, one more could tell something else."""
    items = tables.items[:count]
    versions = [_version(file) for _, file in items]
    return (
        _digest([_identity(*item) for item in items], versions, count == len(tables)) if all(versions) else ""
    )
