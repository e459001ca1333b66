"""Wavelet variances and correlations (D'Urso and Maharaj), from the maximal overlap transform.

Coefficients that touch the boundary are dropped. There are ⌊ln T⌋ − 1 scales for T steps, as in `mlmts`. Variances
are not rescaled, so a variable in large units dominates.
"""

import numpy as np

from qcdstream.errors import InputError
from qcdstream.features.method import SummaryMethod
from qcdstream.features.preparation import Prepared

# Daubechies' 4-tap filters, divided by √2 as the maximal overlap transform requires.
_SMOOTH = (np.array([1, 3, 3, 1]) + np.sqrt(3) * np.array([1, 1, -1, -1])) / 8
_DETAIL = _SMOOTH[::-1] * [1, -1, 1, -1]


class Wavelet(SummaryMethod):
    takes_gaps = False
    depends_on_units = True
    takes_any_length = False

    @property
    def n_features(self) -> int:
        return default_scales(self.length) * self.n_variables * (self.n_variables + 1) // 2

    def summarise(self, prepared: Prepared) -> np.ndarray:
        return wavelet_features(prepared.by_time, default_scales(self.length))


def default_scales(length: int) -> int:
    """The rule of the paper's authors. Coarser scales would fit, but their estimates are mostly noise."""
    return max(1, int(np.log(length)) - 1)


def wavelet_features(values: np.ndarray, scales: int) -> np.ndarray:
    """Each variable's variance at each scale, then each pair's correlation at each scale. No gaps."""
    n_series, length, n_variables = values.shape
    most = ((length - 1) // 3 + 1).bit_length() - 1  # the filter of scale j spans 3·(2^j − 1) + 1 steps
    if not 1 <= scales <= most:
        raise InputError(f"Series of {length} steps allow from 1 to {most} wavelet scales, not {scales}.")

    covariance = np.empty((n_series, n_variables, n_variables, scales))
    smooth = np.ascontiguousarray(values.transpose(0, 2, 1))
    for scale in range(scales):
        detail, smooth = _filter(smooth, _DETAIL, 2**scale), _filter(smooth, _SMOOTH, 2**scale)
        covariance[..., scale] = detail @ detail.mT / detail.shape[-1]

    variance = np.einsum("iaas->ias", covariance)
    a, b = np.triu_indices(n_variables, 1)
    spread = np.sqrt(variance[:, a]) * np.sqrt(variance[:, b])
    correlation = np.divide(covariance[:, a, b], spread, out=np.zeros_like(spread), where=spread > 0)
    return np.concatenate([variance, correlation], axis=1).reshape(n_series, (n_variables + len(a)) * scales)


def _filter(rows: np.ndarray, taps: np.ndarray, spacing: int) -> np.ndarray:
    """Convolve with taps set `spacing` apart, keeping only the outputs that touch no boundary."""
    windows = np.lib.stride_tricks.sliding_window_view(rows, 3 * spacing + 1, axis=-1)
    return windows[..., ::-spacing] @ taps
