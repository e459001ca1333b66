"""Units: in a cell, as in 31.4 °C, or declared apart from the readings. Which are one unit, and which contradict."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.schema import SEVERAL_UNITS
from qcdstream.sources.columns.cells import LETTER, factorize, matches
from qcdstream.sources.columns.notices import warn

_QUANTITY = (
    r"^(?P<number>[-+−]?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)[\s\x{a0}\x{202f}]*"
    rf"(?P<unit>(?:{LETTER}|%)(?:{LETTER}|[%/()])*[23]?(?: {LETTER}+)?)$"
)
_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "": 1.0}
_PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_SCALED = (
    "W Wh VA var VAr V A Ah Hz Pa J g m s L l bar Ω B b B/s b/s bps m/s g/m³ g/m3 g/L g/l S/cm W/m² W/m2"
)
_UNSCALED = (
    "°C °F ° ºC ℃ ℉ deg degC degF % %H %RH ‰ ppm ppb dB dBm lux lx rpm psi km/h mph kn m³ m3 m³/s m³/h"
)
_SECONDS = {"sec": 1, "min": 60, "hour": 3600, "day": 86_400, "week": 604_800}
# Each unit's base, and its size in that.
_UNITS = {
    **{prefix + base: (base, size) for base in _SCALED.split() for prefix, size in _PREFIXES.items()},
    **{f"{p}i{b}": (b, 1024.0**n) for b in ("B", "B/s", "b", "b/s") for n, p in enumerate("KMGT", 1)},
    **{name + plural: ("s", float(size)) for name, size in _SECONDS.items() for plural in ("", "s")},
    **{unit: (unit, 1.0) for unit in _UNSCALED.split()},
    "h": ("s", 3600.0),
}
_MULTIPLES = {"k": 1e3, "K": 1e3, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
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


def split_units(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The number and the unit of each cell. Any other cell stays whole, and its unit is empty."""
    found = pc.extract_regex(text, _QUANTITY)
    fits = pc.and_(found.is_valid(), pc.invert(pc.match_substring_regex(text, r"\d[eE]\d$"))).fill_null(False)
    return pc.if_else(fits, found.field("number"), text), pc.if_else(fits, found.field("unit"), "")


def are_quantities(text: pa.Array) -> np.ndarray:
    """Which cells are a number with a unit. Codes such as 1A and names such as '2 North' are not."""
    if not matches(text, r"^[-+−]?[.,]?\d").any():
        return np.zeros(len(text), bool)
    numbers, units = split_units(text)
    names = set(units.unique().to_pylist()) - {""}
    known = [name for name in names if name in _UNITS or name in _MULTIPLES]
    has_decimals = matches(numbers, r"^[-+−]?\d+[.,]\d+$") & matches(units, ".")
    if len(names) == 1 and has_decimals.any() and next(iter(names)).lstrip("°") not in ("N", "S", "E"):
        known = list(names)
    found = pc.is_in(units, pa.array(known, pa.string())).to_numpy(zero_copy_only=False)
    return found if has_decimals.any() else found & ~matches(text, r"^\d+[A-Za-z]$")


@dataclass
class CellUnits:
    """The units that stand in cells. Readings are brought to the first in which their variable was met."""

    sizes: dict[str, dict[str, float]] = field(default_factory=dict)  # by variable and base unit
    first: dict[str, str] = field(default_factory=dict)  # by column

    def followed_by(self, later: "CellUnits") -> "CellUnits":
        """A copy, with what only `later` has."""
        sizes = {key: later.sizes.get(key, {}) | self.sizes.get(key, {}) for key in self.sizes | later.sizes}
        return CellUnits(sizes, self.first | later.first | self.first)

    def agrees_with(self, earlier: "CellUnits") -> bool:
        """Whether cells got the factors that they would have got after the `earlier` ones."""
        return all(
            earlier.sizes.get(variable, {}).get(base, size) == size
            for variable, sizes in self.sizes.items()
            for base, size in sizes.items()
        ) and all(
            _base_and_size(earlier.first.get(column, unit))[0] == _base_and_size(unit)[0]
            for column, unit in self.first.items()
        )

    def unit_of(self, variable: str) -> str:
        """That to which its cells were brought, if they had any."""
        sizes = list(self.sizes.get(variable, {}).items())
        units = (unit for unit in self.first.values() if [_base_and_size(unit)] == sizes)
        return next(units, SEVERAL_UNITS) if sizes else ""

    def factors(
        self, units: pa.Array, is_bare: np.ndarray, column: str, variable: str, where: str
    ) -> np.ndarray:
        """What to multiply each number by. NaN where its unit makes no sense among the others."""
        codes, distinct = factorize(units)
        names = distinct.to_pylist()
        used = [name for name in names if name]
        is_counted = set(used) <= set(_MULTIPLES)
        if is_counted and (is_bare.any() or used != ["K"] or self.first.get(column) == ""):  # not kelvins
            self._check(column, "", where)
            return np.array([_MULTIPLES.get(name, 1.0) for name in names])[codes]
        # Among plain numbers, a letter is as likely a flag.
        doubtful = [n for n in used if n not in _UNITS or (is_bare.any() and (len(n) == 1 or len(used) > 1))]
        if doubtful and (is_bare.any() or len(used) > 1):
            return np.array([np.nan if name in doubtful else 1.0 for name in names])[codes]
        factors = {"": 1.0}
        for name in used:
            self._check(column, name, where)
            base, size = _base_and_size(name)
            factors[name] = size / self.sizes.setdefault(variable, {}).setdefault(base, size)
        return np.array([factors[name] for name in names])[codes]

    def _check(self, column: str, unit: str, where: str) -> None:
        first = self.first.setdefault(column, unit)
        if _base_and_size(first)[0] != _base_and_size(unit)[0]:
            raise InputError(
                f"The readings of {column!r} are in {first or 'plain numbers'}, but in {where} also in "
                f"{unit or 'plain numbers'}. Bring them to one unit."
            )


def _base_and_size(unit: str) -> tuple[str, float]:
    return _UNITS.get(unit, (unit, 1.0))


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
    if (known := _UNITS.get(text)) is None:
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
