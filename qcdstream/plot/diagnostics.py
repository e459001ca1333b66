"""Plots of the fit: its components, its search for the number of clusters, its views and its confidence."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qcdstream.analysis.arguments import ResultOrPath, opened, require
from qcdstream.analysis.display import color, view_title
from qcdstream.errors import InputError
from qcdstream.plot.canvas import FAINT_INK, INK, VERBATIM, cluster_titles, single
from qcdstream.schema import CONFIDENT_FROM

_CLUSTERS, _FUZZINESS = "Number of clusters, C", "Fuzziness, m"
_SCORE = "Validity (lower is better)"
_LIKELY_FROM = 0.7


def explained_variance(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw each kept component's share of the features' variance, and the running total.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> ax = qs.plot.explained_variance(result)
    """
    result = opened(result)
    require(result, "plot.explained_variance", "explained_variance_ratio")
    ratios = result["explained_variance_ratio"].values
    ax = single(ax, (5, 3.5))
    ax.bar(range(len(ratios)), ratios, color=FAINT_INK, label="Each")
    ax.plot(ratios.cumsum(), color=INK, marker="o" if len(ratios) <= 30 else "", ms=4, label="Running total")
    ax.set(xlabel="Component", ylabel="Share of the variance", ylim=(0, 1.03))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, fontsize="small")
    return ax


def search(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw how good each number of clusters is, or for `cluster` its mean validity index. A ring marks the choice.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result of `discover`, or one for which `n_clusters` or `fuzziness` was 'auto' or a list.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=[2, 3, 4])
    >>> ax = qs.plot.search(result)
    """
    result = opened(result)
    require(result, "plot.search")
    if "candidate_score" in result:
        return _counts(result, single(ax, (5.5, 3.5)))
    if "validity_mean" not in result:
        raise InputError(
            "This result has no search to plot. Cluster with n_clusters or fuzziness as 'auto' or a list."
        )
    scores = result["validity_mean"].values
    counts, exponents = result["candidate_clusters"].values, result["candidate_fuzziness"].values
    count, exponent = result.attrs["n_clusters"], result.attrs["fuzziness"]
    best = scores[counts == count, exponents == exponent].item()
    ax = single(ax, (5.5, 3.5))
    if len(exponents) == 1:
        ax.plot(counts, scores[:, 0], "o-", color=INK, ms=4)
        chosen, names = (count, best), (_CLUSTERS, _SCORE)
    elif len(counts) == 1:
        ax.plot(exponents, scores[0], "o-", color=INK, ms=4)
        chosen, names = (exponent, best), (_FUZZINESS, _SCORE)
    else:
        # A few very bad candidates would use up all the shades.
        worst_shown = np.nanpercentile(scores, 80)
        cells = ax.pcolormesh(counts, exponents, scores.T, cmap="cividis_r", vmax=worst_shown)
        ax.figure.colorbar(cells, ax=ax, label=_SCORE, extend="max")
        chosen, names = (count, exponent), (_CLUSTERS, _FUZZINESS)
    ax.plot(*chosen, "o", ms=12, color="black", markerfacecolor="none")
    if len(counts) > 1:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_title(f"Chosen: C = {count}, m = {exponent:g}", fontsize="medium")
    return ax


def _counts(result: xr.Dataset, ax: Axes) -> Axes:
    counts, scores, is_good = (
        result[f"candidate_{name}"].values for name in ("clusters", "score", "is_good")
    )
    ax.plot(counts, scores, "o-", color=INK, ms=4, markerfacecolor="white")
    ax.plot(counts[is_good], scores[is_good], "o", color=INK, ms=5)
    is_chosen = counts == result.attrs["n_clusters"]
    ax.plot(counts[is_chosen], scores[is_chosen], "o", ms=12, color="black", markerfacecolor="none")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=_CLUSTERS, ylabel="Modularity")
    ax.set_title(f"Chosen: {result.attrs['n_clusters']}. Filled dots are good counts", fontsize="medium")
    return ax


def view_share(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw each view's share of the separation between the clusters, the largest first.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result of `discover` or of `cluster` with `views`, or its output location.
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
    bars = ax.barh([view_title(view) for view in shares.index], shares.to_numpy(), color=FAINT_INK)
    ax.bar_label(bars, fmt="{:.0%}", padding=3, color=INK)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlabel="Share of the separation", xmargin=0.12)
    return ax


def confidence(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Draw a bar for each cluster, split by how often its members keep their label under the noise in the record.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result with `stability=True`, or its output location.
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
        raise InputError("This result has no confidence to plot. Fit with stability=True.")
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
    ax.set_yticks(rows, cluster_titles(result), **VERBATIM)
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
