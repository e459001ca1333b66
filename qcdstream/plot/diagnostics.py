"""How the fit was chosen: the components, and the search over C and m."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qcdstream.analysis.arguments import ResultOrPath, opened, require
from qcdstream.errors import InputError
from qcdstream.plot.canvas import FAINT_INK, INK, single

_CLUSTERS, _FUZZINESS = "Number of clusters, C", "Fuzziness, m"
_SCORE = "Validity (lower is better)"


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
