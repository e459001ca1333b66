"""Compare the clusters on one number that is measured on each of their examples, and word the outcome.

The effect size is Cliff's delta, and the test is Mann and Whitney's. Both use ranks, so a broken sensor among the
examples changes little.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr

from qcdstream.analysis import display
from qcdstream.analysis.arguments import require
from qcdstream.analysis.display import subjects, units, variable_names
from qcdstream.analysis.findings.finding import Finding, Tag
from qcdstream.analysis.nanstats import DEVIATIONS_PER_MAD, median
from qcdstream.analysis.traits import TRAITS
from qcdstream.schema import from_discover, stored_settings

T = TypeVar("T")
Side = Literal["high", "low", "between"]

_CRITICAL_VALUE = 2.8  # standard errors of Mann and Whitney's statistic
_FAR_APART = 3.0  # deviations, for clusters too small for ranks to be beyond chance
WIDEST_CUT = (
    3.5  # the most deviations between the means of neighbouring clusters that were cut from pure noise
)
_CLEAR = 0.6  # the least delta against one cluster, where the pooled rest is beyond chance
_MAJORITY = 0.6
_BETWEEN_DISCOUNT = 0.9


@dataclass(frozen=True)
class Comparison:
    """Where a cluster stands among the others."""

    side: Side
    strength: float  # from 0 to 1, where every member lies beyond every other series
    own: float  # the median of its examples
    others: np.ndarray  # positions of the clusters from which it clearly differs in that way
    theirs: np.ndarray  # their medians


class Examples:
    """A result's `example_` variables, and the means to compare clusters on them and word the outcome.

    With `may_be_noise`, a difference counts only if it is wider than clustering pure noise would give.
    """

    def __init__(self, result: xr.Dataset, *, may_be_noise: bool = False) -> None:
        names = [str(name) for name in result.data_vars if str(name).startswith("example_")]
        require(result, "explain", "cluster_size", "example_trait", "example_quantile", *names)
        self.arrays = {name.removeprefix("example_"): result[name].values for name in names}
        self.numbers, self.sizes = result["cluster"].values, result["cluster_size"].values
        self.least_gap = may_be_noise * WIDEST_CUT * (len(self.sizes) - 1)
        self.is_of_discover = from_discover(result)  # the findings of `cluster` are held as released
        self.time_step = result.attrs.get("time_step")
        self.n_steps = result.attrs["n_steps"]
        self.transform = stored_settings(result)["transform"]
        self.subjects, self._units = subjects(result), units(result)
        self.names = variable_names(result)
        self._traits = result["trait"].values.tolist()
        self._levels = result["value_level"].values.tolist()
        self._derived: dict[tuple[Any, ...], Any] = {}

    def cached(self, derive: Callable[..., T], *arguments: Hashable) -> T:
        """`derive(self, *arguments)`, kept for the findings of the other clusters."""
        if (derive, *arguments) not in self._derived:
            self._derived[derive, *arguments] = derive(self, *arguments)
        return self._derived[derive, *arguments]

    def trait(self, name: str, variable: int) -> np.ndarray:
        """(cluster, example). NaN if the result was stored before that trait was measured."""
        if name in TRAITS and name not in self._traits:
            return np.full(self.arrays["trait"].shape[:2], np.nan)
        return self.arrays["trait"][:, :, variable, self._traits.index(name)]

    def quantile(self, level: float, variable: int) -> np.ndarray:
        """(cluster, example), at one of `VALUE_LEVELS`."""
        return self.arrays["quantile"][:, :, variable, self._levels.index(level)]

    def compare(
        self,
        values: np.ndarray,
        cluster: int,
        is_visible: Callable[[float, float], bool],
        sides: tuple[Side, ...] = ("high", "low", "between"),
    ) -> Comparison | None:
        """Where the cluster stands on `values` (cluster, example), or None if it clearly differs from no other."""
        return compare(values, cluster, self.sizes, is_visible, sides, self.least_gap)

    def is_amount(self, variable: int) -> bool:
        """Whether the variable is hardly ever below 0, so that ratios of it make sense."""
        return self.cached(_is_amount, variable)

    def usual(self, values: np.ndarray) -> float:
        """An estimate of the median over all series: each cluster's examples are weighted by its size."""
        is_seen = values == values
        if not is_seen.any():
            return np.nan
        weights = is_seen * (np.maximum(self.sizes, 1) / np.maximum(is_seen.sum(axis=1), 1))[:, None]
        return float(np.quantile(values[is_seen], 0.5, weights=weights[is_seen], method="inverted_cdf"))

    def with_unit(self, figure: str, variable: int) -> str:
        unit = self._units[variable]
        return f"{figure}{'' if unit in ('', '%', '°') else ' '}{unit}"

    def against(self, found: Comparison, spell: Callable[[float], str]) -> str:
        """The other clusters' figures, as in "against 3 to 5 in clusters 1 and 2"."""
        if found.side != "between":
            return f"against {display.span(found.theirs, spell)} in {self.cluster_list(found.others)}"
        lower, higher = (
            f"{display.span(found.theirs[part], spell)} in {self.cluster_list(found.others[part])}"
            for part in (found.theirs < found.own, found.theirs > found.own)
        )
        return f"against {lower}, and {higher}"

    def cluster_list(self, positions: np.ndarray) -> str:
        return display.cluster_list(self.numbers, positions)

    def finding(
        self,
        topic: str,
        view: str,
        variable: int,
        predicate: str,
        tag: str,
        found: Comparison,
        visibility: float = 1.0,
        comparatives: tuple[str, str] = ("", ""),
    ) -> Finding:
        """A finding about one variable, which becomes the subject of `predicate` and of `tag`.

        `comparatives` are the words for a low and for a high side, such as "smoother" and "jumpier".
        """
        comparative = {"low": comparatives[0], "high": comparatives[1], "between": ""}[found.side]
        return Finding(
            topic,
            view,
            (variable,),
            self._sentence(variable, predicate),
            self._tag(variable, tag),
            found.strength,
            visibility,
            others=frozenset(found.others.tolist()),
            comparative=self._tag(variable, comparative),
        )

    def having(self, noun: str, article: str = "a ") -> str:
        """A tag such as "weak cycle", which after a subject must be "with a weak cycle"."""
        return f"with {article}{noun}" if self._subject_of_tags(0) else noun

    def _sentence(self, variable: int, predicate: str) -> str:
        """The predicate with its variable as the subject, which is left out if there is only one."""
        if self.transform != "none":
            return f"{display.capitalised(self.subjects[variable])} {predicate}."
        return (
            f"{display.capitalised(predicate)}."
            if len(self.names) == 1
            else f"{self.names[variable]} {predicate}."
        )

    def _tag(self, variable: int, words: str) -> Tag | None:
        return Tag(words, self._subject_of_tags(variable)) if words else None

    def _subject_of_tags(self, variable: int) -> str:
        if self.transform in ("difference", "log-difference", "seasonal-difference"):
            return f"{self.names[variable]} change"
        return self.names[variable] if len(self.names) > 1 else ""


def _is_amount(examples: Examples, variable: int) -> bool:
    low, high = examples.quantile(0.05, variable), examples.quantile(0.99, variable)
    is_signed = low < -0.05 * np.abs(high)
    return bool(is_signed.sum() <= 0.05 * np.isfinite(low).sum())


def cliffs_delta(own: np.ndarray, other: np.ndarray, least_gap: float = 0.0) -> float:
    """Cliff's delta: the share of pairs in which `own` is higher, less that in which it is lower.

    It is 0 within chance, or where the two lie fewer than `least_gap` deviations apart.
    """
    own, other = own[own == own], other[other == other]
    n, m = len(own), len(other)
    if not n or not m:
        return 0.0
    if least_gap and (
        min(n, m) < 3 or abs(own.mean() - other.mean()) <= least_gap * max(own.std(), other.std())
    ):
        return 0.0
    delta, is_significant = (each.item() for each in _deltas(own, other[None]))
    if is_significant:
        return delta
    if abs(delta) < 1 or n + m < 6:
        return 0.0
    spread = max(np.median(np.abs(each - np.median(each))) for each in (own, other))
    gap = abs(np.median(own) - np.median(other))
    return delta if gap > _FAR_APART * DEVIATIONS_PER_MAD * spread else 0.0


def _deltas(own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cliff's delta against each row of `others`, and whether it is beyond chance."""
    own, is_seen = np.sort(own[own == own]), others == others
    wins_less_losses = len(own) - own.searchsorted(others, "right") - own.searchsorted(others)
    n, m = max(len(own), 1), np.maximum(is_seen.sum(axis=1), 1)
    deltas = (wins_less_losses * is_seen).sum(axis=1) / (n * m)
    return deltas, np.abs(deltas) >= _CRITICAL_VALUE * np.sqrt((n + m + 1) / (3 * n * m))


def compare(
    values: np.ndarray,
    cluster: int,
    sizes: np.ndarray,
    is_visible: Callable[[float, float], bool],
    sides: tuple[Side, ...],
    least_gap: float,
) -> Comparison | None:
    """Whether a cluster is high, low or between the others on one measure. None if it clearly differs from none.

    `values` are (cluster, example). `is_visible` says whether a higher and a lower median differ enough to tell.
    Clusters are compared two at a time, since a cluster can match the mean of the rest and none of them.
    """
    medians, deltas = median(values, 1), np.zeros(len(values))
    own = float(medians[cluster])
    visible = [
        (other, theirs)
        for other, theirs in enumerate(medians.tolist())
        if abs(own - theirs) > 0 and is_visible(max(own, theirs), min(own, theirs))
    ]
    if not visible:
        return None
    raw, is_significant = _deltas(values[cluster], values)
    # Small clusters may be too few for any pair of them to be beyond chance, and enough when the rest are pooled.
    pooled = None
    for other, theirs in visible:
        delta = raw[other]
        if least_gap or (not is_significant[other] and abs(delta) == 1):
            delta = cliffs_delta(values[cluster], values[other], least_gap)
        elif not is_significant[other]:
            delta = 0
        if not delta and not least_gap:
            if pooled is None:
                pooled = cliffs_delta(values[cluster], np.delete(values, cluster, axis=0).ravel())
            delta = pooled if pooled * raw[other] >= _CLEAR * abs(pooled) else 0
        deltas[other] = delta if delta * (own - theirs) > 0 else 0
    if not deltas.any():
        return None
    weights = np.where(np.arange(len(sizes)) == cluster, 0, np.maximum(sizes, 1))
    above, below = (np.maximum(sign * deltas, 0) @ weights / weights.sum() for sign in (1, -1))
    # A cluster is not high if most series are in clusters with higher medians, however unclear each difference.
    can_be_high, can_be_low = (
        weights[sign * (medians - own) > 0].sum() <= _MAJORITY * weights.sum() for sign in (1, -1)
    )
    choices: dict[Side, tuple[float, np.ndarray]] = {
        "high": (can_be_high * (above - below), deltas > 0),
        "low": (can_be_low * (below - above), deltas < 0),
        "between": (2 * _BETWEEN_DISCOUNT * min(above, below), deltas != 0),
    }
    side = max(sides, key=lambda each: choices[each][0])
    strength, others = choices[side]
    if strength <= 0:
        return None
    return Comparison(side, float(strength), own, np.flatnonzero(others), medians[others])


def differs_by(least: float) -> Callable[[float, float], bool]:
    """For `is_visible`: two medians must lie at least this far apart."""
    return lambda higher, lower: higher - lower >= least


def exceeds_by(factor: float, least: float = 0.0) -> Callable[[float, float], bool]:
    """For `is_visible`: the higher median must be `factor` times the lower, and `least` above it."""
    return lambda higher, lower: higher >= factor * lower and higher - lower >= least
