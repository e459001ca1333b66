"""The paper's method: the smoothed rank-based cross-periodogram at every Fourier frequency."""

import math

import numpy as np
import scipy.fft

from qcdstream.caching import cached_property
from qcdstream.features.indicators import unpack
from qcdstream.features.method import Encoded, Method
from qcdstream.jit import entry

_PERCENT_KEPT = 12


class Paper(Method):
    takes_any_length = False
    is_quantile_based = True

    @property
    def n_frequencies(self) -> int:
        return self.length // 2 + 1

    @property
    def n_features(self) -> int:
        return self.n_rows**2 * self.n_frequencies

    @property
    def variable_pairs(self) -> np.ndarray:
        rows = np.indices((self.n_rows,) * 2).reshape(2, -1)
        return (rows // len(self.options.levels)).repeat(self.n_frequencies, axis=1)

    def default_components(self, n_series: int, n_clusters: int) -> int:
        # The paper counts both halves of each Hermitian matrix.
        return -(-_PERCENT_KEPT * min(n_series, 2 * self.n_features) // 100)

    def features(self, block: Encoded, dtype: type = np.float32) -> np.ndarray:
        halves = self._smoothed_halves(block, dtype)
        # An entry off the diagonal stands for itself and its conjugate.
        halves *= np.where(np.eye(self.n_rows), 1, math.sqrt(2)).astype(dtype)[:, :, None]
        return halves.reshape(len(block), self.n_features)

    def spectra(self, block: Encoded) -> np.ndarray:
        """The complex matrices, as (series, frequency, a, b)."""
        halves = self._smoothed_halves(block, np.float64).transpose(0, 3, 1, 2)
        upper = np.triu(halves, k=1) + 1j * np.tril(halves, k=-1).swapaxes(2, 3)
        spectra = upper + upper.conj().swapaxes(2, 3) + halves * np.eye(self.n_rows)
        spectra[:, self._scale == 0] = np.nan
        return spectra

    @cached_property
    def _window(self) -> np.ndarray:
        """The kernel's weight at each circular offset."""
        offsets = np.arange(self.length)
        distance = np.minimum(offsets, self.length - offsets) / (self.options.bandwidth * self.length / 2)
        if self.options.kernel == "uniform":
            return (distance <= 1 + 1e-12).astype(np.float64)  # the ends count, whatever the rounding
        return np.maximum(1 - distance**2, 0)

    @cached_property
    def _scale(self) -> np.ndarray:
        """From weighted sums to the periodogram's weighted mean; 0 where only s = 0 is in the window."""
        weight = self._window.sum() - self._window[: self.n_frequencies]
        return np.divide(1 / (2 * np.pi * self.length), weight, out=np.zeros_like(weight), where=weight > 0)

    def _smoothed_halves(self, block: Encoded, dtype: type) -> np.ndarray:
        halves = np.empty((self.n_rows, self.n_rows, self.n_frequencies))
        smoothed: np.ndarray = np.empty((len(block), *halves.shape), dtype=dtype)
        width = np.count_nonzero(self._window)
        for rows, out in zip(block.rows, smoothed, strict=True):
            self._periodogram(unpack(rows, self.length), halves)
            if self.options.kernel == "uniform" and width < self.length:
                window_sums(halves, self.length, width // 2, self._scale, out)
            else:
                halves[..., 0] = 0
                taper = scipy.fft.fft(self._window).real
                out[:] = self._reweigh_lags(halves, taper) * self._scale
        return smoothed

    def _periodogram(self, flags: np.ndarray, halves: np.ndarray) -> None:
        indicators, masks = flags[: self.n_rows].astype(np.float64), flags[self.n_rows :]
        if masks.all():
            cross_products(scipy.fft.rfft(indicators), halves)
            return
        n_levels = self.n_rows // self.n_variables
        observed = masks.repeat(n_levels, axis=0)
        indicators -= observed * (indicators.sum(axis=1) / np.maximum(observed.sum(axis=1), 1))[:, None]
        cross_products(scipy.fft.rfft(indicators), halves)
        transforms = scipy.fft.rfft(masks.astype(np.float64))
        n_pairs = np.rint(scipy.fft.irfft(transforms[:, None] * transforms.conj(), self.length))
        correction = np.divide(self.length, n_pairs, out=np.zeros_like(n_pairs), where=n_pairs > 0)
        halves[:] = self._reweigh_lags(halves, correction.repeat(n_levels, axis=0).repeat(n_levels, axis=1))

    def _reweigh_lags(self, halves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Multiply the circular covariances behind `halves` by `weights`: (lag,) or (a, b, lag)."""
        a, b = np.triu_indices(self.n_rows)
        curves = halves[a, b] + 1j * halves[b, a] * (a != b)[:, None]
        covariances = scipy.fft.irfft(curves, self.length)
        curves = scipy.fft.rfft(covariances * (weights[a, b] if weights.ndim > 1 else weights))
        reweighed = np.empty_like(halves)
        reweighed[b, a] = curves.imag
        reweighed[a, b] = curves.real
        return reweighed


def _plain_cross_products(transforms: np.ndarray, halves: np.ndarray) -> None:
    products = transforms[:, None] * transforms.conj()
    is_below = np.tri(len(transforms), k=-1, dtype=bool)[..., None]
    halves[:] = np.where(is_below, products.imag.swapaxes(0, 1), products.real)


@entry("complex128[2], out float64[3]", plain=_plain_cross_products)
def cross_products(transforms: np.ndarray, halves: np.ndarray) -> None:
    """Fill `halves` (a, b, frequency) with the Hermitian matrices D_a · conj(D_b), in real numbers.

    On and above the diagonal are the real parts. Entry (b, a) below it is the imaginary part of (a, b).
    """
    n_rows, n_frequencies = transforms.shape
    real, imag = transforms.real.copy(), transforms.imag.copy()
    for a in range(n_rows):
        for b in range(a, n_rows):
            for s in range(n_frequencies):
                halves[b, a, s] = imag[a, s] * real[b, s] - real[a, s] * imag[b, s]
            for s in range(n_frequencies):
                halves[a, b, s] = real[a, s] * real[b, s] + imag[a, s] * imag[b, s]


def _plain_window_sums(
    halves: np.ndarray, length: int, half_width: int, scale: np.ndarray, out: np.ndarray
) -> None:
    n_rows, _, n_frequencies = halves.shape
    s = np.arange(-half_width, n_frequencies + half_width) % length
    is_imaginary, is_mirrored = np.tri(n_rows, k=-1, dtype=bool)[..., None], s >= n_frequencies
    curves = halves[..., np.minimum(s, length - s)] * np.where(is_imaginary & is_mirrored, -1, s != 0)
    prefix = np.insert(curves.cumsum(axis=2), 0, 0, axis=2)
    out[:] = (prefix[..., 2 * half_width + 1 :] - prefix[..., :n_frequencies]) * scale


@entry("float64[3], int, int, float64[1], out real[3]", plain=_plain_window_sums)
def window_sums(halves: np.ndarray, length: int, half_width: int, scale: np.ndarray, out: np.ndarray) -> None:
    """Sum each curve over frequencies s ≠ 0 within `half_width` < length / 2 of k, and multiply by `scale[k]`.

    Real parts mirror about 0 and length / 2, and imaginary parts mirror with a change of sign.
    """
    n_rows, _, n_frequencies = halves.shape
    prefix = np.zeros(n_frequencies + 2 * half_width + 1)
    for a in range(n_rows):
        for b in range(n_rows):
            curve, sign = halves[a, b], 1.0 if a <= b else -1.0
            total = 0.0
            for s in range(half_width):
                total += sign * curve[half_width - s]
                prefix[s + 1] = total
            prefix[half_width + 1] = total
            inside, beyond = prefix[half_width + 1 :], prefix[half_width + n_frequencies + 1 :]
            for s in range(1, n_frequencies):
                total += curve[s]
                inside[s] = total
            for s in range(half_width):
                total += sign * curve[length - n_frequencies - s]
                beyond[s] = total
            upper, target = prefix[2 * half_width + 1 :], out[a, b]
            for k in range(n_frequencies):
                target[k] = (upper[k] - prefix[k]) * scale[k]
