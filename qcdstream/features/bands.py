"""How far a smoothed quantile cross-periodogram, or its coherency, may lie from its expectation.

Let Y_a be a centred indicator row, 0 in gaps, and n_ab(h) the number of observed pairs at circular lag h. The estimate
at frequency ω is G_ab(ω) = Σ_h λ(h, ω)·γ_ab(h), with γ_ab(h) = Σ_t Y_a(t + h)·Y_b(t) / n_ab(h). λ is the Fourier
transform of the kernel times e^(−iωh) / 2π, rescaled for the frequency 0 that is left out.

The closed form of its variance for a vanishing bandwidth drops the fourth cumulants and the estimation of the
quantiles, and gives bands that are too narrow for persistent series. So the first-order expansion of G is used:

1. Cut the record into 8 to 24 stretches with equally many readings, at least 40 each where that allows 8.
2. The error of γ_ab(h) due to a stretch is the sum of Y_a(t + h)·Y_b(t) − γ_ab(h) over the pairs that begin in it,
   divided by n_ab(h).
3. A stretch with too many readings below a quantile lowers that quantile. Subtract its excess share times the
   derivative of γ_ab(h) in the level, for a and for b: a central difference, and 0 on a large tie.
4. Sum over lags with λ, which gives the stretch's error e_ab in G. For coherency it is
   (e_ab − ½ G_ab·(e_aa / G_aa + e_bb / G_bb)) / √(G_aa·G_bb).
5. The variance of each part is the sum of its squared errors, times (ν + 1) / ν, and the band uses Student's t with ν
   degrees of freedom. ν is one less than the number of stretches, and falls when gaps put a lag's pairs in few of
   them. Below 3 there is no band. Bounds are cut to the range that the true value can have.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.fft import fft, irfft, rfft
from scipy.special import stdtrit

from qcdstream.features.indicators import indicator_rows, unpack
from qcdstream.features.paper import Paper
from qcdstream.features.preparation import prepare

_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 24
_STRETCH_STEPS = 40  # between those two counts
_FEWEST_DEGREES = 3  # of freedom: with fewer, there is no band
_LEAST_POWER = 1e-20


def auto_spectra(matrices: np.ndarray) -> np.ndarray:
    """The diagonals of (…, a, b) spectra, and NaN for those that cannot be divided by."""
    power = np.diagonal(matrices, axis1=-2, axis2=-1).real
    return np.where(power > _LEAST_POWER, power, np.nan)


def coherencies(matrices: np.ndarray) -> np.ndarray:
    root = np.sqrt(auto_spectra(matrices))
    with np.errstate(invalid="ignore"):
        return matrices / (root[..., :, None] * root[..., None, :])


@dataclass(frozen=True)
class _Variable:
    """Fourier transforms of one variable of one series. A piece is the whole, blanked outside one stretch."""

    rows: np.ndarray  # (level, frequency): the centred indicators
    row_pieces: np.ndarray  # (stretch, level, frequency)
    mask: np.ndarray  # (1, frequency)
    mask_pieces: np.ndarray  # (stretch, 1, frequency)
    slopes: np.ndarray  # (level, frequency): the rows' change for a unit change of level
    excess: np.ndarray  # (stretch, level): what a stretch adds to the share of steps below the quantile


class BandedPaper(Paper):
    """The paper's spectra, with pointwise confidence bands."""

    def bands(self, values: np.ndarray, confidence: float, *, normalise: bool) -> tuple[np.ndarray, bool]:
        """For a usable (time, variable) series: the estimate and its two bounds, and whether gaps left any out.

        The array is (3, frequency, a, b, 2), with the real and the imaginary part last.
        """
        matrices = self.spectra(self.encode(values[None])[0])[0]
        margin, is_refused = self._margins(self._variables(values), matrices, confidence, normalise)
        estimate = _parts(coherencies(matrices) if normalise else matrices)

        diagonal = np.arange(self.n_rows)
        margin[:, diagonal, diagonal] *= (not normalise, 0)  # an auto-spectrum is real, and its coherency 1
        margin[2 * np.arange(self.n_frequencies) % self.length == 0, ..., 1] *= 0  # real at 0 and at ½
        least, most = np.full((2, self.n_rows, self.n_rows, 2), 1.0 if normalise else np.inf)
        least *= -1
        least[diagonal, diagonal, 0] = 0
        # With gaps an estimate can leave the range of the true value, and its band must still hold it.
        lower = np.maximum(estimate - margin, np.minimum(least, estimate))
        upper = np.minimum(estimate + margin, np.maximum(most, estimate))
        return np.stack([estimate, lower, upper]), is_refused

    def _variables(self, values: np.ndarray) -> list[_Variable]:
        prepared = prepare(values[None], self.options.transform, self.options.period)
        levels = np.array(self.options.levels)
        # Wider than the sampling error of a level, which falls as the square root, and yet vanishing.
        level_step = np.sqrt(levels * (1 - levels)) / np.cbrt(prepared.observed.min())
        level_step = np.minimum(level_step, np.minimum(levels, 1 - levels) / 2)
        below, at, above = (
            unpack(indicator_rows(prepared, list(levels + shift))[0, : self.n_rows], self.length)
            .reshape(self.n_variables, len(levels), self.length)
            .astype(np.float64)
            for shift in (-level_step, 0, level_step)
        )
        masks = ~np.isnan(prepared.values[0])
        stretches = _stretches(masks)
        return [_variable(*each, stretches) for each in zip(below, at, above, masks, strict=True)]

    def _margins(
        self, variables: list[_Variable], matrices: np.ndarray, confidence: float, normalise: bool
    ) -> tuple[np.ndarray, bool]:
        """Half the width of each band, as (frequency, a, b, 2). Memory is that of one pair of variables."""
        n_levels = len(self.options.levels)
        spectra, power = matrices.transpose(1, 2, 0), auto_spectra(matrices).T
        margin = np.empty((*spectra.shape, 2))
        relative = {}  # for each variable, the errors of its auto-spectra as shares of them
        is_refused = False
        pairs = combinations_with_replacement(range(self.n_variables), 2)
        for first, second in sorted(pairs, key=lambda pair: pair[0] != pair[1]):
            a, b = (slice(index * n_levels, (index + 1) * n_levels) for index in (first, second))
            errors, degrees = self._errors(variables[first], variables[second])
            if degrees < _FEWEST_DEGREES:
                is_refused, degrees = True, np.nan
                errors[:] = np.nan
            if normalise:
                if first == second:
                    relative[first] = np.einsum("jaak->jak", errors).real / power[a]
                errors -= spectra[a, b] * (relative[first][:, :, None] + relative[second][:, None]) / 2
                errors *= 1 / np.sqrt(power[a, None] * power[b])
            variance = (_parts(errors) ** 2).sum(axis=0) * (degrees + 1) / degrees
            margin[a, b] = np.sqrt(variance) * stdtrit(degrees, (1 + confidence) / 2)
            margin[b, a] = margin[a, b].swapaxes(0, 1)
        return margin.transpose(2, 0, 1, 3), is_refused

    def _errors(self, a: _Variable, b: _Variable) -> tuple[np.ndarray, float]:
        """Each stretch's part in the error, (stretch, level, level, frequency), and their degrees of freedom."""
        pairs = np.rint(self._products_by_stretch(a.mask, a.mask_pieces, b.mask, b.mask_pieces) * 2) / 2
        n_pairs = np.maximum(pairs.sum(axis=0), 1)
        errors = self._products_by_stretch(a.rows, a.row_pieces, b.rows, b.row_pieces)
        errors -= errors.sum(axis=0) * (pairs / n_pairs)
        errors -= self._products(a.slopes, b.rows) * a.excess[:, :, None, None]
        errors -= self._products(a.rows, b.slopes) * b.excess[:, None, :, None]
        taper = fft(self._window).real
        errors *= taper / n_pairs

        # Stretches cannot show the error of a lag whose pairs all lie in one of them, or that has none. Of each
        # lag's variance they show 1 − Σ share², which is (n − 1) / n for n equal stretches.
        shown = 1 - ((pairs / n_pairs) ** 2).sum(axis=0) - (pairs.sum(axis=0) == 0)
        share = np.average(shown, weights=taper**2 / n_pairs)
        return rfft(errors) * (self._scale * self.length), float(share / (1 - share))

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Σ_t a(t + h)·b(t) at every circular lag h, as (…, row of a, row of b, lag), from the transforms."""
        return irfft(a[..., :, None, :] * b[..., None, :, :].conj(), self.length)

    def _products_by_stretch(
        self, a: np.ndarray, a_pieces: np.ndarray, b: np.ndarray, b_pieces: np.ndarray
    ) -> np.ndarray:
        """A pair of steps counts for the stretch of the earlier one. Sharing it would hide half of its variance."""
        b_is_earlier = (1 + np.sign(self.length - 2 * np.arange(self.length))) / 2
        return self._products(a, b_pieces) * b_is_earlier + self._products(a_pieces, b) * (1 - b_is_earlier)


def _parts(numbers: np.ndarray) -> np.ndarray:
    parts = np.stack([numbers.real, numbers.imag], axis=-1)
    parts[np.isnan(numbers)] = np.nan
    return parts


def _stretches(masks: np.ndarray) -> np.ndarray:
    """(stretch, time) flags that cut the record into runs with equally many readings."""
    count = np.clip(masks.sum(axis=1).min() // _STRETCH_STEPS, _FEWEST_STRETCHES, _MOST_STRETCHES)
    seen = masks.sum(axis=0).cumsum()
    return np.maximum(seen - 1, 0) * count // seen[-1] == np.arange(count)[:, None]


def _variable(
    below: np.ndarray, at: np.ndarray, above: np.ndarray, mask: np.ndarray, stretches: np.ndarray
) -> _Variable:
    """`at` has the (level, time) indicators, and `below` and `above` those of slightly other levels."""
    count = mask.sum()
    rows = at - mask * at.sum(axis=1, keepdims=True) / count
    near = above - below
    slopes = near * count / np.maximum(near.sum(axis=1, keepdims=True), 1) - mask
    # A quantile that rests on a large tie, such as the zeros of rain, is the same in every sample.
    slopes *= ((above != at).any(axis=1) & (below != at).any(axis=1))[:, None]
    pieces = rows * stretches[:, None]
    return _Variable(
        rfft(rows),
        rfft(pieces),
        rfft(mask[None].astype(np.float64)),
        rfft((mask & stretches)[:, None].astype(np.float64)),
        rfft(slopes),
        pieces.sum(axis=2) / count,
    )
