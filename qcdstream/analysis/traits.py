"""What a person would see in a plot of one series, as numbers. What a series cannot show is NaN."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from qcdstream.features.views.timeline import HOURS, WEEKDAYS, Timeline
from qcdstream.schema import VARIABLES

if TYPE_CHECKING:
    from qcdstream.features.preparation import Prepared

TRAITS = (
    "mean",
    "deviation",
    "zero",  # share of the time at 0
    "floor",  # and near the bottom of its range
    "ceiling",  # and near the top
    "step",  # the mean size of a step, over the mean distance from its mean
    "memory",  # steps until its autocorrelation falls to a half, with the daily and weekly cycles taken out
    "daily",  # share of the variance that the hour of the day accounts for
    "weekend",  # weekends less weekdays, in deviations
    "yearly",  # share of the variance that the month accounts for
    "period",  # of its strongest other cycle, in steps
    "periodic",  # that cycle's share of the variance
    "with_own",  # mean correlation with its own cluster's examples, with the calendar's cycles taken out
    "with_nearest",  # the same with the other cluster that it follows most
)
VALUE_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
CALENDAR_SIZES = {"day": 24, "week": 168, "year": 12}
NEAR = 0.1  # of the range between the 1st and 99th percentiles
_FURTHEST = 4.0  # deviations: a spike counts for no more in a correlation or a cycle
_MOST_MOMENTS = 4096
_FEWEST_PAIRS = 8
_FEWEST_REPEATS = 6
_ALMOST_A_YEAR = np.timedelta64(330, "D")


def calendar_cells(timeline: Timeline) -> dict[str, np.ndarray]:
    """Each step's local hour of the day, hour of the week and month, for those that the record can show."""
    if not timeline.has_dates or len(timeline.times) < 2:
        return {}
    local, cycles, times = timeline.local, timeline.cycles, timeline.times
    has_months = times[-1] - times[0] >= _ALMOST_A_YEAR and local.month.nunique() >= 4
    found = {
        "day": (local.hour, HOURS in cycles),
        "week": (24 * local.day_of_week + local.hour * (HOURS in cycles), WEEKDAYS in cycles),
        "year": (local.month - 1, has_months),
    }
    return {name: np.asarray(cells, np.intp) for name, (cells, is_seen) in found.items() if is_seen}


def trait_coordinates(names: Iterable[str]) -> dict[str, np.ndarray]:
    """The coordinates of what `measure` gives, for the result variables so named."""
    coordinates = {
        "trait": np.array(TRAITS, dtype=object),
        "value_level": VALUE_LEVELS,
        "day_hour": np.arange(CALENDAR_SIZES["day"]),
        "week_hour": np.arange(CALENDAR_SIZES["week"]),
        "year_month": np.arange(CALENDAR_SIZES["year"]) + 1,
    }
    dims = {dim for name in names for dim in VARIABLES[name].dims}
    return {dim: values for dim, values in coordinates.items() if dim in dims}


def measure(
    prepared: "Prepared", cells: dict[str, np.ndarray], n_moments: int = _MOST_MOMENTS
) -> dict[str, np.ndarray]:
    """Arrays along (series, variable, …). `irregular` is what the calendar leaves, for `comovement`."""
    from qcdstream.features.multiview.variables import correlations  # late, as it brings numba

    n_series, n_variables, length = prepared.values.shape
    # At random, as every n-th step might always be the same hour.
    moments = np.sort(np.random.default_rng(0).permutation(length)[:n_moments])
    widths = {"trait": len(TRAITS), "quantile": len(VALUE_LEVELS), "irregular": len(moments)}
    widths |= {name: CALENDAR_SIZES[name] for name in cells}
    widths |= {"link": n_variables, "change_link": n_variables}
    found = {
        name: np.full((n_series, n_variables, width), np.nan, np.float32 if name == "irregular" else float)
        for name, width in widths.items()
    }
    for series in range(n_series):
        standard = np.full((n_variables, length), np.nan, np.float32)
        for variable in np.flatnonzero(prepared.observed[series]):
            at = (series, variable)
            values = prepared.values[at].astype(np.float64)
            ordered = prepared.ordered[at][: prepared.observed[at]].astype(np.float64)
            quantiles = np.interp(VALUE_LEVELS * (len(ordered) - 1), np.arange(len(ordered)), ordered)
            traits = _distribution(ordered, quantiles, prepared.tolerance[at])
            seen = np.flatnonzero(values == values)
            values, own_cells = values[seen], {name: each[seen] for name, each in cells.items()}
            for name, each in own_cells.items():
                found[name][at] = _cell_means(values, each, CALENDAR_SIZES[name])
            if traits["deviation"]:
                standard[variable, seen] = (values - traits["mean"]) / traits["deviation"]
                traits["step"] = _mean_step(standard[variable]) / np.abs(standard[variable, seen]).mean()
                np.clip(standard[variable], -_FURTHEST, _FURTHEST, out=standard[variable])
                in_time, irregular = _rhythms(standard[variable], seen, own_cells)
                traits |= in_time
                found["irregular"][at] = irregular[moments]
            found["quantile"][at] = quantiles
            found["trait"][at] = [traits.get(name, np.nan) for name in TRAITS]
        if n_variables > 1:
            found["link"][series] = correlations(standard)
            found["change_link"][series] = correlations(np.diff(standard))
    return found


def _distribution(ordered: np.ndarray, quantiles: np.ndarray, tolerance: float) -> dict[str, float]:
    def share(low: float, high: float) -> float:
        return (ordered.searchsorted(high, "right") - ordered.searchsorted(low)) / len(ordered)

    bottom, top = quantiles[[0, -1]]
    margin = NEAR * (top - bottom)
    return {
        "mean": ordered.mean(),
        "deviation": ordered.std() if ordered[-1] > ordered[0] + tolerance else 0.0,
        "zero": share(-tolerance, tolerance),
        "floor": share(-np.inf, bottom + margin) if margin else np.nan,
        "ceiling": share(top - margin, np.inf) if margin else np.nan,
    }


def _mean_step(standard: np.ndarray) -> float:
    steps = np.abs(np.diff(standard))
    steps = steps[steps == steps]
    return steps.mean() if len(steps) >= _FEWEST_PAIRS else np.nan


def _cell_means(values: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    counts = np.bincount(cells, minlength=size)
    return np.bincount(cells, values, size) / np.where(counts, counts, np.nan)


def _rhythms(
    standard: np.ndarray, seen: np.ndarray, cells: dict[str, np.ndarray]
) -> tuple[dict[str, float], np.ndarray]:
    """The traits that depend on the order of the values, and the series without its calendar."""
    values = standard[seen].astype(np.float64)
    values -= values.mean()
    total, traits, rest = values @ values, {}, values
    fitted = {name: _cell_means(values, each, CALENDAR_SIZES[name])[each] for name, each in cells.items()}
    for name, trait in (("day", "daily"), ("year", "yearly")):
        if name in cells:
            by_chance = (np.count_nonzero(np.bincount(cells[name])) - 1) / len(values)
            traits[trait] = max(
                0.0, (fitted[name] @ fitted[name] / total - by_chance) / (1 - by_chance + 1e-9)
            )
    if "week" in cells:
        weekdays, weekends = _cell_means(values, cells["week"] // (5 * 24), 2)
        traits["weekend"] = weekends - weekdays
    for name in ("week", "day"):
        # Means of a few values each would take the noise with them.
        if name in cells and len(values) >= _FEWEST_REPEATS * np.count_nonzero(np.bincount(cells[name])):
            rest = values - fitted[name]
            break
    irregular = np.full(len(standard), np.nan, np.float32)
    if rest @ rest > 1e-6 * total:
        irregular[seen] = rest
        lags, correlations = _autocorrelation(irregular)
        traits["memory"] = _half_life(lags, correlations)
        repeats = lags <= len(standard) / _FEWEST_REPEATS
        traits["period"], height = _strongest_cycle(lags[repeats], correlations[repeats])
        traits["periodic"] = height * (rest @ rest) / total
        if "year" in cells:
            irregular[seen] -= fitted["year"]
    return traits, irregular


def _autocorrelation(centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At the lags up to a third of the record that have enough observed pairs."""
    from scipy import fft

    n_lags, is_seen = len(centred) // 3 + 1, centred == centred
    size = fft.next_fast_len(len(centred) + n_lags, real=True)
    spectra = fft.rfft(np.array([np.where(is_seen, centred, 0), is_seen], np.float32), size)
    products, pairs = fft.irfft(spectra.real**2 + spectra.imag**2, size)[:, :n_lags]
    lags = np.flatnonzero(pairs >= max(0.5, 0.1 * pairs[0]))
    covariances = products[lags] / pairs[lags]
    return lags, covariances / covariances[0]


def _half_life(lags: np.ndarray, correlations: np.ndarray) -> float:
    below = int(np.argmax(correlations < 0.5))
    if not below:
        return lags[-1] or np.nan
    return float(np.interp(0.5, correlations[[below, below - 1]], lags[[below, below - 1]]))


def _strongest_cycle(lags: np.ndarray, correlations: np.ndarray) -> tuple[float, float]:
    """The first peak that is nearly as high as any, since a cycle also peaks at multiples of its period."""
    heights = np.minimum((correlations - np.minimum.accumulate(correlations)) / 2, correlations)
    inner = correlations[1:-1]
    peaks = 1 + np.flatnonzero(
        (inner > correlations[:-2]) & (inner >= correlations[2:]) & (heights[1:-1] > 0)
    )
    if not len(peaks):
        return np.nan, 0.0
    first = peaks[np.argmax(heights[peaks] >= 0.8 * heights[peaks].max())]
    nearby = peaks[(peaks >= first) & (lags[peaks] <= 1.4 * lags[first])]
    best = nearby[heights[nearby].argmax()]
    return lags[best], min(1.0, heights[best])


def comovement(irregular: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """(series, variable, 2): the traits `with_own` and `with_nearest`, given each series' cluster."""
    from qcdstream.features.multiview.variables import correlations

    found = np.full((*irregular.shape[:2], 2), np.nan)
    belongs = clusters[:, None] == np.unique(clusters)
    for variable in range(irregular.shape[1]):
        pairs = correlations(irregular[:, variable])
        np.fill_diagonal(pairs, np.nan)
        counts = np.isfinite(pairs).astype(float) @ belongs
        means = np.nan_to_num(pairs) @ belongs / np.where(counts, counts, np.nan)
        found[:, variable, 0] = means[belongs]
        found[:, variable, 1] = np.fmax.reduce(np.where(belongs, np.nan, means), axis=1)
    return found
