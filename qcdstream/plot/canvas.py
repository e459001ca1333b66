"""Colours, axes, legends and titles that all plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qcdstream.analysis.display import color, given_names
from qcdstream.errors import InputError

# Among points, shape tells the clusters apart where colour alone would not.
_MARKERS = "os^DvPX<>ph*"
_UNDECIDED = np.array(to_rgb("#d9d9d9"))
INK = "#333333"
FAINT_INK = "#999999"
# For whatever the user named: "$x$" is a name, and not a formula.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_TEXT = 28
_MOST_IN_LEGEND = 12


def marker(cluster: int) -> str:
    return _MARKERS[cluster % len(_MARKERS)]


def shades(numbers: np.ndarray, columns: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """The colours of `numbers[columns]`, fading to grey as the largest membership falls to an equal share.

    A blend of two clusters' colours could pass for a third cluster.
    """
    equal = 1 / max(2, len(numbers))
    certainty = np.clip((largest - equal) / (1 - equal), 0, 1)[..., None]
    certainty **= min(1, np.sqrt(3 * equal))  # among many clusters, a half is a clear majority
    pure = np.array([to_rgb(color(number)) for number in numbers])[columns]
    return certainty * pure + (1 - certainty) * _UNDECIDED


def clipped(name: object, longest: int = _LONGEST_TEXT) -> str:
    """A name on one line, and short enough to leave room for the plot."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    kept = longest // 2
    return text if len(text) <= longest else f"{text[:kept]}…{text[1 - kept :]}"


def single(ax: Axes | None, size: tuple[float, float] = (7, 4)) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax = ax or _new_figure(size).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid(ax: Any, shape: tuple[int, int], panel: tuple[float, float]) -> np.ndarray:
    """A grid of axes: the user's own, or in the place of the user's one, or in a new figure."""
    if ax is None:
        size = (1 + panel[0] * shape[1], 0.8 + panel[1] * shape[0])
        axes = _new_figure(size).subplots(*shape, squeeze=False)
    elif np.size(ax) == shape[0] * shape[1]:
        axes = np.reshape(ax, shape)
    elif isinstance(ax, Axes) and (place := ax.get_subplotspec()):
        axes = place.subgridspec(*shape).subplots(squeeze=False)
        ax.remove()
    else:
        raise InputError(f"ax must be one subplot, or {shape[0]} × {shape[1]} of them.")
    for each in axes.flat:
        single(each).tick_params(labelsize="small")
    for each in axes[:-1].flat:
        each.tick_params(labelbottom=False)
    return axes


def _new_figure(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot  # late: given `ax`, no backend is needed

    return pyplot.figure(figsize=size, layout="constrained")


def cluster_titles(result: xr.Dataset | xr.DataArray, unnamed: str = "Cluster {}") -> list[str]:
    """For each cluster, the name from `known`, or else its number."""
    names = given_names(result)
    return [
        clipped(names[number]) if number in names else unnamed.format(number)
        for number in result["cluster"].values
    ]


def legend(ax: Axes, result: xr.Dataset | xr.DataArray, *others: Any, of_points: bool = False) -> None:
    """A legend of the clusters, beside the axes, where it hides nothing. There is none once the colours repeat."""
    handles = [
        Line2D([], [], color=color(number), marker=marker(number), linestyle="")
        if of_points
        else Patch(color=color(number))
        for number in result["cluster"].values
    ]
    if len(handles) <= _MOST_IN_LEGEND:
        drawn = ax.legend(
            handles=[*handles, *others],
            labels=[" "] * len(handles) + [other.get_label() for other in others],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
            handlelength=0.8,
        )
        # Set afterwards, as matplotlib would drop a name that begins with an underscore.
        for text, name in zip(drawn.get_texts(), cluster_titles(result), strict=False):
            text.set(text=name, **VERBATIM)


def time_axis(ax: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
