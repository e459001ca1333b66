"""Colours, axes, legends and labels that all plots share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qcdstream.errors import InputError

# The first four are Okabe and Ito's, for colour-blind readers. No hue comes twice until the tenth.
_PALETTE = (
    *(
        "#0072b2",
        "#e69f00",
        "#009e73",
        "#cc79a7",
        "#222222",
        "#d7191c",
        "#7b2fbe",
        "#7f4f24",
        "#b5cc18",
        "#33d6e0",
    ),
    *("#800040", "#708090"),
)
# Among points, shape tells the clusters apart where colour alone would not.
_MARKERS = "os^DvPX<>ph*"
_UNDECIDED = np.array(to_rgb("#d9d9d9"))
INK = "#333333"
FAINT_INK = "#999999"


# For whatever the user named: "$x$" is a name, and not a formula.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 28
_MOST_IN_LEGEND = 12


def color(cluster: int) -> str:
    """The colour of a cluster in every plot. Colours repeat after twelve.

    Parameters
    ----------
    cluster : int
        The cluster's number.

    Returns
    -------
    str
        The colour in hexadecimal.

    Examples
    --------
    >>> qs.plot.color(0)
    '#0072b2'
    """
    if not isinstance(cluster, int | np.integer) or cluster < 0:
        raise InputError(f"Invalid cluster={cluster!r}: clusters are numbered from 0.")
    return _PALETTE[cluster % len(_PALETTE)]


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


def label(name: object) -> str:
    """A name on one line, and short enough to leave room for the plot."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    kept = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:kept]}…{text[1 - kept :]}"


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


def legend(ax: Axes, numbers: Iterable[int], *others: Any, of_points: bool = False) -> None:
    """Beside the axes, where it hides nothing. There is none once the colours repeat."""
    handles = [
        Line2D([], [], color=color(number), marker=marker(number), linestyle="", label=f"Cluster {number}")
        if of_points
        else Patch(color=color(number), label=f"Cluster {number}")
        for number in numbers
    ]
    if len(handles) <= _MOST_IN_LEGEND:
        ax.legend(
            handles=[*handles, *others],
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
            handlelength=0.8,
        )


def time_axis(ax: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
