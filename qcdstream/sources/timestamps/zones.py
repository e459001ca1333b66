"""Time zones: what an abbreviation or a column's name says of the offset, and local times to UTC."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from qcdstream.errors import InputError
from qcdstream.settings.base import is_zone
from qcdstream.timestep import spell

# Hours ahead of UTC. The first meaning holds unless `timezone` has another; None means that none is usual.
_MEANINGS: dict[str, tuple[float | None, ...]] = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), (0,)),
    **dict.fromkeys(("west", "cet", "mez", "wat"), (1,)),
    **dict.fromkeys(("cest", "mesz", "eet", "sast", "cat"), (2,)),
    **dict.fromkeys(("eest", "msk", "eat"), (3,)),
    **dict.fromkeys(("hkt", "sgt", "awst", "pht", "myt", "wita"), (8,)),
    **dict.fromkeys(("jst", "kst", "wit"), (9,)),
    "pkt": (5,),
    "npt": (5.75,),
    "wib": (7,),
    "ict": (7,),
    "acst": (9.5,),
    "acdt": (10.5,),
    "aest": (10,),
    "aedt": (11,),
    "nzst": (12,),
    "nzdt": (13,),
    "brst": (-2,),
    "brt": (-3,),
    "art": (-3,),
    "ndt": (-2.5,),
    "nst": (-3.5,),
    "adt": (-3,),
    "edt": (-4,),
    "mdt": (-6,),
    "pdt": (-7,),
    "akdt": (-8,),
    "akst": (-9,),
    "hst": (-10,),
    "est": (-5,),
    "cdt": (-5, -4),
    "cst": (-6, 8, -5),
    "mst": (-7, 8),
    "pst": (-8, 8),
    "bst": (1, 6),
    "ist": (None, 5.5, 2, 1),
    "ast": (None, -4, 3),
}
ABBREVIATIONS = frozenset(_MEANINGS)
AMERICAN = frozenset(("est", "edt", "cdt", "mst", "mdt", "pst", "pdt"))
_IN_NAME = re.compile(
    r"[\s,_(\[]*(?<![a-z])(?:gmt|utc) ?(?:([-+−]) ?(\d\d?)(?::?(\d\d))?)?(?![\w.])[)\]]?", re.IGNORECASE
)


def check_zone(name: str) -> None:
    if not is_zone(name):
        raise InputError(f"Invalid timezone={name!r}: give a name such as Europe/Paris or UTC.")


@lru_cache(maxsize=2**12)
def hours_ahead(abbreviation: str, zone: str | None, year: int) -> float | None:
    """What an abbreviation means to someone in `zone`. None if that cannot be told.

    >>> hours_ahead("cst", None, 2024), hours_ahead("cst", "Asia/Shanghai", 2024)
    (-6, 8.0)
    """
    meanings = _MEANINGS.get(abbreviation, (None,))
    seasons = [pd.Timestamp(year, month, 15, 12).tz_localize(zone) for month in (1, 7)] if zone else []
    own = {str(moment.tzname()).lower(): moment.utcoffset().total_seconds() / 3600 for moment in seasons}
    if abbreviation in own:
        return own[abbreviation]
    return next((hours for hours in meanings if hours in own.values()), meanings[0])


def hours_in_name(name: str) -> float | None:
    """The offset that a column's name declares.

    >>> hours_in_name("Date Time, GMT-07:00"), hours_in_name("time (UTC)"), hours_in_name("time")
    (-7.0, 0.0, None)
    """
    if not (found := _IN_NAME.search(name)):
        return None
    hours = int(found[2] or 0) + int(found[3] or 0) / 60
    return -hours if found[1] in ("-", "−") else hours


@lru_cache(maxsize=2**10)
def is_place(name: str) -> bool:
    """Whether it is the full name of a zone, such as Asia/Tokyo."""
    return "/" in name and is_zone(name)


def hours_in_cell(cell: str) -> float | None:
    """The offset in a cell of a column of zones.

    >>> [hours_in_cell(cell) for cell in ("+09:00", "-0330", "UTC-5", "5.5", "-18000", "540")]
    [9.0, -3.5, -5.0, 5.5, -5.0, None]
    """
    text = re.sub(r"(?i)^(utc|gmt) ?(?=[-+])", "", cell.replace("−", "-"))
    if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", text):
        hours = float(text)
    elif re.fullmatch(r"-?[1-9]\d{3,4}(\.0)?", text) and float(text) % 900 == 0 and abs(float(text)) >= 3600:
        hours = float(text) / 3600
    elif found := re.fullmatch(r"([-+]?)(\d\d?(?=:)|\d\d):?([0-5]\d)(:00)?", text):
        hours = (int(found[2]) + int(found[3]) / 60) * (-1 if found[1] == "-" else 1)
    else:
        return None
    return hours if -12 <= hours <= 14 and hours % 0.25 == 0 else None


def without_zone(name: str) -> str:
    return _IN_NAME.sub("", name)


RepeatedReading = tuple[Any, ...]  # a time in the hour that comes twice, and what tells its series


class Localizer:
    """When clocks go back, a series' first reading in the repeated hour is taken as the earlier one."""

    def __init__(self, zone: str, before: frozenset[RepeatedReading] = frozenset()) -> None:
        """`before` holds what earlier tables had in that hour."""
        self._zone, self._before = zone, before
        self.seen: set[RepeatedReading] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_before": self._before & self.seen}

    def admits(self, later: "Localizer") -> bool:
        return later.seen & self.seen == later.seen & later._before

    def to_utc(
        self, wall: np.ndarray, owners: Sequence[Any], where: str, remedy: str = "leave timezone out"
    ) -> np.ndarray:
        """`owners` are columns, or constants, that tell the series of each row."""
        earlier, later = (self._convert(wall, summer) for summer in (True, False))
        if (skipped := np.isnat(earlier) & ~np.isnat(wall)).any():
            raise InputError(
                f"{where} has the time {spell(wall[skipped][0])}, which clocks in {self._zone} skipped. "
                f"If its times ignore daylight saving, {remedy}."
            )
        repeated = np.flatnonzero((earlier != later) & ~np.isnat(wall))
        if not len(repeated):
            return earlier
        newest_first = np.count_nonzero(wall[1:] < wall[:-1]) > 2 * np.count_nonzero(wall[1:] > wall[:-1])
        first, second = (later, earlier) if newest_first else (earlier, later)
        stamps = first.copy()
        for row in repeated.tolist():
            key = (str(wall[row]), *(o if isinstance(o, str) else o[row].as_py() for o in owners))
            if key in self.seen or key in self._before:
                stamps[row] = second[row]
            self.seen.add(key)
        return stamps

    def _convert(self, wall: np.ndarray, summer: bool) -> np.ndarray:
        local = pd.DatetimeIndex(wall).tz_localize(self._zone, np.full(len(wall), summer), nonexistent="NaT")
        return local.tz_convert(None).to_numpy()
