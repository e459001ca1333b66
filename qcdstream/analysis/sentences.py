"""Put a link between two events into words that are true of the user's data."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from qcdstream.analysis.findings import Finding
from qcdstream.analysis.portraits import Events, Remark
from qcdstream.analysis.wording import capitalised, duration, rivals, variable_name
from qcdstream.features.preparation import prepare, steps_lost
from qcdstream.schema import stored_settings

_USUAL_TAIL = 0.1
_FAINT = 0.3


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
        self._change_span = steps_lost(settings["transform"], settings["period"])
        medoids = result["medoid_series"].values
        self._changes = np.empty((len(medoids), medoids.shape[2], 0))
        if 0 < self._change_span < medoids.shape[1]:
            self._changes = prepare(medoids, settings["transform"], settings["period"]).values

    def remark(self, finding: Finding) -> Remark:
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
        others = rivals(self._result["cluster"].values, finding.others)
        cause_in_short, effect_in_short = (
            name.replace("an above", "a above")
            .replace("above-median", "higher")
            .replace("below-median", "lower")
            for name in (cause, effect)
        )
        link = f"{cause_in_short} {'then' if lag else 'with'} {effect_in_short}"
        if lag and (first.variable, first.is_above) == (second.variable, second.is_above) and lag <= 3:
            link = f"{cause_in_short} {'persists' if often == 'more' else 'passes sooner'}"
        elif often == "less":
            link = f"less often {link}"
        return Remark(
            "delay",
            "dynamics",
            (first.variable, second.variable),
            f"{capitalised(cause)} {story} {often} often than in {others}{evidence}.{doubt}",
            link,
            finding.strength,
            events=Events(lag, first.quantile, second.quantile),
        )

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
        name = variable_name(self._result["variable"].values[event.variable])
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
        right_way = (sign * changes > 0).sum(axis=1) / np.maximum(np.isfinite(changes).sum(axis=1), 1)
        return bool((right_way >= event.share).all())

    def _is_as_common_as_named(self, event: Event, clusters: np.ndarray) -> bool:
        """Tied values, as of rain, can put far more or fewer than a tenth in "the top tenth"."""
        row = (event.variable, event.level)
        variance = self._profile[clusters, 0, *row, *row]  # p(1 - p)
        share = 0.5 - np.sqrt(np.maximum(0.25 - variance, 0))
        return bool((np.abs(share - event.share) <= min(0.15 * event.share, 0.03)).all())


def _rates(rates: np.ndarray) -> str:
    """How often the second event follows the first, in a cluster and then in its rivals."""
    decimals = int(np.abs(rates[1:] - rates[0]).min() < 0.01)
    own, least, most = (f"{rate:.{decimals}%}" for rate in (rates[0], rates[1:].min(), rates[1:].max()))
    return f": {own} of the time, against {least if least == most else f'{least} to {most}'}"
