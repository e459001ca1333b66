"""Units that a file declares apart from its readings: which spellings are one unit, and which contradict."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from qcdstream.schema import SEVERAL_UNITS
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.units import known_unit

_DEGREES = r"(°|deg(rees?)?) ?"
_SPELLINGS = {
    "°C": rf"({_DEGREES})?(c|celsius|centigrade)",
    "°F": rf"({_DEGREES})?(f|fahrenheit)",
    "K": rf"({_DEGREES})?(k|kelvins?)",
    "°": rf"{_DEGREES}(t|true)?",
    "%": r"percent|pct|% ?rh",
    "kn": r"knots?|kts?",
    "km/h": r"kph|kmh|km/hr",
    "m/s": r"met(er|re)s?( per |/)sec(ond)?",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "in": r"in|inch(es)?",
    "ft": r"ft|feet|foot",
    "hPa": r"hpa|mb|mbar|millibars?|hectopascals?",
    "W": r"w|watts?",
    "kW": r"kw|kilowatts?",
    "kWh": r"kwh",
    "V": r"v|volts?",
    "ppm": r"ppmv?",
    "ppb": r"ppbv?",
}
_KINDS = {"°C": "K", "°F": "K", "in": "m", "ft": "m", "kn": "m/s", "km/h": "m/s", "mph": "m/s"}
_KINDS |= {"bar": "Pa", "psi": "Pa", "ppb": "ppm", "g/m3": "ppm"}
_SAME = {"bar": ("Pa", 1e5), "l": ("L", 1.0), "g/l": ("g/m3", 1e3), "g/L": ("g/m3", 1e3), "lx": ("lux", 1.0)}
_SAME |= {"VAr": ("var", 1.0), "bps": ("b/s", 1.0)}


@dataclass(frozen=True)
class Measure:
    base: str
    size: float = 1.0
    is_known: bool = True

    @property
    def kind(self) -> str:
        """What the units of one quantity share, as °C and K do."""
        return _KINDS.get(self.base, self.base)

    def equals(self, other: "Measure") -> bool:
        return self.base == other.base and math.isclose(self.size, other.size)


@lru_cache(maxsize=2**10)
def measure(unit: str) -> Measure:
    """What a spelling stands for.

    >>> measure("Deg C") == measure("[°C]"), measure("ug m-3") == measure("µg/m³")
    (True, True)
    """
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-").replace("_", " ").strip()
    text = re.sub(r"^[(\[](.*)[)\]]$|\^|\*\*", lambda found: found[1] or "", text).strip()
    text = re.sub(r"[ .*·]([a-zA-Z]+)-(\d)$", r"/\1\2", text)
    text = re.sub(r"(?<=/[a-zA-Z])1$", "", text)
    text = next((name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text.lower())), text)
    if text in ("K", "in", "ft"):
        return Measure(text)
    if (known := known_unit(text)) is None:
        return Measure(text.replace(" ", ""), is_known=False)
    base, factor = _SAME.get(known[0], (known[0], 1.0))
    return Measure(base, known[1] * factor)


def are_one_unit(one: str, other: str) -> bool:
    return measure(one).equals(measure(other))


def other_units(first: Mapping[str, str], later: Mapping[str, str]) -> list[str]:
    """The variables that have one unit in the `first`, and are known not to keep to it."""
    single = {name: unit for name, unit in first.items() if unit != SEVERAL_UNITS}
    return [name for name, unit in single.items() if not are_one_unit(unit, later.get(name, unit))]


def _bare(unit: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit.strip())


def unit_in_name(name: str) -> str:
    """A single letter in brackets may as well be a phase or a channel.

    >>> [unit_in_name(name) for name in ("Temp (°C)", "load [kW]", "kWh", "current (A)", "level (north)")]
    ['°C', 'kW', 'kWh', '', '']
    """
    if found := re.search(r"[(\[]\s*(%|[^()\[\]]{2,}?)\s*[)\]]$", name):
        return found[1] if measure(found[1]).is_known else ""
    return name if re.fullmatch(r"[kMG]?Wh|[kMG]W|watts", name) else ""


@dataclass(frozen=True)
class Declaration:
    key: str  # what the spellings of the variable share
    variable: str
    unit: str
    where: str


class DeclaredUnits:
    """Warns of a variable that is declared in two units. It is no error, as each sensor may keep to its own."""

    def __init__(self) -> None:
        self._first: dict[str, Declaration] = {}
        self._doubted: set[str] = set()

    def add(self, later: "DeclaredUnits") -> None:
        """Of tables that were read apart."""
        for declared in later._first.values():
            self.see(declared)
        self._doubted |= later._doubted

    def settled(self) -> list[Declaration]:
        """One for each variable."""
        return [
            replace(first, unit=SEVERAL_UNITS if key in self._doubted else _bare(first.unit))
            for key, first in self._first.items()
        ]

    def see(self, later: Declaration) -> None:
        first = self._first.setdefault(later.key, later)
        if later.key in self._doubted or are_one_unit(first.unit, later.unit):
            return
        self._doubted.add(later.key)
        if SEVERAL_UNITS in (first.unit, later.unit):  # which was told when they met
            return
        other = (
            f"also in {later.unit!r}" if later.where == first.where else f"in {later.unit!r} in {later.where}"
        )
        warn(
            f"The readings of {later.variable!r} are in {first.unit!r} in {first.where}, but {other}. Nothing was "
            "converted. Bring them to one unit, unless each series keeps to its own and levels are not compared."
        )
