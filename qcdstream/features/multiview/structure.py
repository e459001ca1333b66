"""Whether the differences between series are more than noise."""

import numpy as np

from qcdstream.features.multiview.method import MultiView
from qcdstream.features.multiview.reduction import MOST_CHECKED
from qcdstream.features.preparation import prepare

_BEYOND_CHANCE, _LEAST_CORRELATION = 3.3, 0.2  # the first in standard errors, as nine parts are tried
_OF_STEPS = ("changes", "shocks")
_WANDERING_STEP = 8.0  # deviations, over the root of the length. That of a random walk is about 2.
_MOST_PROBED = 32


def shows_structure(method: MultiView, readings: np.ndarray, n_sampled: int) -> bool:
    """Whether some part orders the series alike on the two halves of the record.

    Random walks do that too, as each stays where it has wandered. So among series that wander, only their steps count.
    """
    correlations = dict(zip(method.choices.parts, method.state["part_repeatability"].tolist(), strict=True))
    if set(_OF_STEPS) & set(correlations) and _wanders(method, readings):
        correlations = {name: value for name, value in correlations.items() if name in (*_OF_STEPS, "facts")}
    least = np.tanh(_BEYOND_CHANCE / np.sqrt(max(min(n_sampled, MOST_CHECKED) - 6, 1)))
    return any(np.isnan(value) or value > max(least, _LEAST_CORRELATION) for value in correlations.values())


def _wanders(method: MultiView, readings: np.ndarray) -> bool:
    """Whether the steps of most variables are small beside their range, and no smoother than a random walk's."""
    prepared = prepare(readings[:_MOST_PROBED], method.options.transform, method.options.period)
    found = []
    for row in prepared.values[prepared.varies & (prepared.observed > 32)][: 4 * _MOST_PROBED]:
        values = row[row == row].astype(float)
        steps = np.diff(values / np.abs(values).max())
        size = np.abs(steps).mean() / (values / np.abs(values).max()).std() * np.sqrt(len(values))
        # A walk's steps are independent. A smooth curve's go on, and those of noise around a curve turn back.
        follows = steps[1:] @ steps[:-1] / (steps @ steps)
        found.append(size < _WANDERING_STEP and abs(follows) < 3 / np.sqrt(len(values)) + 0.05)
    return bool(found) and np.mean(found) > 0.8
