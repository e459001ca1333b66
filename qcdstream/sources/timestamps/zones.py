"""Time zones: what an abbreviation or a column's name says of the offset, and local times to UTC."""

import re
from collections import Counter
from collections.abc import Sequence, Set
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from qcdstream.errors import InputError
from qcdstream.settings.base import is_zone
from qcdstream.sources.columns.cells import as_labels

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


RepeatedReading = tuple[str, str]  # a time in the hour that comes twice, and the series that had it
_NONE, _NIGHT = np.timedelta64(0, "h"), np.timedelta64(3, "h")


class Localizer:
    """Local times to UTC. When clocks go back, a series' first reading in the repeated hour is the earlier one."""

    def __init__(self, before: Set[RepeatedReading] = frozenset()) -> None:
        """`before` holds what earlier tables had in that hour."""
        self._before = before
        self.seen: set[RepeatedReading] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_before": self._before & self.seen}

    def to_utc(self, wall: np.ndarray, zone: str, owners: Sequence[Any]) -> np.ndarray:
        """NaT for a time that clocks skipped. `owners` are columns, or constants, that tell each row's series."""
        earlier, later = in_utc(wall, zone)
        repeated = np.flatnonzero((earlier != later) & ~np.isnat(earlier))
        if not len(repeated):
            return earlier
        # Within the repeated hour, a step back in time shows nothing of the table's order.
        jumps = np.diff(wall)[(earlier == later)[1:] | (earlier == later)[:-1]]
        newest_first = np.count_nonzero(jumps < _NONE) > 2 * np.count_nonzero(jumps > _NONE)
        first, second = (later, earlier) if newest_first else (earlier, later)
        keys = list(zip(map(str, wall[repeated]), _owners_of(owners, repeated), strict=True))
        taken = frozenset(filter(self._before.__contains__, keys))
        if taken:
            # A table that overlaps the one before has the hour twice itself, or what led up to it.
            starts = np.array(
                list({time[:10]: time for time, _ in taken}.values()), wall.dtype
            )  # one a night
            ahead = wall[:, None] - starts if newest_first else starts - wall[:, None]
            leading = (earlier == later) & ((ahead > _NONE) & (ahead <= _NIGHT)).any(axis=1)
            leaders, counts = set(_owners_of(owners, np.flatnonzero(leading))), Counter(keys)
            taken = frozenset(key for key in taken if counts[key] == 1 and key[1] not in leaders)
        stamps = first.copy()
        for row, key in zip(repeated.tolist(), keys, strict=True):
            if key in self.seen or key in taken:
                stamps[row] = second[row]
            self.seen.add(key)
        return stamps


def in_utc(wall: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later instant at which clocks showed each time. They differ when clocks go back."""
    earlier, later = (
        pd.DatetimeIndex(wall)
        .tz_localize(zone, np.full(len(wall), summer), nonexistent="NaT")
        .tz_convert(None)
        for summer in (True, False)
    )
    return earlier.to_numpy(), later.to_numpy()


def _owners_of(owners: Sequence[Any], rows: np.ndarray) -> list[str]:
    parts = [[o] * len(rows) if isinstance(o, str) else as_labels(o.take(rows)).to_pylist() for o in owners]
    return list(map("|".join, zip(*parts, strict=True))) if parts else [""] * len(rows)
