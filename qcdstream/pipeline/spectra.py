"""The paper's smoothed periodogram, coherency and distances, labelled and lazy."""

from collections.abc import Mapping
from typing import Any, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from qcdstream.errors import InputError
from qcdstream.features.paper import Paper
from qcdstream.features.preparation import Status, transformed_length
from qcdstream.pipeline.result import pair_coordinates, series_coordinates
from qcdstream.redaction import hiding_secrets
from qcdstream.settings.fit import FeatureOptions, SpectrumOptions
from qcdstream.settings.job import SpectrumSettings
from qcdstream.settings.keywords import SpectrumKeywords, takes
from qcdstream.sources.open import read_series
from qcdstream.sources.series.rechunk import whole_series

_CHUNK_BYTES = 2**25


_TILE_SERIES = 2000
_FEATURE_BYTES = 2**26


@takes(SpectrumSettings)
def spectrum(source: Any, **options: Unpack[SpectrumKeywords]) -> xr.DataArray:
    """The smoothed quantile cross-periodogram of each series.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        `transform`, `levels`, `kernel`, `bandwidth`, and the options of `open_series`.

    Returns
    -------
    xarray.DataArray
        Lazy and complex, along (series, frequency, variable, level, variable2, level2). Frequency is in cycles
        per step. A series that `cluster` would leave out is NaN.

    Examples
    --------
    >>> qs.spectrum(qs.simulate("toy", length=100)).shape
    (15, 51, 2, 3, 2, 3)
    """
    return _labelled_spectra(source, options, "spectrum")


@takes(SpectrumSettings)
def coherency(source: Any, **options: Unpack[SpectrumKeywords]) -> xr.DataArray:
    """The `spectrum` divided by the roots of its two auto-spectra.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        `transform`, `levels`, `kernel`, `bandwidth`, and the options of `open_series`.

    Returns
    -------
    xarray.DataArray
        As from `spectrum`, and NaN where an indicator never varies.

    Examples
    --------
    >>> qs.coherency(qs.simulate("toy", length=100), levels=[0.5]).shape
    (15, 51, 2, 1, 2, 1)
    """
    return _labelled_spectra(source, options, "coherency")


def open_for_paper(source: Any, options: Mapping[str, Any]) -> tuple[xr.DataArray, Paper]:
    settings = SpectrumSettings.parse(options)
    with hiding_secrets(source, settings.metadata, settings.storage_options):
        series = read_series(source, settings)
    length = transformed_length(series.sizes["time"], settings.transform, settings.period)
    return series, Paper(FeatureOptions(**settings.only(SpectrumOptions)), length, series.sizes["variable"])


def _labelled_spectra(source: Any, options: Mapping[str, Any], name: str) -> xr.DataArray:
    series, method = open_for_paper(source, options)
    tail = (method.n_frequencies, *(method.n_variables, len(method.options.levels)) * 2)
    blocks = whole_series(series.data, max(1, _CHUNK_BYTES // (16 * method.n_features)))
    spectra = blocks.map_blocks(
        _block_spectra,
        method,
        tail,
        name == "coherency",
        new_axis=[3, 4, 5],
        chunks=(blocks.chunks[0], *tail),
        meta=np.empty((0,) * 6, complex),
    )
    coordinates = series_coordinates(series, ["frequency"]) | pair_coordinates(series, method.options.levels)
    coordinates["frequency"] = np.arange(method.n_frequencies) / method.length
    dims = ("series", "frequency", "variable", "level", "variable2", "level2")
    return xr.DataArray(spectra, coordinates, dims, name, series.attrs)


def _block_spectra(values: np.ndarray, method: Paper, tail: tuple[int, ...], normalise: bool) -> np.ndarray:
    encoded, census = method.encode(values)
    matrices = method.spectra(encoded)
    if normalise:
        power = np.diagonal(matrices, axis1=2, axis2=3).real
        root = np.sqrt(np.where(power > 1e-20, power, np.nan))
        with np.errstate(invalid="ignore"):
            matrices /= root[..., :, None] * root[..., None, :]
    spectra = np.full((len(values), *tail), np.nan, dtype=complex)
    spectra[census.status == Status.ok] = matrices.reshape(-1, *tail)
    return spectra


@takes(SpectrumSettings)
def distances(source: Any, **options: Unpack[SpectrumKeywords]) -> xr.DataArray:
    """The paper's QCD distance between every two series.

    Parameters
    ----------
    source : path, URL, frame, array or result
        Anything that `open_series` takes. Given a result, the distances are those between its scores, which the
        clustering used, and no option applies.
    **options
        `transform`, `levels`, `kernel`, `bandwidth`, and the options of `open_series`.

    Returns
    -------
    xarray.DataArray
        Lazy, along (series, series2). A series that is left out has NaN.

    Examples
    --------
    >>> qs.distances(qs.simulate("toy", length=100)).shape
    (15, 15)
    """
    if isinstance(source, xr.Dataset) and "score" in source and "membership" in source:
        if options:
            raise InputError(
                f"A result's distances are fixed by its fit, so {next(iter(options))} does not apply."
            )
        labels = source["score"]
        scores = da.asarray(labels.data).rechunk((_TILE_SERIES, -1))
        matrix = da.blockwise(
            cdist, "ij", scores, "ik", scores, "jk", concatenate=True, meta=np.empty((0, 0))
        )
    else:
        labels, method = open_for_paper(source, options)
        blocks = whole_series(
            labels.data, int(np.clip(_FEATURE_BYTES // (8 * method.n_features), 1, _TILE_SERIES))
        )
        matrix = da.blockwise(
            _tile, "ij", blocks, "itv", blocks, "jtv", method=method, concatenate=True, meta=np.empty((0, 0))
        )
    coordinates: dict[Any, Any] = series_coordinates(labels, ["series2"])
    coordinates["series2"] = coordinates["series"].values
    return xr.DataArray(matrix, coordinates, ("series", "series2"), "distance")


def _tile(left: np.ndarray, right: np.ndarray, method: Paper) -> np.ndarray:
    """Features are recomputed for each tile: holding them all is what memory cannot afford."""
    (first, left_census), (second, right_census) = method.encode(left), method.encode(right)
    tile = np.full((len(left), len(right)), np.nan)
    usable = np.ix_(left_census.status == Status.ok, right_census.status == Status.ok)
    tile[usable] = cdist(method.features(first, np.float64), method.features(second, np.float64))
    return tile
