"""Feature methods by name."""

from collections.abc import Sequence

import numpy as np

from qcdstream.errors import InputError
from qcdstream.features.adaptive import Adaptive
from qcdstream.features.method import Method
from qcdstream.features.paper import Paper
from qcdstream.features.preparation import transformed_length
from qcdstream.features.rivals.correlation import Correlation
from qcdstream.features.rivals.structure import Structure
from qcdstream.features.rivals.vpca import Vpca
from qcdstream.features.rivals.wavelet import Wavelet
from qcdstream.features.timeline import Timeline, need_cycles
from qcdstream.features.views.joining import Views
from qcdstream.features.views.measures import VIEWS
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


def method_for(
    options: FeatureOptions, n_steps: int, n_variables: int, timeline: Timeline | None = None
) -> Method:
    """The method for series of `n_steps` before their transform. Refuses what it could not compute."""
    length = transformed_length(n_steps, options.transform, options.period)
    if options.lags and options.lags[-1] >= length:
        raise InputError(
            f"Lag {options.lags[-1]} does not fit in series of {length} steps. Use shorter lags."
        )
    if options.views:
        timeline = (timeline or Timeline(np.arange(n_steps)))[n_steps - length :]
        method: Method = Views(
            options, length, n_variables, _possible_views(options.views, timeline), timeline
        )
    else:
        method = _METHODS[options.method](options, length, n_variables)
    if options.missing_variables == "use_rest" and not method.takes_gaps:
        raise InputError(
            f"The {options.method!r} method cannot take gaps, and so not missing_variables='use_rest'. "
            "Use method 'adaptive', 'paper' or 'correlation'."
        )
    size = len(method.lags) * method.n_rows**2
    if size > MAX_COVARIANCES and (not method.names or {"dynamics", "changes"} & set(method.names)):
        raise InputError(
            f"{n_variables} variables, {len(options.levels)} levels and {len(method.lags)} lags give {size:,} "
            f"features ({size * 4 / 2**20:,.1f} MiB a series), over the limit of {MAX_COVARIANCES:,}. Features grow "
            "as lags × (variables × levels)²: choose fewer variables, levels or lags."
        )
    if not method.n_features or (options.views and options.lags == [0]):
        raise InputError("Lag 0 alone gives these series no features. Add lags, such as 1-24.")
    return method


def _possible_views(wanted: str | Sequence[str], timeline: Timeline) -> list[str]:
    if wanted == "all":
        return [name for name in VIEWS if name != "calendar" or timeline.cycles]
    if "calendar" in wanted:
        need_cycles(timeline)
    return list(wanted)
