"""Findings about links: one event, such as high NO2, going with or following another.

`LinkSearch` picks the entries of the profile that most set a cluster apart, and `LinkWording` puts each in words.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from qcdstream.analysis.display import capitalised, cluster_list, duration, variable_names
from qcdstream.analysis.findings.finding import Events, Finding, Tag
from qcdstream.analysis.findings.lagged.delays import classify_lags, scatter_over_lags
from qcdstream.analysis.findings.lagged.periods import find_cycles, periods_by_pair
from qcdstream.caching import cached_property
from qcdstream.features.lagged import distinct
from qcdstream.features.preparation import prepare, steps_lost
from qcdstream.schema import from_discover, stored_settings

_LONGEST_LAG_DISCOUNT = 0.1  # of lags that tell the same, the shortest reads best
_SAME_VARIABLES_DISCOUNT = 0.5
_ABSENCE_DISCOUNT = 0.5
_FALSE_ALARMS = 0.002  # strict, as the clusters were chosen to differ
_NEARBY_LAGS = 2
_PERSISTS_UP_TO = 3  # steps: an event that follows itself this soon has lasted, and is no delay
_USUAL_TAIL = 0.1
_FAINT = 0.3  # of a link's covariance in the cluster where it is strongest


class Entry(NamedTuple):
    """Positions along the profile's axes."""

    lag: int
    variable: int
    level: int
    variable2: int
    level2: int


@dataclass(frozen=True)
class Link:
    cluster: int  # a position, as are the others
    others: np.ndarray  # the clusters that it differs from, all in the same direction
    entry: Entry
    strength: float  # 0 if it may be chance
    gap: float  # from the nearest of those clusters, in the members' deviations
    share: float  # their share of the other clusters


class LinkSearch:
    """Finds the entries of the `profile`, a cluster's mean lagged covariances, in which it most differs from others.

    Clusters are compared two at a time, since a cluster can match the mean of the rest and none of them.
    """

    def __init__(self, result: xr.Dataset) -> None:
        levels, self._lags = result["level"].values, result["lag"].values
        deviation = np.sqrt(levels * (1 - levels))
        # As correlations, the tails count as much as the median.
        scale = deviation[:, None, None] * deviation
        self._mean, self.spread = (result[name].values / scale for name in ("profile", "profile_spread"))
        self._size = np.maximum(result["profile_size"].values, 1)
        self._least_variance = 1 / result.attrs["n_steps"]  # that of a correlation of pure noise
        self.cycles = find_cycles(self._mean, self._lags, result.attrs.get("time_step"))
        self._periods = periods_by_pair(self.cycles, result.sizes["variable"])

        shape = self._mean.shape[1:]
        self._axes = Entry(*np.indices(shape, sparse=True))
        self._sides = np.sign(levels - 0.5)
        lags = self._lags[self._axes.lag]
        # At lag 0, the levels of one variable depend on each other by construction.
        telling = (lags > 0) | (self._axes.variable != self._axes.variable2)
        telling = telling & distinct(self._lags, shape[1] * shape[2]).reshape(shape)
        self._weight = telling * (1 - _LONGEST_LAG_DISCOUNT * lags / max(1, lags.max()))
        # The critical value, in standard errors, grows with the comparisons made up to that lag.
        n_compared = np.maximum(telling.sum(axis=(1, 2, 3, 4)).cumsum(), 1) * len(self._size)
        self._critical_value = np.sqrt(2 * np.log(n_compared / _FALSE_ALARMS))[self._axes.lag]
        # The stricter tests of a delay also drop some true links, which `cluster` has told since its release.
        self._is_strict = from_discover(result)

    @cached_property
    def _shared_variance(self) -> np.ndarray:
        """How much of a correlation's sampling variance is common to a cluster's members, and never averages out.

        Bartlett's formula gives that variance for one series, from the autocorrelations of the two events. If the
        members differ among themselves by less, they share the rest. The formula does not hold under a cycle.
        """
        own = np.nan_to_num(np.einsum("chvlvl->chvl", self._mean))
        terms = np.where(self._lags > 0, 2, 1)
        of_one_series = np.einsum("h,chvl,chwm->cvlwm", terms, own, own) * self._least_variance
        size = self._size.reshape(-1, 1, 1, 1, 1)
        among_members = np.nan_to_num(self.spread**2).mean(axis=1) * size / np.maximum(size - 1, 1)
        shared = np.maximum(of_one_series - among_members, 0)
        return (shared * (self._periods == 0)[:, None, :, None] * (size >= 2))[:, None]

    def links(self, cluster: int, n: int, *, delays_only: bool = False) -> list[Link]:
        """The `n` strongest, without repeats. A delay is a lag that stands out from its neighbours."""
        return self._strongest(cluster, n, 1, delays_only)

    def nearest_link(self, cluster: int) -> list[Link]:
        """The link that comes nearest to significance, for a cluster that has no significant one."""
        return self._strongest(cluster, 1, 0.5) or self._strongest(cluster, 1, 0)

    def _strongest(self, cluster: int, n: int, strictness: float, delays_only: bool = False) -> list[Link]:
        """`strictness` multiplies the least difference that counts: 1 for significance, and 0 for any."""
        margins, gaps = self._margins(cluster, strictness, delays_only)
        if not margins.any():
            return []
        # The mean of roots prefers a difference from every cluster to a larger one from a single cluster.
        above, below = (np.sqrt(np.maximum(sign * margins, 0)).sum(axis=0) for sign in (1, -1))
        signs = np.where(above >= below, 1, -1)
        strength = (np.maximum(above, below) / max(1, len(margins) - 1)) ** 2
        # A link that the cluster has says more about it than one that it merely lacks.
        has_link = signs * self._mean[cluster] > np.abs(margins).max(axis=0) / 2
        priority = strength * self._weight * np.where(has_link, 1, _ABSENCE_DISCOUNT)
        found: list[Link] = []
        while len(found) < n and priority.max() > 0:
            entry = Entry(*map(int, np.unravel_index(priority.argmax(), priority.shape)))
            others = np.flatnonzero(signs[entry] * margins[:, *entry] > 0)
            gap, share = float(gaps[others, *entry].min()), len(others) / (len(margins) - 1)
            found.append(Link(cluster, others, entry, float(strength[entry]) * (strictness == 1), gap, share))
            priority = priority * self._novelty(entry)
        return found

    def _margins(self, cluster: int, strictness: float, delays_only: bool) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays shaped like the profile, about this cluster's difference from each cluster.

        The first is by how much it exceeds the members' standard deviation, with its sign, or 0 if chance or a cycle
        explains it. The second is its size in those deviations.
        """
        difference = np.nan_to_num(self._mean[cluster] - self._mean)
        size = self._size.reshape(-1, 1, 1, 1, 1, 1)
        squares = size * np.nan_to_num(self.spread) ** 2
        variance = (squares[cluster] + squares) / np.maximum(size[cluster] + size - 2, 1)
        deviation = np.sqrt(np.maximum(variance, self._least_variance))
        error = deviation * np.sqrt(1 / size[cluster] + 1 / size)
        chance = self._critical_value * (
            self._standard_error(cluster, difference, error) if self._is_strict else error
        )
        # Among many members any difference is beyond chance, so it must also exceed their deviation.
        noise = np.maximum(chance, deviation)
        is_unexplained, is_delay = classify_lags(
            difference, noise, self._lags, self._periods, uneven_turns=self._is_strict
        )
        is_clear = (np.abs(difference) > strictness * noise) & (is_delay if delays_only else is_unexplained)
        margins = is_clear * (difference - np.sign(difference) * strictness * deviation)
        return margins, np.abs(difference) / deviation

    def _standard_error(self, cluster: int, difference: np.ndarray, if_independent: np.ndarray) -> np.ndarray:
        """Of the `difference` from each cluster. To claim a delay, it must exceed the chance that members share too.

        Lag 0 claims none. Nor does a variable that merely lasts longer, and so differs at every lag up to this one.
        """
        lags = self._lags[self._axes.lag]
        signs = np.sign(difference) * (np.abs(difference) > self._critical_value * if_independent)
        is_unbroken = np.abs(np.cumsum(signs * (lags > 0), axis=1)) == self._axes.lag
        persists = (self._axes.variable == self._axes.variable2) & (is_unbroken | (lags <= _PERSISTS_UP_TO))
        with_shared = np.maximum(
            np.sqrt(if_independent**2 + self._shared_variance[cluster] + self._shared_variance),
            scatter_over_lags(difference, self._lags, self._periods),
        )
        return np.where((lags == 0) | persists, if_independent, with_shared)

    def _novelty(self, told: Entry) -> np.ndarray:
        """How much each entry would add to one already told: nothing, if it is the same story."""
        axes, sides = self._axes, self._sides
        mirrored = Entry(told.lag, told.variable2, told.level2, told.variable, told.level)
        novelty = np.ones(self._weight.shape)
        for other, lag in ((told, self._lags[told.lag]), (mirrored, -self._lags[told.lag])):
            same_variables = (axes.variable == other.variable) & (axes.variable2 == other.variable2)
            # The median overlaps both tails.
            same_first = sides[axes.level] * sides[other.level] >= 0
            same_second = sides[axes.level2] * sides[other.level2] >= 0
            nearby = np.abs(self._lags[axes.lag] - lag) <= _NEARBY_LAGS
            repeats = (same_first & same_second) | (nearby & (same_first | same_second))
            novelty = np.minimum(novelty, np.where(same_variables, ~repeats * _SAME_VARIABLES_DISCOUNT, 1))
        return novelty


class Event(NamedTuple):
    """A variable being above its quantile at some level, or else at or below it."""

    variable: int
    level: int
    quantile: float
    is_above: bool

    @property
    def share(self) -> float:
        return 1 - self.quantile if self.is_above else self.quantile


class LinkWording:
    """Words a link so that it is true of the user's data, with its ties, transform and time step."""

    def __init__(self, result: xr.Dataset) -> None:
        settings = stored_settings(result)
        self._result, self._names = result, variable_names(result)
        self._profile = result["profile"].values
        self._time_step = result.attrs.get("time_step")
        self._change_span = steps_lost(settings["transform"], settings["period"])
        medoids = result["medoid_series"].values
        self._changes = np.empty((len(medoids), medoids.shape[2], 0))
        if 0 < self._change_span < medoids.shape[1]:
            self._changes = prepare(medoids, settings["transform"], settings["period"]).values

    def finding(self, found: Link) -> Finding:
        clusters = np.array([found.cluster, *found.others])
        first, second, covariances = self._events(found, clusters)
        lag = int(self._result["lag"][found.entry.lag])
        cause, effect = (self._name(event, clusters) for event in (first, second))
        story = f"coincides with {effect}"
        if lag:
            story = f"is followed by {effect} {duration(lag, self._time_step)} later"
        often = "more" if covariances[0] > covariances[1] else "less"
        # A covariance is how often two events meet, less how often they would by chance.
        evidence = ", after allowing for how common each is"
        if self._is_as_common_as_named(first, clusters) and self._is_as_common_as_named(second, clusters):
            evidence = _rates(np.clip(second.share + covariances / first.share, 0, 1))
        doubt = "" if found.strength else " This may be chance."
        others = cluster_list(self._result["cluster"].values, found.others)
        cause_in_short, effect_in_short = (
            self._name(event, clusters, in_short=True) for event in (first, second)
        )
        link = f"{cause_in_short} {'then' if lag else 'with'} {effect_in_short}"
        if (
            lag
            and (first.variable, first.is_above) == (second.variable, second.is_above)
            and lag <= _PERSISTS_UP_TO
        ):
            link = f"{cause_in_short} {'persists' if often == 'more' else 'passes sooner'}"
        elif often == "less":
            link = f"less often {link}"
        return Finding(
            "delay",
            "dynamics",
            (first.variable, second.variable),
            f"{capitalised(cause)} {story} {often} often than in {others}{evidence}.{doubt}",
            Tag(link),
            found.strength,
            events=Events(lag, first.quantile, second.quantile),
        )

    def _events(self, found: Link, clusters: np.ndarray) -> tuple[Event, Event, np.ndarray]:
        """The two events, and their covariance in each of the clusters."""
        entry, levels = found.entry, self._result["level"].values.tolist()
        first, second = (
            Event(variable, level, levels[level], levels[level] >= 0.5)
            for variable, level in (entry[1:3], entry[3:])
        )
        # The profile is of being at or below, and each complement turns the sign.
        covariances = self._profile[clusters, *entry] * (1 if first.is_above == second.is_above else -1)
        # Either side of a median will do. Name the one that goes with the other event in this cluster or,
        # if the link is faint here, where it is strongest.
        own, strongest = covariances[0], max(covariances, key=abs)
        if (own if abs(own) > _FAINT * abs(strongest) else strongest) < 0:
            if second.quantile == 0.5:
                return first, second._replace(is_above=False), -covariances
            if first.quantile == 0.5:
                return first._replace(is_above=False), second, -covariances
        return first, second, covariances

    def _name(self, event: Event, clusters: np.ndarray, *, in_short: bool = False) -> str:
        """Such as "high NO2", or under a transform "a sharp rise in NO2"."""
        name = self._names[event.variable]
        if event.quantile == 0.5:
            below, above = ("lower", "higher") if in_short else ("below-median", "above-median")
            size, extent = (above if event.is_above else below), ""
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
    """How often the second event follows the first, in a cluster and then in those from which it differs."""
    decimals = int(np.abs(rates[1:] - rates[0]).min() < 0.01)
    own, least, most = (f"{rate:.{decimals}%}" for rate in (rates[0], rates[1:].min(), rates[1:].max()))
    return f": {own} of the time, against {least if least == most else f'{least} to {most}'}"
