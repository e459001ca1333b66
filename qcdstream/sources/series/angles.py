"""Directions, whose mean is taken around the circle: that of 350° and 10° is 0°, not 180°.

A variable's *turn* is a whole circle in its units, such as 360 or 2π. It is 0 or None for one that is no direction.
"""

import re
import unicodedata
from typing import Any

import numpy as np

from qcdstream.errors import warn

_FEWEST_JUDGED, _LEAST_SPREAD = 100, 0.05
_DIRECTION = re.compile(
    r"\b((wi?nd|wave|swell|current|gust|[wv])?dir(ection|ecao|eccion|ezione)?(avg|mean|v[ie]+nto)?"
    r"|\w*richt(ung|ing)|vind(retning|riktning)|wd|mwd|drct|wdf|azimuth|heading|cog|yaw"
    r"|bearing(?= ?(\d|deg|$))|(?<=wind )(deg|degrees?|angle)|^ddd?( ?\d\d?m?)?$)(?![a-z])"
)
# In 'direction of the highest speed', the speed only says which direction is meant.
_OF_A_SPEED = re.compile(r"(dir(?:ection)? (?:of|at) .*?)\b(?:speed|flow)\b")
# What is measured of, at or along a direction.
_NO_DIRECTION = re.compile(
    r"\b(std?(ev|dev)?|sd|sigma|var(iance)?|spread|rate|speed|error|flag|qc|count|flow|volume|rad(iation)?"
    r"(?= dir)|irradiance|sw|solar(?= dir)|[uv](?! ?dir))(?![a-z])|^dir(ection)? ?[12ab]$"
)


def full_turn(name: str, units: str = "") -> float | None:
    """A whole circle in the units of a variable, if its name says that it is a direction.

    >>> full_turn("WindDir_Avg"), full_turn("wind_direction_std"), full_turn("heading", "rad")
    (360.0, None, 6.283185307179586)
    """
    letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", letters)).lower().strip()
    is_named = _DIRECTION.search(words) or name == "dv"  # Spain's; DV and dV are other things
    if not is_named or _NO_DIRECTION.search(_OF_A_SPEED.sub(r"\1", words)):
        return None
    if re.search(r"\b(10 ?s|tens)( of)? deg", f"{words} {units.lower()}"):
        return 36.0
    return 2 * np.pi if re.search(r"\brad(ians?)?$", units.lower() or words) else 360.0


def warn_if_it_wraps(name: str, readings: np.ndarray, *, is_nameless: bool = False) -> None:
    """Warn if a variable that is averaged as a plain number behaves as a direction. `readings` are in order of time."""
    values = readings[~np.isnan(readings)]
    remedy = "variables='direction'" if is_nameless else f"rename={{{name!r}: {name + '_direction'!r}}}"
    for low in (0, -180):
        if len(values) >= _FEWEST_JUDGED and _wraps(values - low):
            warn(
                f"{name!r} jumps between {low} and {low + 360} as a direction does, but was averaged as a plain "
                f"number. If it is one, say so in its name: {remedy}."
            )


def _wraps(values: np.ndarray) -> bool:
    """Whether values within 0 to 360 often jump from one end to the other, as a direction does in passing north."""
    if values.min() < 0 or values.max() > 360:
        return False
    # A direction spreads to both sides of north, where a load that is on or off sits at two values. 0 may mean a calm.
    near_north = np.histogram((values[values > 0] + 30) % 360, 4, (0, 60))[0]
    if near_north.min() < _LEAST_SPREAD * near_north.max():
        return False
    # A small turn past north looks like the longest jump. Directions at random have a third as many as of the next.
    *_, n_long, n_longest = np.histogram(np.abs(np.diff(values)), 8, (0, 360))[0]
    return bool(n_longest >= max(5, n_long / 4))


def extent_of(series: np.ndarray, values: np.ndarray, n_series: int) -> np.ndarray:
    """(3, series): the reading farthest from 0, the number of readings, and the number of those with decimals."""
    series, values = series[np.isfinite(values)], values[np.isfinite(values)]
    lowest, highest = np.zeros((2, n_series))
    np.minimum.at(lowest, series, values)
    np.maximum.at(highest, series, values)
    counts = (np.bincount(series, weights, n_series) for weights in (None, values % 1 > 0))
    return np.array([np.where(-lowest > highest, lowest, highest), *counts])


def corrected_turns(name: str, units: str, turns: np.ndarray, extents: np.ndarray) -> np.ndarray:
    """The `turns` that a variable's name suggests for each series, checked against the `extent_of` its readings.

    Readings beyond a whole circle show that it is no direction, and fractions within 2π that it is in radians.
    """
    (farthest, counts, fractions), is_direction = extents, turns > 0
    if len(odd := farthest[is_direction & (np.abs(farthest) > 1.01 * turns)]):
        warn(
            f"{name!r} is named as a direction, but holds {odd[0]:g}, so it was averaged as a plain number. "
            "If that marks a gap or a calm, give it in missing_values."
        )
        return turns * 0
    if not (is_open := turns == 360).any() or re.search(r"deg|°|grad", f"{name} {units}", re.IGNORECASE):
        return turns
    # No vane stays within 6° of north, and on one side of it. Networks may mix the two units.
    is_small = is_open & (np.abs(farthest) <= 1.01 * 2 * np.pi)
    if (is_small == is_open).all() and fractions[is_open].any():
        return np.where(is_open, 2 * np.pi, turns)
    if 0 < (largest := np.abs(farthest[is_open]).max()) <= 36 and counts[is_open].sum() >= _FEWEST_JUDGED:
        warn(
            f"{name!r} is named as a direction and was averaged as degrees, but never exceeds {largest:g}. If it "
            "counts sectors or tens of degrees, bring it to degrees first."
        )
    return np.where(is_small & (fractions >= _FEWEST_JUDGED / 5), 2 * np.pi, turns)


def with_mean_directions(
    means: np.ndarray, values: np.ndarray, starts: np.ndarray, turns: np.ndarray, weights: Any = 1.0
) -> np.ndarray:
    """The `means` of the runs that begin at `starts`, with circular ones where a run has a full turn in `turns`."""
    for turn in np.unique(turns[turns > 0]).tolist():
        means = np.where(turns == turn, mean_direction(values, starts, turn, weights), means)
    return means


def mean_direction(
    values: np.ndarray, starts: np.ndarray, turn: float = 360.0, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """The mean of each run along the last axis, skipping gaps. Directions that cancel out give a gap.

    Means lie between 0 and `turn`, or about 0 in a run with a negative reading.
    """
    radians = values.astype(np.float64) * (2 * np.pi / turn)
    weights = weights / np.max(weights)
    east, north = (
        np.add.reduceat(np.nan_to_num(f(radians)) * weights, starts, axis=-1) for f in (np.sin, np.cos)
    )
    lowest, highest = (f.reduceat(values, starts, axis=-1) for f in (np.fmin, np.fmax))
    means = np.round(np.arctan2(east, north) * (turn / (2 * np.pi)), 10)
    means = np.where(lowest < 0, means, means % turn)
    means[np.hypot(east, north) < 1e-9] = np.nan
    return np.where(lowest == highest, lowest, means).astype(values.dtype)
