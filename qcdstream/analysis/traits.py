"""Traits: what a person would see in a plot of one series, as numbers. What a series cannot show is NaN."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from qcdstream.features.timeline import HOURS, WEEKDAYS, Timeline
from qcdstream.schema import VARIABLES
from qcdstream.slices import spans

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
_NEAR = 0.1  # of the range between the 1st and 99th percentiles
_FURTHEST = 4.0  # deviations: a spike counts for no more in a correlation or a cycle
_MOST_SAMPLED_STEPS = 4096
FEWEST_PAIRS = 8  # of readings, for a correlation or a mean step
FEWEST_REPEATS = 6  # of a cycle, for it to be measured or taken out
_VALUES_AT_ONCE = 2**17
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
    prepared: "Prepared", cells: dict[str, np.ndarray], n_sampled: int = _MOST_SAMPLED_STEPS
) -> dict[str, np.ndarray]:
    """Measure each variable of each series. `cells` are from `calendar_cells`.

    Returns arrays along (series, variable, …):

    - `trait`, as in `TRAITS` but for the last two, which need other series, and `quantile`, at `VALUE_LEVELS`;
    - `day`, `week` and `year`, the mean in each cell, for those in `cells`;
    - `link` and `change_link`, the correlation with each other variable of the values and of their changes;
    - `irregular`, the standardised values less their calendar cycles at `n_sampled` steps, for `comovement`.
    """
    from qcdstream.features.multiview.variables import correlations  # late, as it brings numba

    n_series, n_variables, length = prepared.values.shape
    # At random, as every n-th step might always be the same hour.
    sampled = np.sort(np.random.default_rng(0).permutation(length)[:n_sampled])
    widths = {"trait": len(TRAITS), "quantile": len(VALUE_LEVELS), "irregular": len(sampled)}
    widths |= {name: CALENDAR_SIZES[name] for name in cells}
    widths |= {"link": n_variables, "change_link": n_variables}
    found = {
        name: np.full((n_series, n_variables, width), np.nan, np.float32 if name == "irregular" else float)
        for name, width in widths.items()
    }
    calendars = {name: _Calendar(each, CALENDAR_SIZES[name]) for name, each in cells.items()}
    for span in spans(n_series, max(1, _VALUES_AT_ONCE // (n_variables * length))):
        series, variables = np.nonzero(prepared.observed[span])
        at = (span.start + series, variables)
        values = prepared.values[at]
        traits, found["quantile"][at] = _distribution(values, prepared.observed[at], prepared.tolerance[at])
        for name, calendar in calendars.items():
            found[name][at] = calendar.means(values)[0]
        varies = traits["deviation"] > 0
        standard = np.full((span.stop - span.start, n_variables, length), np.nan, np.float32)
        if varies.any():
            rows = (
                (values[varies] - traits["mean"][varies, None]) / traits["deviation"][varies, None]
            ).astype("f4")
            step = _mean(np.abs(np.diff(rows)), FEWEST_PAIRS) / _mean(np.abs(rows))
            standard[series[varies], variables[varies]] = np.clip(rows, -_FURTHEST, _FURTHEST, out=rows)
            in_time, irregular = _order_traits(rows, calendars)
            found["irregular"][at[0][varies], at[1][varies]] = irregular[:, sampled]
            for name, each in (in_time | {"step": step}).items():
                traits[name] = np.full(len(values), np.nan)
                traits[name][varies] = each
        for name, each in traits.items():
            found["trait"][(*at, TRAITS.index(name))] = each
        if n_variables > 1:
            found["link"][span] = [correlations(each) for each in standard]
            found["change_link"][span] = [correlations(each) for each in np.diff(standard)]
    return found


class _Calendar:
    """Averages series by the cell of each step, such as its hour of the day."""

    def __init__(self, cells: np.ndarray, size: int) -> None:
        self.cells, self.size, self._order = cells, size, np.argsort(cells, kind="stable")
        self._filled, self._starts = np.unique(cells[self._order], return_index=True)

    def means(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(row, cell): the mean, or NaN, and the number of readings."""
        by_cell = rows.take(self._order, axis=1)
        is_gap, (totals, counts) = np.isnan(by_cell), np.zeros((2, len(rows), self.size))
        counts[:, self._filled] = np.diff(self._starts, append=len(self.cells))
        if is_gap.any():
            by_cell[is_gap] = 0
            counts[:, self._filled] -= np.add.reduceat(is_gap, self._starts, axis=1, dtype=np.int32)
        totals[:, self._filled] = np.add.reduceat(by_cell.astype(np.float64), self._starts, axis=1)
        return totals / np.where(counts, counts, np.nan), counts


def _mean(sizes: np.ndarray, fewest: int = 1) -> np.ndarray:
    """The mean of each row without its gaps, or NaN if it has fewer than `fewest` values. None may be negative."""
    counts = np.count_nonzero(sizes == sizes, axis=1)
    return np.fmax(sizes, 0).sum(axis=1) / np.where(counts >= fewest, counts, np.nan)


def _distribution(
    rows: np.ndarray, counts: np.ndarray, tolerances: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The traits that do not depend on the order of the values, and the quantiles (row, level)."""
    traits = {name: np.full(len(rows), np.nan) for name in ("mean", "deviation", "zero", "floor", "ceiling")}
    quantiles = np.empty((len(rows), len(VALUE_LEVELS)))
    for at, (row, count, tolerance) in enumerate(zip(np.sort(rows), counts, tolerances, strict=True)):
        ordered = row[:count].astype(np.float64)
        below, fractions = np.divmod(VALUE_LEVELS * (count - 1), 1)
        lower, upper = (ordered.take(below.astype(np.intp) + step, mode="clip") for step in (0, 1))
        quantiles[at] = lower + fractions * (upper - lower)
        bottom, top = quantiles[at, [0, -1]]
        traits["mean"][at] = mean = ordered.mean()
        offsets, is_varied = ordered - mean, ordered[-1] > ordered[0] + tolerance
        traits["deviation"][at] = np.sqrt(offsets @ offsets / count) if is_varied else 0
        traits["zero"][at] = (
            ordered.searchsorted(tolerance, "right") - ordered.searchsorted(-tolerance)
        ) / count
        if margin := _NEAR * (top - bottom):
            traits["floor"][at] = ordered.searchsorted(bottom + margin, "right") / count
            traits["ceiling"][at] = 1 - ordered.searchsorted(top - margin) / count
    return traits, quantiles


def _order_traits(
    standard: np.ndarray, calendars: dict[str, _Calendar]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The traits that depend on the order of the values, and the standardised rows less their calendar cycles."""
    is_seen = standard == standard
    n_seen = np.count_nonzero(is_seen, axis=1)
    rest = standard - (np.where(is_seen, standard, 0).sum(axis=1) / n_seen).astype(np.float32)[:, None]
    total, cells = _mean(rest**2) * n_seen, {name: each.means(rest) for name, each in calendars.items()}
    traits = {name: np.full(len(rest), np.nan) for name in ("memory", "period", "periodic")}
    for name, trait in (("day", "daily"), ("year", "yearly")):
        if name in cells:
            means, counts = cells[name]
            by_chance = (np.count_nonzero(counts, axis=1) - 1) / n_seen
            explained = np.nansum(counts * means**2, axis=1) / total
            traits[trait] = np.maximum((explained - by_chance) / (1 - by_chance + 1e-9), 0)
    if "week" in cells:
        means, counts = cells["week"]
        weekdays, weekends = (
            np.nansum((means * counts)[:, days], axis=1)
            / np.where(n := counts[:, days].sum(axis=1), n, np.nan)
            for days in (slice(5 * 24), slice(5 * 24, None))
        )
        traits["weekend"] = weekends - weekdays
    is_left = np.ones(len(rest), bool)
    for name in [name for name in ("week", "day") if name in cells]:
        means, counts = cells[name]
        # Means of a few values each would take the noise with them.
        is_taken = is_left & (n_seen >= FEWEST_REPEATS * np.count_nonzero(counts, axis=1))
        rest[is_taken] -= means[is_taken].astype(np.float32).take(calendars[name].cells, axis=1)
        is_left &= ~is_taken
    share = _mean(rest**2) * n_seen / total
    rest[share <= 1e-6] = np.nan
    varied = np.flatnonzero(share > 1e-6)
    for at, (lags, correlations) in zip(varied, _autocorrelations(rest[varied]), strict=True):
        traits["memory"][at] = _half_life(lags, correlations)
        n_repeating = lags.searchsorted(rest.shape[1] / FEWEST_REPEATS, "right")
        traits["period"][at], height = _strongest_cycle(lags[:n_repeating], correlations[:n_repeating])
        traits["periodic"][at] = height * share[at]
    if "year" in cells:
        rest -= cells["year"][0].astype(np.float32).take(calendars["year"].cells, axis=1)
    return traits, rest


def _autocorrelations(centred: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each row, the lags up to a third of the record that have enough observed pairs, and its autocorrelation."""
    from scipy import fft

    n_lags, is_seen = centred.shape[1] // 3 + 1, centred == centred
    # Neighbouring rows, the variables of one series, mostly have the same gaps.
    is_new = np.append(True, (is_seen[1:] != is_seen[:-1]).any(axis=1))[: len(centred)]
    size = fft.next_fast_len(centred.shape[1] + n_lags, real=True)
    spectra = fft.rfft(np.vstack([np.where(is_seen, centred, 0), is_seen[is_new]], dtype=np.float32), size)
    sums = fft.irfft(spectra.real**2 + spectra.imag**2, size)[:, :n_lags]
    for products, mask in zip(sums, len(centred) + np.cumsum(is_new) - 1, strict=False):
        lags = np.flatnonzero(sums[mask] >= max(0.5, 0.1 * sums[mask, 0]))
        covariances = products[lags] / sums[mask, lags]
        yield lags, covariances / covariances[0]


def _half_life(lags: np.ndarray, correlations: np.ndarray) -> float:
    """The lag at which the autocorrelation first falls to a half, or the longest lag if it never does."""
    below = int(np.argmax(correlations < 0.5))
    if not below:
        return lags[-1] or np.nan
    return float(np.interp(0.5, correlations[[below, below - 1]], lags[[below, below - 1]]))


def _strongest_cycle(lags: np.ndarray, correlations: np.ndarray) -> tuple[float, float]:
    """The period and the share of the variance of the cycle that an autocorrelation shows.

    That is its first peak that is nearly as high as any, since a cycle also peaks at multiples of its period.
    """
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
