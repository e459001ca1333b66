"""The measured members of each cluster, from which most findings are made."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from qcdstream.analysis import wording
from qcdstream.analysis.checks import require
from qcdstream.analysis.findings.comparison import WIDEST_CUT, Comparison, Side, compare
from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.naming import subjects, units, variable_names
from qcdstream.analysis.traits import TRAITS
from qcdstream.schema import stored_settings

T = TypeVar("T")


class Examples:
    """A result's `example_` variables, and the means to compare clusters on them and word the outcome.

    With `may_be_noise`, a difference counts only if it is wider than cutting up one even cloud would give.
    """

    def __init__(self, result: xr.Dataset, *, may_be_noise: bool = False) -> None:
        names = [str(name) for name in result.data_vars if str(name).startswith("example_")]
        require(result, "explain", "cluster_size", "example_trait", "example_quantile", *names)
        self.arrays = {name.removeprefix("example_"): result[name].values for name in names}
        self.numbers, self.sizes = result["cluster"].values, result["cluster_size"].values
        self.least_gap = may_be_noise * WIDEST_CUT * (len(self.sizes) - 1)
        self.is_of_discover = "recipe" in result.attrs  # the findings of `cluster` are held as released
        self.time_step = result.attrs.get("time_step")
        self.n_steps = result.attrs["n_steps"]
        self.transform = stored_settings(result)["transform"]
        self.subjects, self._units = subjects(result), units(result)
        self.names = variable_names(result)
        self._traits = result["trait"].values.tolist()
        self._levels = result["value_level"].values.tolist()
        self._derived: dict[tuple[Any, ...], Any] = {}

    def once(self, derive: Callable[..., T], *arguments: Hashable) -> T:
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
        return self.once(_is_amount, variable)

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
            return f"against {wording.span(found.theirs, spell)} in {self.rivals(found.rivals)}"
        lower, higher = (
            f"{wording.span(found.theirs[part], spell)} in {self.rivals(found.rivals[part])}"
            for part in (found.theirs < found.own, found.theirs > found.own)
        )
        return f"against {lower}, and {higher}"

    def rivals(self, positions: np.ndarray) -> str:
        return wording.rivals(self.numbers, positions)

    def finding(
        self,
        topic: str,
        view: str,
        variable: int,
        predicate: str,
        tag: str,
        found: Comparison,
        visibility: float = 1.0,
    ) -> Finding:
        """About one variable, which becomes the subject of `predicate` and of `tag`."""
        sentence, rivals = self._sentence(variable, predicate), frozenset(found.rivals.tolist())
        tag = tag and self._tag(variable, tag)
        return Finding(topic, view, (variable,), sentence, tag, found.strength, visibility, rivals=rivals)

    def _sentence(self, variable: int, predicate: str) -> str:
        """The predicate with its variable as the subject, which is left out if there is only one."""
        if self.transform != "none":
            return f"{wording.capitalised(self.subjects[variable])} {predicate}."
        return (
            f"{wording.capitalised(predicate)}."
            if len(self.names) == 1
            else f"{self.names[variable]} {predicate}."
        )

    def _tag(self, variable: int, words: str) -> str:
        changes = " change" * (self.transform in ("difference", "log-difference", "seasonal-difference"))
        return words if len(self.names) == 1 and not changes else f"{self.names[variable]}{changes} {words}"


def _is_amount(examples: Examples, variable: int) -> bool:
    low, high = examples.quantile(0.05, variable), examples.quantile(0.99, variable)
    is_signed = low < -0.05 * np.abs(high)
    return bool(is_signed.sum() <= 0.05 * np.isfinite(low).sum())
