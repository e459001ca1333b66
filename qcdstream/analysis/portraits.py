"""The examples that a result with views holds of each cluster, and what can be said from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from qcdstream.analysis import wording
from qcdstream.analysis.checks import require
from qcdstream.analysis.separation import WIDEST_CUT, Side, Standing, standing
from qcdstream.features.preparation import steps_lost
from qcdstream.schema import known_units, stored_settings


class Events(NamedTuple):
    """The two events of a finding about a link."""

    lag: int
    first_level: float
    second_level: float


@dataclass(frozen=True)
class Remark:
    """A finding in words."""

    topic: str
    view: str
    variables: tuple[int, ...]  # positions
    sentence: str
    tag: str  # the same in a few words, for the cluster's name
    strength: float
    appeal: float = 1.0  # lower for what is harder to see in a plot, or is the lack of something
    events: Events | None = None


def subjects(result: xr.Dataset) -> list[str]:
    """What was clustered of each variable: itself, or its changes."""
    settings = stored_settings(result)
    names = [wording.variable_name(name) for name in result["variable"].values]
    transform = settings["transform"]
    if transform == "none":
        return names
    length = wording.duration(steps_lost(transform, settings["period"]), result.attrs.get("time_step"))
    what = {"log-difference": "log change", "counter-difference": "increase"}.get(transform, "change")
    return [f"the {length.removesuffix('s').replace(' ', '-')} {what} in {name}" for name in names]


def units(result: xr.Dataset) -> list[str]:
    """Those of the `subjects`, which are empty where they are not known."""
    known = {} if stored_settings(result)["transform"] == "log-difference" else known_units(result)
    return [wording.unit_name(known.get(str(name), "")) for name in result["variable"].values]


class Portraits:
    def __init__(self, result: xr.Dataset, *, may_be_noise: bool = False) -> None:
        names = [str(name) for name in result.data_vars if str(name).startswith("example_")]
        require(result, "explain", "cluster_size", "example_trait", "example_quantile", *names)
        self.arrays = {name.removeprefix("example_"): result[name].values for name in names}
        self.numbers, self.sizes = result["cluster"].values, result["cluster_size"].values
        self.least_gap = may_be_noise * WIDEST_CUT * (len(self.sizes) - 1)
        self.time_step = result.attrs.get("time_step")
        self.n_steps = result.attrs["n_steps"]
        self.transform = stored_settings(result)["transform"]
        self.subjects, self._units = subjects(result), units(result)
        self.names = [wording.variable_name(name) for name in result["variable"].values]
        self._traits = result["trait"].values.tolist()
        self._levels = result["value_level"].values.tolist()

    def trait(self, name: str, variable: int) -> np.ndarray:
        """(cluster, example)"""
        return self.arrays["trait"][:, :, variable, self._traits.index(name)]

    def quantile(self, level: float, variable: int) -> np.ndarray:
        return self.arrays["quantile"][:, :, variable, self._levels.index(level)]

    def standing(
        self,
        values: np.ndarray,
        cluster: int,
        is_visible: Callable[[float, float], bool],
        sides: tuple[Side, ...] = ("high", "low", "between"),
    ) -> Standing | None:
        return standing(values, cluster, self.sizes, is_visible, sides, self.least_gap)

    def is_amount(self, variable: int) -> bool:
        """Whether it is hardly ever below 0, so that ratios of it make sense."""
        low, high = self.quantile(0.05, variable), self.quantile(0.99, variable)
        is_signed = low < -0.05 * np.abs(high)
        return bool(is_signed.sum() <= 0.05 * np.isfinite(low).sum())

    def usual(self, values: np.ndarray) -> float:
        """The median over the whole collection, for which each cluster's examples stand."""
        is_seen = values == values
        if not is_seen.any():
            return np.nan
        weights = is_seen * (np.maximum(self.sizes, 1) / np.maximum(is_seen.sum(axis=1), 1))[:, None]
        return float(np.quantile(values[is_seen], 0.5, weights=weights[is_seen], method="inverted_cdf"))

    def with_unit(self, figure: str, variable: int) -> str:
        unit = self._units[variable]
        return f"{figure}{'' if unit in ('', '%', '°') else ' '}{unit}"

    def against(self, found: Standing, spell: Callable[[float], str]) -> str:
        if found.side != "between":
            return f"against {wording.span(found.theirs, spell)} in {self.rivals(found.rivals)}"
        lower, higher = (
            f"{wording.span(found.theirs[part], spell)} in {self.rivals(found.rivals[part])}"
            for part in (found.theirs < found.own, found.theirs > found.own)
        )
        return f"against {lower}, and {higher}"

    def rivals(self, positions: np.ndarray) -> str:
        return wording.rivals(self.numbers, positions)

    def sentence(self, variable: int, predicate: str) -> str:
        """A lone variable goes without saying. A variable's name keeps its case."""
        if self.transform != "none":
            return f"{wording.capitalised(self.subjects[variable])} {predicate}."
        return (
            f"{wording.capitalised(predicate)}."
            if len(self.names) == 1
            else f"{self.names[variable]} {predicate}."
        )

    def tag(self, variable: int, words: str) -> str:
        changes = " change" * (self.transform in ("difference", "log-difference", "seasonal-difference"))
        return words if len(self.names) == 1 and not changes else f"{self.names[variable]}{changes} {words}"
