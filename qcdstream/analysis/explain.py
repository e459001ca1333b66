"""What sets each cluster apart: its findings in words, and its quantile cross-spectrum."""

from typing import Any

import numpy as np
import xarray as xr

from qcdstream.analysis.arguments import ResultOrPath, check_count, opened, require, require_profile
from qcdstream.analysis.coordinates import associations
from qcdstream.analysis.examples import with_profile
from qcdstream.analysis.findings.cluster_names import names_and_findings

# What fills the ranks of a cluster that has too few findings, and each variable's description.
_FINDINGS: dict[str, tuple[Any, str]] = {
    "sentence": ("", "The finding in words"),
    "strength": (np.nan, "How well it separates the cluster from the others"),
    "view": ("", "The view that compares what it is about"),
    "lag": (-1, "Steps from the first event to the second; -1 if the finding is not about two events"),
    "first_variable": ("", "The variable that it is about, or that of the first event"),
    "first_level": (np.nan, "Quantile level of the first event"),
    "second_variable": ("", "Its other variable, or that of the second event"),
    "second_level": (np.nan, "Quantile level of the second event"),
}
_FEWEST_INTERVALS, _MOST_INTERVALS = 32, 512


def explain(result: ResultOrPath, *, n: int = 5) -> xr.Dataset:
    """Say what sets each cluster apart.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or its output location.
    n : int, default 5
        The most findings for each cluster.

    Returns
    -------
    xarray.Dataset
        Each cluster's `name`, and a `sentence` along (cluster, rank), the best first, with its `strength`, `view`,
        `lag`, `first_variable`, `first_level`, `second_variable` and `second_level`. Where a cluster has fewer than
        `n`, the other sentences are empty. `coordinate_strength` and `coordinate_sentence` say how each of your
        per-series coordinates goes with the clusters. `spectrum` is each cluster's quantile cross-spectrum.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.explain(result).sentence.dims
    ('cluster', 'rank')
    """
    result = with_profile(opened(result))
    require_profile(result, "explain")
    require(result, "explain", "profile_spread", "profile_size", "medoid", "medoid_series")
    check_count("n", n)
    (names, found), variables = names_and_findings(result, n), result["variable"].values
    tables = {
        name: np.full((len(found), n), blank, dtype=object if blank == "" else None)
        for name, (blank, _) in _FINDINGS.items()
    }
    for cluster, own in enumerate(found):
        for rank, finding in enumerate(own):
            row = {"sentence": finding.sentence, "strength": finding.strength, "view": finding.view}
            row |= zip(
                ("first_variable", "second_variable"), variables[list(finding.variables)], strict=False
            )
            row |= finding.events._asdict() if finding.events else {}
            for name, value in row.items():
                tables[name][cluster, rank] = value
    linked = associations(result)
    return xr.Dataset(
        {
            "name": (
                "cluster",
                np.array(names, object),
                {"description": "As in known, or else from its findings"},
            ),
            **{
                name: (("cluster", "rank"), tables[name], {"description": description})
                for name, (_, description) in _FINDINGS.items()
            },
            "coordinate_strength": (
                "coordinate",
                np.array([each.strength for each in linked], float),
                {"description": "How closely it goes with the labels, from 0 (as by chance) to 1"},
            ),
            "coordinate_sentence": (
                "coordinate",
                np.array([each.sentence for each in linked], object),
                {"description": "The same in words"},
            ),
            "spectrum": cluster_spectra(result["profile"]),
        },
        {"rank": np.arange(n), "coordinate": np.array([each.name for each in linked], object)},
        {name: result.attrs[name] for name in ("run", "time_step") if name in result.attrs},
    )


def most_different_pair(profile: xr.DataArray) -> list[int]:
    """Positions of the two variables, or of one twice, in whose covariances the clusters differ most."""
    spread = profile.fillna(0).var("cluster").sum(["lag", "level", "level2"]).values
    return list(map(int, np.unravel_index(spread.argmax(), spread.shape)))


def cluster_spectra(profile: xr.DataArray) -> xr.DataArray:
    """The Fourier sum of a profile under Bartlett's window, which keeps a cycle's peak from ringing.

    A lag that was not listed, or never observed, counts as no dependence.
    """
    lags = profile["lag"].values
    frequency = np.linspace(0, 0.5, np.clip(4 * lags.max(), _FEWEST_INTERVALS, _MOST_INTERVALS) + 1)
    taper = np.where(lags == 0, 0.5, 1 - lags / (lags.max() + 1))  # both halves of the sum have lag 0
    waves = taper * np.exp(2j * np.pi * np.outer(frequency, lags)) / (2 * np.pi)
    forward = np.einsum("fh,chavbw->cfavbw", waves, np.nan_to_num(profile.values), optimize=True)
    # The covariance of a with b at lag -h is that of b with a at lag h.
    spectra = forward + forward.conj().transpose(0, 1, 4, 5, 2, 3)
    spectra[np.isnan(profile.values).all(axis=(1, 2, 3, 4, 5))] = np.nan  # a cluster with no members
    dims = ("cluster", "frequency", *profile.dims[2:])
    return xr.DataArray(
        spectra,
        {dim: profile[dim].values for dim in dims if dim != "frequency"}
        | {"frequency": ("frequency", frequency, {"units": "cycles per step"})},
        dims,
        attrs={"description": "Members' mean quantile cross-spectrum"},
    )
