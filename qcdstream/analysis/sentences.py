"""Put a finding into words that are true of the user's data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from qcdstream.analysis.findings import Finding
from qcdstream.features.preparation import prepare
from qcdstream.schema import stored_settings
from qcdstream.timestep import DAY, HOUR, SECOND, parse_step

_USUAL_TAIL = 0.1
_MOST_CLUSTERS_NAMED = 5
_FAINT = 0.3


_UNITS = {
    "day": DAY,
    "hour": HOUR,
    "minute": 60 * SECOND,
    "second": SECOND,
    "millisecond": 1000,
    "microsecond": 1,
}


class Event(NamedTuple):
    """A variable being above its quantile at some level, or else at or below it."""

    variable: int
    level: int
    quantile: float
    is_above: bool

    @property
    def share(self) -> float:
        return 1 - self.quantile if self.is_above else self.quantile


class Narrator:
    def __init__(self, result: xr.Dataset) -> None:
        settings = stored_settings(result)
        self._result = result
        self._profile = result["profile"].values
        self._time_step = result.attrs.get("time_step")
        medoids = result["medoid_series"].values
        self._changes = prepare(medoids, settings["transform"], settings["period"]).values
        self._change_span = medoids.shape[1] - self._changes.shape[2]  # 0 without a transform

    def sentence(self, finding: Finding) -> str:
        clusters = np.array([finding.cluster, *finding.others])
        first, second, covariances = self._events(finding, clusters)
        lag = int(self._result["lag"][finding.feature.lag])
        cause, effect = (self._name(event, clusters) for event in (first, second))
        story = f"coincides with {effect}"
        if lag:
            story = f"is followed by {effect} {duration(lag, self._time_step)} later"
        often = "more" if covariances[0] > covariances[1] else "less"
        # A covariance is how often two events meet, less how often they would by chance.
        evidence = ", after allowing for how common each is"
        if self._is_as_common_as_named(first, clusters) and self._is_as_common_as_named(second, clusters):
            evidence = _rates(np.clip(second.share + covariances / first.share, 0, 1))
        doubt = "" if finding.strength else " This may be chance."
        rivals = self._rivals(finding.others)
        return f"{cause[0].upper()}{cause[1:]} {story} {often} often than in {rivals}{evidence}.{doubt}"

    def _events(self, finding: Finding, clusters: np.ndarray) -> tuple[Event, Event, np.ndarray]:
        """The two events, and their covariance in each of the clusters."""
        feature, levels = finding.feature, self._result["level"].values.tolist()
        first, second = (
            Event(variable, level, levels[level], levels[level] >= 0.5)
            for variable, level in (feature[1:3], feature[3:])
        )
        # The profile is of being at or below, and each complement turns the sign.
        covariances = self._profile[clusters, *feature] * (1 if first.is_above == second.is_above else -1)
        # Either side of a median will do. Name the one that goes with the other event in this cluster or,
        # if the link is faint here, where it is strongest.
        own, strongest = covariances[0], max(covariances, key=abs)
        if (own if abs(own) > _FAINT * abs(strongest) else strongest) < 0:
            if second.quantile == 0.5:
                return first, second._replace(is_above=False), -covariances
            if first.quantile == 0.5:
                return first._replace(is_above=False), second, -covariances
        return first, second, covariances

    def _name(self, event: Event, clusters: np.ndarray) -> str:
        name = str(self._result["variable"].values[event.variable])
        name = f"variable {name}" if name.isdecimal() else name
        if event.quantile == 0.5:
            size, extent = ("above-median" if event.is_above else "below-median"), ""
        else:
            size, end = ("high", "top") if event.is_above else ("low", "bottom")
            extent = "" if np.isclose(event.share, _USUAL_TAIL) else f" ({end} {100 * event.share:.3g}%)"
        if not self._change_span:
            return f"{size} {name}{extent}"
        change = "change"
        if event.share < 0.5 and self._keeps_its_sign(event, self._changes[clusters, event.variable]):
            size, change = ("sharp" if event.share < 0.2 else "large"), ("rise" if event.is_above else "fall")
        if self._change_span > 1:
            span = duration(self._change_span, self._time_step).removesuffix("s").replace(" ", "-")
            change = f"{span} {change}"
        return f"{'an' if size[0] == 'a' else 'a'} {size} {change} in {name}{extent}"

    @staticmethod
    def _keeps_its_sign(event: Event, changes: np.ndarray) -> bool:
        """Whether the tail is all rises or all falls. The lowest changes of a meter are still rises."""
        sign = 1 if event.is_above else -1
        right_way = (sign * changes > 0).sum(axis=1) / np.isfinite(changes).sum(axis=1)
        return bool((right_way >= event.share).all())

    def _is_as_common_as_named(self, event: Event, clusters: np.ndarray) -> bool:
        """Tied values, as of rain, can put far more or fewer than a tenth in "the top tenth"."""
        row = (event.variable, event.level)
        variance = self._profile[clusters, 0, *row, *row]  # p(1 - p)
        share = 0.5 - np.sqrt(np.maximum(0.25 - variance, 0))
        return bool((np.abs(share - event.share) <= min(0.15 * event.share, 0.03)).all())

    def _rivals(self, others: np.ndarray) -> str:
        numbers = self._result["cluster"].values
        if len(others) == 1:
            return f"cluster {numbers[others[0]]}"
        if len(others) == len(numbers) - 1:
            return "the other clusters"
        if len(others) > _MOST_CLUSTERS_NAMED:
            return f"{len(others)} of the other clusters"
        return f"clusters {listed(numbers[others].tolist())}"


def _rates(rates: np.ndarray) -> str:
    """How often the second event follows the first, in a cluster and then in its rivals."""
    decimals = int(np.abs(rates[1:] - rates[0]).min() < 0.01)
    own, least, most = (f"{rate:.{decimals}%}" for rate in (rates[0], rates[1:].min(), rates[1:].max()))
    return f": {own} of the time, against {least if least == most else f'{least} to {most}'}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[object]) -> str:
    """
    >>> listed([0, 2, 3])
    '0, 2 and 3'
    """
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def duration(steps: int, time_step: str | None) -> str:
    """Steps in the units of the data, where its times are dates.

    >>> duration(24, "1h"), duration(168, "1h"), duration(8, "15min"), duration(1, "3MS"), duration(5, "0.5")
    ('24 hours', '7 days', '2 hours', '3 months', '5 steps')
    """
    if not time_step or not time_step[-1].isalpha():
        return counted(steps, "step")
    step = parse_step(time_step, "time_step", dates=True)
    length = int(steps * step.size)
    if step.unit == "month":
        return counted(length, "month")
    if length == DAY and step.size < DAY:
        return "24 hours"
    unit = next(unit for unit, size in _UNITS.items() if length % size == 0)
    return counted(length // _UNITS[unit], unit)
