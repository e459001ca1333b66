"""What a store of series keeps of its readings, so that an append goes on as one pass over them all would."""

import base64
import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import general_name, identity
from qcdstream.sources.columns.numbers import NumberConventions
from qcdstream.sources.description.model import Description
from qcdstream.sources.timestamps.zones import RepeatedReading
from qcdstream.timestep import Step

# The size of a store in which a column may still turn from a coordinate to a variable, or back.
MOST_STEADY_VALUES = 2**23

# Times of the repeated hour, and the series that have had just those.
RepeatedHour = tuple[tuple[tuple[str, ...], tuple[str, ...]], ...]


@dataclass(frozen=True)
class HeldReadings:
    """Of one variable, with an entry for each reading. None is a gap that ends the one before."""

    key: str
    name: str
    series: list[str]
    times: list[float]  # in ticks
    values: list[float | None]


@dataclass(frozen=True)
class Held:
    """The readings that bear on a store's last step, which begins at the tick `start`, and on later ones."""

    start: float
    variables: tuple[HeldReadings, ...]


@dataclass(frozen=True)
class Steady:
    """A coordinate from a column of numbers, with what it takes to make a variable of it should it change."""

    name: str
    shape: tuple[int, int]  # series and times
    bits: str  # which of those cells it fills, compressed
    dtype: str
    unit: str

    @classmethod
    def of(cls, name: str, filled: np.ndarray, dtype: str, unit: str) -> Self:
        bits = base64.b64encode(zlib.compress(np.packbits(filled).tobytes())).decode()
        return cls(name, (len(filled), filled.shape[1]), bits, dtype, unit)

    def filled(self) -> np.ndarray:
        bits = np.frombuffer(zlib.decompress(base64.b64decode(self.bits)), np.uint8)
        return np.unpackbits(bits, count=self.shape[0] * self.shape[1]).reshape(self.shape).astype(bool)


def keeps_cells(options: InputOptions) -> bool:
    """Whether a steady column is, as a variable, its coordinate in the cells that it fills."""
    return not (options.variables or options.hold or options.stuck_after or options.metadata is not None)


@dataclass(frozen=True)
class StoreState:
    """What holds for all of a store, whichever forms its tables had."""

    numbers: NumberConventions = field(default_factory=NumberConventions)  # for its decimal marks and units
    numeric: Mapping[str, bool] = field(default_factory=dict)  # whether a column holds numbers or words
    titles: tuple[str, ...] = ()  # the coordinates that came from title rows
    unproven: tuple[str, ...] = ()  # variables that are so only because no column has yet changed in a series
    steady: tuple[Steady, ...] = ()
    order: tuple[str, ...] = ()  # of the columns of numbers, which is that of the variables
    has_offsets: bool = False  # some times were in a zone other than UTC
    has_zoneless: bool = False  # some had no zone
    daily_at: int | None = None  # the one time of day, in microseconds, of times that were kept local
    daily_offsets: tuple[int | None, ...] = ()  # and their offsets from UTC
    repeated: RepeatedHour = ()  # on the last night that clocks went back
    span: tuple[float, float, float] | None = None  # before resampling: first time, last time and step
    held: Held | None = None  # under the option hold
    ranks: tuple[float, float] | None = None  # the lowest and highest value of order_by, as numbers

    def repeated_readings(self) -> frozenset[RepeatedReading]:
        return frozenset((wall, own) for walls, owners in self.repeated for wall in walls for own in owners)

    def shifted(self, ticks: float) -> Self:
        """With its times so much later."""
        span, held = self.span and (self.span[0] + ticks, self.span[1] + ticks, self.span[2]), self.held
        if held:
            moved = (replace(own, times=[time + ticks for time in own.times]) for own in held.variables)
            held = Held(held.start + ticks, tuple(moved))
        return replace(self, span=span, held=held)


def repeated_hour(readings: Collection[RepeatedReading]) -> RepeatedHour:
    walls, owners = defaultdict(list), defaultdict(list)
    for wall, owner in sorted(readings):
        walls[owner].append(wall)
    for owner, times in walls.items():
        owners[tuple(times)].append(owner)
    return tuple((times, tuple(names)) for times, names in owners.items())


@dataclass(frozen=True)
class Prior:
    """What is known before the tables of an append are read."""

    state: StoreState
    variables: tuple[str, ...]
    coordinates: tuple[str, ...]
    description: Description | None = None  # if they have a form that the store has met
    step: Step | None = None  # of the store, where values are held without resample

    def has_variable(self, name: str) -> bool:
        return identity(name) in self._spellings

    @cached_property
    def _spellings(self) -> set[str]:
        return {identity(own) for name in self.variables for own in (name, general_name(name, ""))}
