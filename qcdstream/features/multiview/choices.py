"""From the options `views`, `weights` and `facts` to the parts that are measured and what each counts for."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qcdstream.errors import InputError
from qcdstream.features.multiview.view import all_parts
from qcdstream.features.timeline import Timeline, need_cycles
from qcdstream.settings.base import choices as words_of
from qcdstream.settings.fit import FeatureOptions, ViewName

if TYPE_CHECKING:
    from qcdstream.settings.discover import DiscoverOptions


@dataclass(frozen=True)
class Choices:
    parts: tuple[str, ...]
    facts: tuple[str, ...]  # names of coordinates
    view_weights: dict[str, float]
    variable_weights: np.ndarray


def feature_options(transform: str, period: int | None) -> FeatureOptions:
    return FeatureOptions.parse({"views": "all", "transform": transform, "period": period})


def choose(
    options: "DiscoverOptions", variables: Sequence[str], facts: tuple[str, ...], timeline: Timeline
) -> Choices:
    kinds = [kind for kind in all_parts() if not options.recipe or kind.since_recipe <= options.recipe]
    views = list(dict.fromkeys([*words_of(ViewName), *(kind.view for kind in kinds)]))
    if options.views == "all":
        wanted = [name for name in views if name != "facts" and (name != "calendar" or timeline.cycles)]
    else:
        wanted = list(options.views)
        if not wanted or set(wanted) - set(views):
            raise InputError(f"Invalid views={wanted!r}: give 'all', or one or more of {', '.join(views)}.")
        if "calendar" in wanted:
            need_cycles(timeline)
        if "facts" in wanted and not facts:
            raise InputError(
                "The view 'facts' needs the option facts, which names the coordinates to compare."
            )
    by_view, by_variable = _split_weights(options.weights or {}, views, list(map(str, variables)))
    if by_view.get("facts") and not facts:
        raise InputError(
            "Invalid weights: the view 'facts' needs the option facts, which names its coordinates."
        )
    wanted += ["facts"] * bool(facts)
    if unused := [name for name, weight in by_view.items() if weight and name not in wanted]:
        raise InputError(
            f"Invalid weights: the view {unused[0]!r} is not among those in use, {', '.join(wanted)}."
        )
    parts = [
        kind.name for name in views for kind in kinds if kind.view == name in wanted and by_view.get(name, 1)
    ]
    if not parts or not by_variable.any():
        raise InputError(
            f"Invalid weights: every {'variable' if parts else 'view'} is turned off. Leave one above 0."
        )
    return Choices(tuple(parts), facts, by_view, by_variable)


def _split_weights(
    weights: dict[str, float], views: list[str], variables: list[str]
) -> tuple[dict[str, float], np.ndarray]:
    by_view, by_variable = {}, np.ones(len(variables))
    for key, weight in weights.items():
        kind, _, name = key.partition(":") if key.startswith(("view:", "variable:")) else ("", "", key)
        is_view, is_variable = name in views and kind != "variable", name in variables and kind != "view"
        if is_view and is_variable:
            raise InputError(
                f"Invalid weights: {name!r} is a view and a variable. Write 'view:{name}' or 'variable:{name}'."
            )
        if is_view:
            by_view[name] = weight
        elif is_variable:
            by_variable[variables.index(name)] = weight
        else:
            close = difflib.get_close_matches(name, [*views, *variables], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The views are {', '.join(views)}."
            raise InputError(f"Invalid weights: {name!r} is neither a view nor a variable. {hint}")
    return by_view, by_variable
