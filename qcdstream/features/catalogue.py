"""Feature methods by name."""

from qcdstream.errors import InputError
from qcdstream.features.adaptive import Adaptive
from qcdstream.features.method import Method
from qcdstream.features.paper import Paper
from qcdstream.features.preparation import transformed_length
from qcdstream.features.rivals.correlation import Correlation
from qcdstream.features.rivals.structure import Structure
from qcdstream.features.rivals.vpca import Vpca
from qcdstream.features.rivals.wavelet import Wavelet
from qcdstream.settings.fit import FeatureOptions

MAX_COVARIANCES = 1_000_000

_METHODS: dict[str, type[Method]] = {
    "adaptive": Adaptive,
    "paper": Paper,
    "wavelet": Wavelet,
    "correlation": Correlation,
    "structure": Structure,
    "vpca": Vpca,
}


def method_for(options: FeatureOptions, n_steps: int, n_variables: int) -> Method:
    """The method for series of `n_steps` before their transform. Refuses what it could not compute."""
    length = transformed_length(n_steps, options.transform, options.period)
    if options.lags and options.lags[-1] >= length:
        raise InputError(
            f"Lag {options.lags[-1]} does not fit in series of {length} steps. Use shorter lags."
        )
    method = _METHODS[options.method](options, length, n_variables)
    size = len(method.lags) * method.n_rows**2
    if size > MAX_COVARIANCES:
        raise InputError(
            f"{n_variables} variables, {len(options.levels)} levels and {len(method.lags)} lags give {size:,} "
            f"features ({size * 4 / 2**20:,.1f} MiB a series), over the limit of {MAX_COVARIANCES:,}. Features grow "
            "as lags × (variables × levels)²: choose fewer variables, levels or lags."
        )
    if not method.n_features:
        raise InputError("Lag 0 alone gives these series no features. Add lags, such as 1-24.")
    return method
