"""Whether clusters follow the gaps of the series rather than their behaviour.

That the two go together proves little, as kinds of sensor differ in both. So other series are given the gaps of a
cluster's members, and the question is whether they then move into that cluster.
"""

import numpy as np

from qcdstream.clustering.partition import Points
from qcdstream.features.indicators import unpack
from qcdstream.features.method import Encoded
from qcdstream.pipeline.model import Model
from qcdstream.schema import NO_CLUSTER

_LEAST_MISSING = 0.05  # of a series' readings
_LEAST_GAPPY = 0.25  # of a cluster's members
_MOST_TRIED, _FEWEST_TRIED_EACH = 200, 30
_LEAST_GAIN = 0.2  # of the series tried
_BEYOND_CHANCE = 2.8  # McNemar's z


def clusters_drawn_by_gaps(
    model: Model, sample: Encoded, points: Points, readings: np.ndarray | None, block_bytes: int
) -> list[int]:
    """`points` are those of the `sample`, and `readings` the values of some series that have every variable."""
    method = model.method
    if readings is None or not len(readings) or not method.takes_gaps:
        return []
    observed = sample.observed(method.n_variables)
    counts = np.bitwise_count(observed).sum(axis=(1, 2))
    is_gappy = counts < (1 - _LEAST_MISSING) * counts.max()
    clusters = model.partition.memberships(points).argmax(axis=1)
    suspects = [own for own in np.unique(clusters) if is_gappy[clusters == own].mean() >= _LEAST_GAPPY]
    if not suspects:
        return []
    fullest = np.argsort(np.isnan(readings).sum(axis=(1, 2)), kind="stable")
    count = min(-(-len(readings) // 2), max(_FEWEST_TRIED_EACH, _MOST_TRIED // (1 + len(suspects))))
    values, lenient = readings[fullest[:count]], model.lenient()
    before, drawn = lenient.place(values, block_bytes)["label"], []
    for own in suspects:
        lenders = np.resize(np.flatnonzero(is_gappy & (clusters == own)), count)
        is_seen = unpack(np.ascontiguousarray(observed[lenders]), method.length).transpose(0, 2, 1)
        is_seen = np.pad(is_seen, ((0, 0), (values.shape[1] - method.length, 0), (0, 0)), mode="edge")
        after = lenient.place(np.where(is_seen, values, np.nan), block_bytes)["label"]
        has_moved = (before != after) & (before != NO_CLUSTER) & (after != NO_CLUSTER)
        n_in, n_out = (np.count_nonzero(has_moved & (each == model.numbers[own])) for each in (after, before))
        if n_in - n_out >= max(_LEAST_GAIN * count, _BEYOND_CHANCE * np.sqrt(n_in + n_out)):
            drawn.append(int(model.numbers[own]))
    return drawn


def warning_of_gaps(clusters: list[int]) -> str:
    which = f"cluster{'s' * (len(clusters) > 1)} {', '.join(map(str, clusters))}"
    return (
        f"Gaps, and not only behaviour, draw series into {which}: other series move there when they are given the "
        "gaps of its members, or lack the same variables. Choose a period and variables that the series share, with "
        "start, end and variables, or raise min_coverage."
    )
