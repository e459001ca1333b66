"""Names of columns and dimensions: matching them however they are spelled, and what they usually mean."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

from qcdstream.errors import Ambiguity, InputError

# Cells that mean "no value" in a column of numbers or dates. As ids they are ordinary text.
_GAPS = (
    "|na|n/a|n.a.|nan|-nan|nat|null|none|nil|<na>|\\n|undefined|missing|-|--|---|–|—|?|.|..|..."
    "|#n/a|#na|#nv|#div/0!|#value!|#num!|#ref!|#null!"
)
GAP_WORDS = frozenset(_GAPS.split("|"))
_TIME = (
    "time|times|timestamp|datetime|date|dates|day|ts|t|ds|dt|epoch|step|timestep|timepoints?|period|stamp|unixtime"
    "|datum|zeit|zeitstempel|data|fecha|horodate|horodatage"
)
_STAMP = "time ?stamp|date ?time|date|time|(mess )?datum"
_BOUND = "start|begin|beginn|end|ende|obs?|observation"
_FURTHER_TIME = rf"(({_STAMP}) ({_BOUND})|({_BOUND}) ({_STAMP})|.+ (timestamp|datetime))( (utc|gmt|local))?"
_ID = (
    "id|series|sensor|station|site|device|meter|ticker|symbol|unit id|item|entity|subject|node|location"
    "|instance|counter|machine|asset|detector|gauge|estacao|estacion|capteur"
)
_VARIABLE = (
    "variable|variables|var|parameter|param|metric|measure|measurement|quantity|element|pollutant|field"
    "|indicator|magnitud"
)
_MEASURED = (
    r"te?mp\w*|humid\w*|rh|press\w*|wind\w*|rain\w*|precip\w*|speed|flow|stage|level|discharge|occupancy|load"
    r"|power|energy|voltage|current|kwh?|no2|nox|so2|co2?|o3|pm ?\d+|open|high|low|close|volume|price|count"
    r"|ozone|value|flag|status|units?|mean|min|max|std|sum|[xyz]"
)
_OF_PLACE = "((station|site|sensor|gps|geo|location|position) )?"
_POSITION = "alt|altitude?|elev|elevation|height|easting|northing"
_PARTS = {
    "year": "year|yr|yyyy|yy|ano|annee|jahr|anno|jaar",
    "month": "month|mo|mon|mnth|mth|mes|mois|monat|mese|maand",
    "day": "day|dy|dd|da|dom|day of month|dia|jour|tag",
    "dayofyear": "doy|day of year|dayofyear|yday|julian day|jday",
    "hour": "hour|hr|hh|h|hour ending|hour of day|he|hora|heure|stunde",
    "minute": "minute|min|mn|mi|minuto",
    "second": "second|sec|ss|segundo|seconde|sekunde",
}
_MILLI_OR_MEGA = re.compile(
    r"(?<![A-Za-z])[mM](?i:wh?|va?r?|ah?|pa|j|hz|g|m|s|l|bar|ohm|Ω|n|b|t)(?![A-Za-z])"
)


class UnknownNameError(Ambiguity):
    """An option names a column, dimension or variable that the source does not have."""


@lru_cache(maxsize=2**16)
def plain(name: str) -> str:
    """The form in which names are compared.

    >>> plain("  Estação_ID ")
    'estacao id'
    """
    letters = (c for c in unicodedata.normalize("NFKD", name) if unicodedata.category(c) not in ("Mn", "Cf"))
    return re.sub(r"[\s_]+", " ", "".join(letters)).strip().casefold()


@lru_cache(maxsize=2**16)
def identity(name: str) -> str:
    """What the spellings of one column in several tables share."""
    units = "".join(unit for unit in _MILLI_OR_MEGA.findall(name) if not (unit.islower() or unit.isupper()))
    # Title case makes 'Mm' of 'mm' and 'Mw' of 'MW'.
    return plain(name) + ("\0" + units[0] if units and (units[0] == "m" or units in ("Mg", "Ml")) else "")


def units_differ(one: str, other: str) -> bool:
    """Whether names that are alike but for case hold a milli and a mega, as p_mW and p_MW do."""
    return any(
        {a[0], b[0]} == {"m", "M"}
        and a.lower() == b.lower()
        and not all(u.islower() or u.isupper() for u in (a, b))
        for a in _MILLI_OR_MEGA.findall(one)
        for b in _MILLI_OR_MEGA.findall(other)
    )


def tidy(label: str) -> str:
    """The label without the differences that cannot be seen."""
    return unicodedata.normalize("NFC", re.sub("[\0\u200b\ufeff]", "", label)).replace("\xa0", " ").strip()


def listing(names: Iterable[object], most: int = 12) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + more


@lru_cache(maxsize=2**16)
def _squeezed(name: str) -> str:
    return re.sub(r"[ -]", "", plain(name))


def lookup(name: str, available: Sequence[str]) -> str | None:
    """The one entry of `available` that `name` stands for."""
    if name in available:
        return name
    for spelling in (plain, _squeezed):
        wanted = spelling(name)
        matches = [
            candidate
            for candidate in available
            if spelling(candidate) == wanted and not units_differ(name, candidate)
        ]
        if len(matches) > 1:
            raise InputError(f"{name!r} could be any of {listing(matches)}. Spell it exactly.")
        if matches:
            return matches[0]
    return None


def renaming_key(name: str, rename: Mapping[str, str]) -> str | None:
    """The entry of the option `rename` that applies to `name`. In an old name, * stands for any text.

    >>> renaming_key("Oxford_Temp", {"wind": "speed", "*_temp": "temp"})
    '*_temp'
    """
    if not rename or name in rename:
        return name if rename else None
    for old in rename:
        pattern = ".*".join(map(re.escape, plain(old).split("*")))
        if re.fullmatch(pattern, plain(name)) and not units_differ(old, name):
            return old
    return None


def match(wanted: Sequence[str], available: Sequence[str]) -> dict[str, str | None]:
    """Map each wanted name to its entry, rejoining names that were split at a comma of their own."""
    found: dict[str, str | None] = {}
    start = 0
    while start < len(wanted):
        for stop in range(min(len(wanted), start + 4), start, -1):
            name = ", ".join(wanted[start:stop])
            if (entry := lookup(name, available)) is not None:
                break
        found[name] = entry
        start = stop
    return found


def require(wanted: Sequence[str], available: Sequence[str], option: str, where: str) -> dict[str, str]:
    """As `match`, but every name must be there."""
    found = {}
    for name, entry in match(wanted, available).items():
        if entry is None:
            raise not_found(name, available, option, where)
        found[name] = entry
    return found


def place_among(names: Sequence[str], where: str) -> Callable[[str, str], int]:
    """A function from a name, and the option that gave it, to its place among `names`."""
    return lambda name, option: names.index(require([name], names, option, where)[name])


def not_found(name: str, available: Sequence[str], option: str, where: str) -> UnknownNameError:
    close = difflib.get_close_matches(plain(name), [plain(entry) for entry in available], n=1)
    hint = f" Did you mean {next(e for e in available if plain(e) == close[0])!r}?" if close else ""
    return UnknownNameError(
        f"{where} has no {name!r}, given as {option}.{hint} It has: {listing(available, most=25)}.",
        **{option: None},
    )


@lru_cache(maxsize=2**16)
def words_of(name: str) -> str:
    """The name without units in brackets, its words apart: 'SensorID (text)' is 'sensor id'."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", name))
    return re.sub(r"[\W_]+", " ", plain(name)).strip()


@lru_cache(maxsize=2**16)
def names_time(name: str) -> bool:
    ending = r"local|s|ms|idx|index|(utc|gmt)[ \d]*"
    return bool(re.fullmatch(rf"((unix|valid|date|time) )?({_TIME})( ({ending}))?", words_of(name)))


@lru_cache(maxsize=2**16)
def names_id(name: str) -> bool:
    spellings = rf"({_ID})s?( ?(id|code|name|no|number|key))?|.+ id|id .+|(sta|stn|sou|src)id"
    return bool(re.fullmatch(spellings, words_of(name)))


def names_variable(name: str) -> bool:
    return bool(re.fullmatch(rf"({_VARIABLE})( (name|id|code))?", words_of(name)))


@lru_cache(maxsize=2**16)
def names_position(name: str) -> bool:
    return names_degrees(name) or bool(re.fullmatch(rf"{_OF_PLACE}({_POSITION})( m)?", words_of(name)))


@lru_cache(maxsize=2**16)
def names_degrees(name: str) -> bool:
    return bool(
        re.fullmatch(rf"{_OF_PLACE}(lat|latitude?|lon|long|lng|longitude?)( deg| dd)?", words_of(name))
    )


def names_value(name: str) -> bool:
    return words_of(name) in ("value", "values", "val", "reading", "result", "valor", "valeur", "wert")


def names_measurement(name: str) -> bool:
    return bool(re.search(r"[°%µ]|\(.+/.+\)", name) or re.search(rf"\b({_MEASURED})\b", words_of(name)))


@lru_cache(maxsize=2**16)
def time_part(name: str) -> str | None:
    """The part of a date that a column of this name holds."""
    if name.strip() in ("MM", "mm"):
        return "month" if "M" in name else "minute"
    words = re.sub(r" ((utc|gmt)[ \d]*|local)$", "", words_of(name))
    return next((part for part, spellings in _PARTS.items() if re.fullmatch(spellings, words)), None)


def names_calendar(name: str) -> bool:
    """Whether a column merely restates the time, as 'month' or 'weekday' do."""
    return bool(
        re.fullmatch(r"year|month|week|day|hour|minute|week ?day|day of (week|year)|dow", words_of(name))
    )


@lru_cache(maxsize=2**16)
def restates_time(name: str) -> bool:
    words = words_of(name)
    return bool(
        names_calendar(name)
        or (names_time(name) and re.search("time|date|epoch", words))
        or re.fullmatch(_FURTHER_TIME, words)
    )


@lru_cache(maxsize=2**16)
def names_row_number(name: str) -> bool:
    numbering = r"(?i:unnamed: (0|index \d+)|__(index_level|null_dask).*|index|row|record|#)|No\.?|Nr\.?"
    return bool(re.fullmatch(numbering, name))


_SERIALS = (
    r"(?i)(\b(lgr|sen|logger|sensor) )?(?<![a-z])(s/n|sn|serial( n(o|umber))?)[\s:.#=_-]*[a-z]*\d[\w-]*",
    r"#\d{4,}|(?<![\d.])[1-9]\d{5,}(?![\d.])",
    r"^\d+_(?=\d{5}(_\d{5})?(_cd)?$)",  # the USGS numbers each site's series, before the parameter's code
)


@lru_cache(maxsize=2**16)
def general_name(column: str, own: str) -> str:
    """The name without what belongs to one logger or site: a serial number, or its table's `own` id.

    >>> general_name("Temp, °C (LGR S/N: 55500, LBL: soil)", ""), general_name("oxford_rh", "Oxford")
    ('Temp, °C (LBL: soil)', 'rh')
    """
    name = column
    for pattern in _SERIALS:
        name = re.sub(pattern, "", name)
    if own:
        name = re.sub(
            rf"(?i)^{re.escape(own)}(?![^\W_])|(?<![^\W_]){re.escape(own)}[)\]]?$",
            lambda m: m[0][len(own) :],
            name,
        )
    if name == column:
        return column
    name = re.sub(r"[(\[][\s,;]*[)\]]", "", re.sub(r"(?<=[(\[])[\s,;]+|[\s,;]+(?=[)\]])", "", name))
    name = re.sub(r"([ _.:-])\1+", r"\1", name).strip(" _.:,-/")
    return name or ("value" if column.casefold() == own.casefold() else column)
