"""The paper's smoothed periodogram, coherency, their bands and distances, labelled and lazy."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypedDict, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from qcdstream.errors import InputError, QcdstreamError, warn
from qcdstream.features.bands import BandedPaper, coherencies
from qcdstream.features.paper import Paper
from qcdstream.features.preparation import Status, transformed_length
from qcdstream.pipeline.input_labels import pair_coordinates, series_coordinates
from qcdstream.redaction import hiding_secrets
from qcdstream.settings.fit import FeatureOptions, SpectrumOptions
from qcdstream.settings.ineffective import warn_of_ineffective
from qcdstream.settings.job import BandSettings, SpectrumSettings
from qcdstream.settings.keywords import SpectrumKeywords, takes
from qcdstream.sources.open import read_series
from qcdstream.sources.series.rechunk import whole_series
from qcdstream.store.folder import Folder
from qcdstream.store.output import Output
from qcdstream.store.results import open_result

_CHUNK_BYTES = 2**25
_BAND_CHUNK_BYTES = 2**22  # bands are slow, so a look at one series should compute few others
_MATRIX_DIMS = ("series", "frequency", "variable", "level", "variable2", "level2")

_TILE_SERIES = 2000
_FEATURE_BYTES = 2**26


class _Band(TypedDict, total=False):
    of: Literal["spectrum", "coherency"]
    confidence: float


class BandKeywords(_Band, SpectrumKeywords):
    pass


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


@takes(BandSettings)
def confidence_bands(source: Any, **options: Unpack[BandKeywords]) -> xr.Dataset:
    """Pointwise confidence bands for the `spectrum` or the `coherency` of each series.

    A band allows for sampling error, gaps and estimated quantiles. It does not allow for smoothing, so it misses
    a peak that is narrower than the bandwidth.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes.
    **options
        `of`, `confidence`, and the options of `spectrum`.

    Returns
    -------
    xarray.Dataset
        Lazy `estimate`, `lower` and `upper`, along the dimensions of `spectrum` and `part`, which is "real" or
        "imag". The bounds are NaN where the estimate is. They are NaN too, with a warning when they are computed,
        where gaps leave too few pairs of readings at the lags that count.

    Examples
    --------
    >>> bands = qs.confidence_bands(qs.simulate("toy", length=100), of="coherency", confidence=0.95)
    >>> bands.lower.sel(series="s00", part="real").shape
    (51, 2, 3, 2, 3)
    """
    settings = BandSettings.parse(options)
    series, method = _open(source, settings)
    tail = (*_matrix_shape(method), 2)
    blocks = whole_series(series.data, max(1, _BAND_CHUNK_BYTES // (48 * method.n_features)))
    ids = da.from_array(series["series"].values.astype(str), chunks=blocks.chunks[:1])
    bands = da.blockwise(
        partial(_block_bands, method=method, of=settings.of, confidence=settings.confidence),
        "iekalbmp",
        blocks,
        "itv",
        ids,
        "i",
        new_axes=dict(zip("ekalbmp", (3, *tail), strict=True)),
        concatenate=True,
        meta=np.empty((0,) * 8),
    )
    names = ("estimate", "lower", "upper")
    return xr.Dataset(
        {name: ((*_MATRIX_DIMS, "part"), bands[:, index]) for index, name in enumerate(names)},
        _matrix_coordinates(series, method, ["part", *names]) | {"part": ["real", "imag"]},
        series.attrs | {"of": settings.of, "confidence": settings.confidence},
    )


def open_for_paper(source: Any, options: Mapping[str, Any]) -> tuple[xr.DataArray, Paper]:
    return _open(source, SpectrumSettings.parse(options))


def _open(source: Any, settings: SpectrumSettings) -> tuple[xr.DataArray, BandedPaper]:
    warn_of_ineffective(settings)
    with hiding_secrets(source, settings.metadata, settings.storage_options):
        series = read_series(source, settings)
    length = transformed_length(series.sizes["time"], settings.transform, settings.period)
    options = FeatureOptions(**settings.only(SpectrumOptions))
    return series, BandedPaper(options, length, series.sizes["variable"])


def _matrix_shape(method: Paper) -> tuple[int, ...]:
    return (method.n_frequencies, *(method.n_variables, len(method.options.levels)) * 2)


def _matrix_coordinates(series: xr.DataArray, method: Paper, taken: Sequence[str] = ()) -> dict[Any, Any]:
    return (
        series_coordinates(series, ["frequency", *taken])
        | pair_coordinates(series, method.options.levels)
        | {"frequency": np.arange(method.n_frequencies) / method.length}
    )


def _labelled_spectra(source: Any, options: Mapping[str, Any], name: str) -> xr.DataArray:
    series, method = open_for_paper(source, options)
    tail = _matrix_shape(method)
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
    return xr.DataArray(spectra, _matrix_coordinates(series, method), _MATRIX_DIMS, name, series.attrs)


def _block_spectra(values: np.ndarray, method: Paper, tail: tuple[int, ...], normalise: bool) -> np.ndarray:
    encoded, usability = method.encode(values)
    matrices = method.spectra(encoded)
    if normalise:
        matrices = coherencies(matrices)
    spectra = np.full((len(values), *tail), np.nan, dtype=complex)
    spectra[usability.status == Status.ok] = matrices.reshape(-1, *tail)
    return spectra


def _block_bands(
    values: np.ndarray, ids: np.ndarray, method: BandedPaper, of: str, confidence: float
) -> np.ndarray:
    bands = np.full((len(values), 3, *_matrix_shape(method), 2), np.nan)
    refused = []
    for row in np.flatnonzero(method.encode(values)[1].status == Status.ok):
        band, is_refused = method.bands(values[row], confidence, normalise=of == "coherency")
        bands[row] = band.reshape(bands.shape[1:])
        if is_refused:
            refused.append(str(ids[row]))
    if refused:
        warn(
            f"Some bands of series {', '.join(refused)} are NaN: gaps leave too few pairs of readings at lags that "
            "the estimate rests on. Resample to a step at which the readings are regular, or widen the bandwidth."
        )
    return bands


@takes(SpectrumSettings)
def distances(source: Any, **options: Unpack[SpectrumKeywords]) -> xr.DataArray:
    """The paper's QCD distance between every two series.

    Parameters
    ----------
    source : path, URL, frame, array or result
        Anything that `open_series` takes. Given a result or its output location, the distances are those between
        its scores, which the clustering used, and no option applies.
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
    if _is_output(source, storage_options := options.get("storage_options")):
        source = open_result(source, storage_options=storage_options)
        options.pop("storage_options", None)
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


def _is_output(source: Any, storage_options: Mapping[str, Any] | None) -> bool:
    """Whether a job has committed a result there. Any other path is a source of series."""
    if not isinstance(source, str | os.PathLike):
        return False
    with suppress(QcdstreamError):
        folder = Folder.at(source, storage_options)
        folder.check_takes_output()
        return bool(Output(folder).sequences())
    return False


def _tile(left: np.ndarray, right: np.ndarray, method: Paper) -> np.ndarray:
    """Features are recomputed for each tile: holding them all is what memory cannot afford."""
    (first, left_usability), (second, right_usability) = method.encode(left), method.encode(right)
    tile = np.full((len(left), len(right)), np.nan)
    usable = np.ix_(left_usability.status == Status.ok, right_usability.status == Status.ok)
    tile[usable] = cdist(method.features(first, np.float64), method.features(second, np.float64))
    return tile
