"""Findings about the cycles of a cluster's examples: their day, week and year, and any other period."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from qcdstream.analysis.display import (
    MONTH_NAMES,
    YEAR,
    counted,
    duration,
    listed,
    number,
    percent,
    rough_duration,
    step_length,
)
from qcdstream.analysis.findings.comparison import Examples, Side, differs_by, exceeds_by
from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.nanstats import mean, median
from qcdstream.timestep import DAY

_FAINT, _STRONG = 0.02, 0.3  # shares of the variance
_CYCLES = {"day": ("daily", "the time of day"), "year": ("yearly", "the month")}  # its trait, and its cells
_PLAIN = 0.15  # a share from which the shape of a day shows in a plot
_BROAD_HOURS = 6
_EVEN_PEAKS = 0.75  # two peaks are about equal if the lower is this share of the higher
_AGREEMENT = 0.6  # correlation of a typical member's cycle with its cluster's
_OTHER_TIMING = (
    0.25  # another cluster has another timing if its members correlate with that cycle by this much less
)
_SECOND_PEAK = {"day": 0.2, "year": 0.5}  # its least prominence, as a share of the cycle's range
_FLAT = 0.15  # of that range: cells this near the top or the bottom are level with it


def cycle_findings(examples: Examples, cluster: int) -> Iterator[Finding]:
    """Every candidate for one cluster."""
    for variable in range(len(examples.names)):
        for cycle in ("day", "year"):
            if cycle in examples.arrays:
                yield from _calendar_cycle(examples, cluster, variable, cycle)
        if "day" in examples.arrays and examples.is_of_discover:
            yield from _main_peak(examples, cluster, variable)
            yield from _peak_width(examples, cluster, variable)
        if "week" in examples.arrays:
            yield from _weekends(examples, cluster, variable)
        yield from _other_cycle(examples, cluster, variable)


def _peaks(curve: np.ndarray, least_prominence: float) -> list[int]:
    """The cells, ascending, of a cycle's highest peak and of a second if that is high and prominent enough."""
    cells = np.flatnonzero(curve == curve)
    cells = np.roll(cells, -curve[cells].argmax())
    values = np.append(curve[cells], curve[cells[0]])
    valleys = np.maximum(np.minimum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1])
    heights = (values - values.min()) / (np.ptp(values) or 1)
    heights[(values - valleys <= least_prominence * np.ptp(values)) | (heights < 0.5)] = 0
    second = [int(heights.argmax())] * bool(heights.any())
    return sorted(cells[[0, *second]].tolist())


def timing(curve: np.ndarray, cycle: str) -> tuple[str, str]:
    """Two phrases: "peaks at 08:00", and the same with "and is lowest at 03:00" if there is a clear trough."""
    lowest, tops = int(np.nanargmin(curve)), _peaks(curve, _SECOND_PEAK[cycle])
    margin = _FLAT * (np.nanmax(curve) - curve[lowest])
    word, names = ("in", MONTH_NAMES) if cycle == "year" else ("at", [f"{hour:02}:00" for hour in range(24)])
    high = f"peaks {word} {listed([names[cell] for cell in tops])}"
    top = np.flatnonzero(np.roll(curve >= np.nanmax(curve) - margin, -lowest))
    if len(tops) == 1 and len(top) >= len(curve) / 3 and np.ptp(top) < len(top):  # a plateau has no one peak
        first, last = (top[[0, -1]] + lowest + [0, cycle == "day"]) % len(curve)
        high = f"is high from {names[first]} to {names[last]}"
    if np.count_nonzero(curve <= curve[lowest] + margin) > np.isfinite(curve).sum() / 3:
        return high, high
    return high, f"{high}{',' * (len(tops) > 1)} and is lowest {word} {names[lowest]}"


def _shapes(curves: np.ndarray) -> np.ndarray:
    """The curves centred and scaled to a mean square of 1, so that the mean of a product is a correlation."""
    centred = curves - mean(curves, -1)[..., None]
    size = np.sqrt(mean(centred**2, -1))[..., None]
    return centred / np.where(size > 0, size, np.nan)


class _MeanCycle:
    """The mean day or year of one variable, in every cluster."""

    def __init__(self, examples: Examples, variable: int, cycle: str) -> None:
        curves = examples.arrays[cycle][:, :, variable]
        self.shapes = _shapes(curves)  # (cluster, example, cell)
        lowest, highest = (extreme.reduce(curves, -1, keepdims=True) for extreme in (np.fmin, np.fmax))
        self.heights = (curves - lowest) / np.where(highest > lowest, highest - lowest, np.nan)  # from 0 to 1
        self.typical = mean(self.shapes, 1)  # (cluster, cell)
        self.share = median(examples.trait(_CYCLES[cycle][0], variable), 1)  # of the variance
        agreement = median(mean(self.shapes * _shapes(self.typical)[:, None], -1), 1)
        self.is_common = (self.share >= _FAINT) & (agreement >= _AGREEMENT)  # its members have the same cycle
        self.peaks = [
            _peaks(curve, _SECOND_PEAK[cycle]) if is_common else []
            for curve, is_common in zip(self.typical, self.is_common, strict=True)
        ]
        self.timings = [
            timing(curve, cycle) if is_common else ("", "")
            for curve, is_common in zip(self.typical, self.is_common, strict=True)
        ]


def _cycle(examples: Examples, variable: int, cycle: str) -> _MeanCycle:
    return examples.cached(_MeanCycle, variable, cycle)


def _calendar_cycle(examples: Examples, cluster: int, variable: int, cycle: str) -> Iterator[Finding]:
    """When the daily or yearly cycle peaks or, if that separates the cluster less well, how strong it is."""
    (name, clock), measured = _CYCLES[cycle], _cycle(examples, variable, cycle)
    shares, typical = examples.trait(name, variable), measured.typical
    share, is_common = float(measured.share[cluster]), measured.is_common[cluster]
    by_size = examples.compare(shares, cluster, exceeds_by(1.4, 0.06))
    by_timing = None
    if is_common:
        likeness = mean(measured.shapes * _shapes(typical[cluster]), -1)
        by_timing = examples.compare(likeness, cluster, differs_by(_OTHER_TIMING), ("high",))
    # One year shows seasons, and cannot show that they come round.
    is_repeated = cycle == "day" or examples.n_steps * (step_length(examples.time_step) or 0) >= 1.99 * YEAR
    noun = f"{name} cycle" if is_repeated else "seasonal swing"
    high, when = measured.timings[cluster]
    tag = high.removeprefix("is ")

    # A stronger cycle is told with its timing too, so it need not separate quite as well.
    needed = by_size.strength / (0.85 if by_size.side == "high" else 1) if by_size else 0
    if by_timing and by_timing.strength >= needed:
        least_alike = by_timing.others[np.argsort(by_timing.theirs, kind="stable")]
        whereas = _other_timings(examples, least_alike, measured, high)
        size = "strong " if share >= _STRONG else "slight " if share < 0.1 else ""
        predicate = f"{when}, in a {size}{noun} ({percent(share)} of its variation){whereas}"
        visibility = (1.05 if is_repeated else 0.9) * (1 if share >= 0.15 else 0.8)
        yield examples.finding(name, "calendar", variable, predicate, tag, by_timing, visibility)
        return
    if not by_size:
        return
    if by_size.side == "high":
        size, visibility = ("strong" if share >= _STRONG else "clear"), 1.05 if is_common else 0.9
    elif by_size.side == "between":
        size, visibility = "moderate", 0.85
    else:
        size, visibility = ("weaker" if share >= 0.1 else "weak"), 0.8
    verdict, short = f"has a {size} {noun}", examples.having(f"{size} {noun}")
    if share < _FAINT:
        verdict, short = f"has next to no {noun}", examples.having(f"no {noun}", "")
    elif is_common and by_size.side != "low":
        verdict, short = f"{verdict} that {when}", tag
    against = examples.against(by_size, percent)
    predicate = f"{verdict}: {clock} accounts for {percent(share)} of its variation, {against}"
    comparatives = examples.having(f"weaker {noun}"), examples.having(f"stronger {noun}")
    yield examples.finding(name, "calendar", variable, predicate, short, by_size, visibility, comparatives)


def _peak_width(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    """For how many hours a day is high. Only clusters with one daily peak are compared."""
    cycle = _cycle(examples, variable, "day")
    has_one = cycle.is_common & (cycle.share >= _PLAIN) & [len(peaks) == 1 for peaks in cycle.peaks]
    if not has_one[cluster]:
        return
    hours = np.where(has_one[:, None], 24 * mean(np.rint(cycle.heights), -1), np.nan)
    if not (found := examples.compare(hours, cluster, exceeds_by(1.35, 2))):
        return
    size = {"high": "broad", "low": "narrow", "between": "middling"}[found.side]
    if found.side != "between" and (found.own > _BROAD_HOURS) != (found.side == "high"):
        size += "er"
    predicate = (
        f"has a {size} daily peak: it is in the upper half of its mean day for {counted(round(found.own), 'hour')}, "
        f"{examples.against(found, '{:.0f}'.format)}"
    )
    tag, visibility = examples.having(f"{size} peak"), 0.7 if found.side == "between" else 0.9
    comparatives = examples.having("narrower peak"), examples.having("broader peak")
    yield examples.finding("width", "calendar", variable, predicate, tag, found, visibility, comparatives)


def _main_peak(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    """Which of two daily peaks is the higher, as on the roads into and out of a town.

    Such days are too alike in their correlation for `_calendar_cycle` to tell them apart.
    """
    cycle = _cycle(examples, variable, "day")
    is_plain = cycle.is_common & (cycle.share >= _PLAIN)
    two_peaked = [at for at in np.flatnonzero(is_plain) if len(cycle.peaks[at]) == 2]
    if not two_peaked or not is_plain[cluster]:
        return
    hours = cycle.peaks[
        cluster if cluster in two_peaked else max(two_peaked, key=lambda at: examples.sizes[at])
    ]
    hours = sorted(hours, key=lambda hour: -np.nan_to_num(cycle.typical[cluster, hour]))
    tops = np.nan_to_num(cycle.typical, nan=-np.inf).argmax(axis=1)
    is_near = np.abs((tops[:, None] - hours + 12) % 24 - 12) <= 1
    if not is_near[cluster, 0]:
        return
    main, other = (cycle.heights[..., hour] for hour in hours)
    ratios = other / np.where((is_plain & is_near.any(axis=1))[:, None] & (main > 0), main, np.nan)
    if not (found := examples.compare(ratios, cluster, exceeds_by(1.25, 0.15))):
        return
    first, second = (f"{hour:02}:00" for hour in hours)
    verdict = f"peaks mainly at {first}"
    if found.own >= _EVEN_PEAKS:
        verdict = f"peaks about equally at {listed(sorted([first, second]))}"
    predicate = (
        f"{verdict}: above its daily low, the rise at {second} is {found.own:.0%} of that at {first}, "
        f"{examples.against(found, '{:.0%}'.format)}"
    )
    comparatives = f"leans more to {first}", f"leans more to {second}"
    yield examples.finding("daily", "calendar", variable, predicate, verdict, found, 1.1, comparatives)


def _other_timings(examples: Examples, others: np.ndarray, measured: _MeanCycle, own: str) -> str:
    """A clause on the peaks of the first two of the `others` that have such a cycle at another time."""
    clauses = (
        f"cluster {examples.numbers[other]} {high}"
        for other in others[measured.is_common[others]]
        if (high := measured.timings[other][0]) != own
    )
    told = list(islice(clauses, 2))
    return (
        f", whereas {', and '.join(told)}"
        if told
        else f", unlike in {examples.cluster_list(np.sort(others))}"
    )


def _weekend_changes(examples: Examples, variable: int) -> np.ndarray:
    """(cluster, example): weekends less weekdays, as a share of weekdays if the variable is an amount."""
    week, is_amount = examples.arrays["week"][:, :, variable], examples.is_amount(variable)
    weekdays, weekends = mean(week[..., : 5 * 24], -1), mean(week[..., 5 * 24 :], -1)
    return (weekends - weekdays) / (np.where(weekdays > 0, weekdays, np.nan) if is_amount else 1)


def _weekends(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    """How much higher or lower Saturday and Sunday are than the other days."""
    changes, is_amount = examples.cached(_weekend_changes, variable), examples.is_amount(variable)
    sizes = median(examples.trait("weekend", variable), 1)
    # Only a change that shows against the series' other ups and downs counts.
    is_compared = np.abs(sizes - sizes[cluster]) >= 0.2
    is_compared[cluster] = True
    changes = np.where(is_compared[:, None], changes, np.nan)
    sides: tuple[Side, ...] = ("high", "low", "between") if examples.is_of_discover else ("high", "low")
    if not (found := examples.compare(changes, cluster, differs_by(0), sides)):
        return

    def spell(change: float) -> str:
        size = percent(abs(change)) if is_amount else examples.with_unit(number(abs(change)), variable)
        return f"{size} {'lower' if change < 0 else 'higher'}"

    if abs(sizes[cluster]) < 0.15 and not (is_amount and abs(found.own) > 0.1):
        verdict, tag, visibility = "is much the same at weekends", "the same all week", 0.7
    elif found.side != "between" and (found.own > 0) != (found.side == "high"):
        verdict, tag, visibility = "changes less at weekends", "", 0.6
    else:
        state = ("busy" if is_amount else "high") if found.own > 0 else ("quiet" if is_amount else "low")
        verdict, tag, visibility = f"is {state} at weekends", f"{state} at weekends", 1.0
    predicate = f"{verdict}: {spell(found.own)} than on weekdays, {examples.against(found, spell)}"
    comparatives = "drops more at weekends", "drops less at weekends"
    if found.own > 0:
        comparatives = "rises less at weekends", "rises more at weekends"
    yield examples.finding("weekend", "calendar", variable, predicate, tag, found, visibility, comparatives)


def _other_cycle(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    """A period that is not the calendar's, such as that of the tides."""
    periods, shares = examples.trait("period", variable), examples.trait("periodic", variable)
    period = float(median(periods[cluster]))
    if not period >= 2:
        return
    step = step_length(examples.time_step) or 0
    told = {"day": DAY, "week": 7 * DAY, "year": YEAR}
    if any(
        name in examples.arrays and abs(period * step / length - 1) < 0.1 for name, length in told.items()
    ):
        return
    at_period = np.where(np.abs(periods / period - 1) <= 0.12, shares, 0 * shares)
    found = examples.compare(at_period, cluster, exceeds_by(1.4, 0.1), ("high",))
    if not found or found.own < 0.15:
        return
    length = (duration if round(period) < 60 else rough_duration)(round(period), examples.time_step)
    predicate = (
        f"repeats about every {length}: that cycle accounts for {percent(found.own)} of its variation, "
        f"{examples.against(found, percent)}"
    )
    yield examples.finding("cycle", "dynamics", variable, predicate, f"repeats every {length}", found, 1.05)
