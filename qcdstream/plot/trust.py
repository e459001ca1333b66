"""What the clusters rest on: the views that separate them, and how firmly the labels hold."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from qcdstream.analysis.arguments import ResultOrPath, opened, require
from qcdstream.analysis.display import color, view_label
from qcdstream.errors import InputError
from qcdstream.plot.canvas import FAINT_INK, INK, VERBATIM, cluster_labels, single
from qcdstream.schema import CONFIDENT_FROM

_LIKELY_FROM = 0.7


def view_share(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw each view's share of the separation between the clusters, the largest first.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result of `cluster` with `views`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors", n_per_cluster=7), n_clusters=3, views="all")
    >>> ax = qs.plot.view_share(result)
    """
    result = opened(result)
    require(result, "plot.view_share")
    if "view_share" not in result:
        raise InputError("This result has no views to plot. Cluster with views='all'.")
    shares = result["view_share"].to_series().sort_values(kind="stable")
    ax = single(ax, (6.5, 3))
    bars = ax.barh([view_label(view) for view in shares.index], shares.to_numpy(), color=FAINT_INK)
    ax.bar_label(bars, fmt="{:.0%}", padding=3, color=INK)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlabel="Share of the separation", xmargin=0.12)
    return ax


def confidence(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw a bar for each cluster, split by how often its members keep their label under the noise in the record.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result of `cluster` with `stability=True`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> result = qs.cluster(qs.simulate("sensors", n_per_cluster=7), n_clusters=3, stability=True)
    >>> ax = qs.plot.confidence(result)
    """
    result = opened(result)
    require(result, "plot.confidence", "label")
    if "confidence" not in result:
        raise InputError("This result has no confidence to plot. Cluster with stability=True.")
    numbers, labels = result["cluster"].values, result["label"].values
    held = np.nan_to_num(result["confidence"].values)
    grades = {
        f"{CONFIDENT_FROM:.0%} or more": (held >= CONFIDENT_FROM, 1.0),
        f"{_LIKELY_FROM:.0%} to {CONFIDENT_FROM:.0%}": (
            (held >= _LIKELY_FROM) & (held < CONFIDENT_FROM),
            0.5,
        ),
        "Less": (held < _LIKELY_FROM, 0.18),
    }
    ax, left = single(ax, (6.5, 1.2 + 0.3 * len(numbers))), np.zeros(len(numbers))
    rows, colors = np.arange(len(numbers)), [color(number) for number in numbers]
    for is_in, opacity in grades.values():
        counts = np.array([np.count_nonzero(labels[is_in] == number) for number in numbers])
        ax.barh(rows, counts, left=left, color=colors, alpha=opacity, linewidth=0)
        left = left + counts
    ax.set_yticks(rows, cluster_labels(result), **VERBATIM)
    ax.invert_yaxis()
    ax.set_xlabel("Series")
    ax.legend(
        handles=[Patch(facecolor=INK, alpha=opacity, label=name) for name, (_, opacity) in grades.items()],
        title="Label holds",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    return ax
