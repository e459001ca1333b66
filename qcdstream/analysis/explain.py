"""What sets each cluster apart: its findings in words, and its quantile cross-spectrum."""

from typing import Any

import numpy as np
import xarray as xr

from qcdstream.analysis.checks import check_count, require, require_profile
from qcdstream.analysis.findings import Contrasts
from qcdstream.analysis.sentences import Narrator

# What fills the ranks of a cluster that has too few findings, and each variable's description.
_FINDINGS: dict[str, tuple[Any, str]] = {
    "sentence": ("", "The finding in words"),
    "strength": (np.nan, "Difference in correlation from the other clusters, beyond the members' spread"),
    "lag": (-1, "Steps from the first event to the second"),
    "first_variable": ("", "Variable of the first event"),
    "first_level": (np.nan, "Quantile level of the first event"),
    "second_variable": ("", "Variable of the second event"),
    "second_level": (np.nan, "Quantile level of the second event"),
}


_FEWEST_INTERVALS, _MOST_INTERVALS = 32, 512


def explain(result: xr.Dataset, *, n: int = 5) -> xr.Dataset:
    """Say what sets each cluster apart.

    Parameters
    ----------
    result : xarray.Dataset
        What `cluster` or `open_result` returned.
    n : int, default 5
        The most findings for each cluster.

    Returns
    -------
    xarray.Dataset
        A `sentence` along (cluster, rank), the best first, with its `strength`, `lag`, `first_variable`,
        `first_level`, `second_variable` and `second_level`. Where a cluster has fewer than `n`, the other sentences
        are empty. `spectrum` is each cluster's quantile cross-spectrum.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.explain(result).sentence.dims
    ('cluster', 'rank')
    """
    require_profile(result, "explain")
    require(result, "explain", "profile_spread", "profile_size", "medoid_series")
    check_count("n", n)
    contrasts, narrator = Contrasts(result), Narrator(result)
    lags, variables, levels = (result[dim].values for dim in ("lag", "variable", "level"))
    shape = (result.sizes["cluster"], n)
    tables = {
        name: np.full(shape, blank, dtype=object if blank == "" else None)
        for name, (blank, _) in _FINDINGS.items()
    }
    for cluster in range(shape[0]):
        for rank, finding in enumerate(contrasts.findings(cluster, n)):
            feature = finding.feature
            row = {
                "sentence": narrator.sentence(finding),
                "strength": finding.strength,
                "lag": lags[feature.lag],
                "first_variable": variables[feature.variable],
                "first_level": levels[feature.level],
                "second_variable": variables[feature.variable2],
                "second_level": levels[feature.level2],
            }
            for name, value in row.items():
                tables[name][cluster, rank] = value
    findings = {
        name: (("cluster", "rank"), tables[name], {"description": description})
        for name, (_, description) in _FINDINGS.items()
    }
    return xr.Dataset(
        {**findings, "spectrum": cluster_spectra(result["profile"])},
        {"rank": np.arange(n)},
        {name: result.attrs[name] for name in ("run", "time_step") if name in result.attrs},
    )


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
