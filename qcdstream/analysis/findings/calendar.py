"""Findings about a cluster's day, week, year and other cycles."""

from collections.abc import Iterator

import numpy as np

from qcdstream.analysis.findings.comparison import differs_by, exceeds_by, mean, median
from qcdstream.analysis.findings.examples import Examples
from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.wording import duration, listed, number, percent, rough_duration, step_length
from qcdstream.timestep import DAY

MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
FAINT, STRONG = 0.02, 0.3  # shares of the variance
_AGREEMENT = 0.6  # correlation of a typical member's cycle with its cluster's
_OTHER_TIMING = 0.25  # by how much less it must correlate in another cluster
_SECOND_PEAK = {"day": 0.2, "year": 0.5}  # its least prominence, as a share of the cycle's range
_FLAT = 0.15  # of that range
_YEAR = 365.25 * DAY


def calendar_findings(examples: Examples, cluster: int) -> Iterator[Finding]:
    """Every candidate for one cluster."""
    for variable in range(len(examples.names)):
        for cycle in ("day", "year"):
            if cycle in examples.arrays:
                yield from _calendar_cycle(examples, cluster, variable, cycle)
        if "week" in examples.arrays:
            yield from _weekends(examples, cluster, variable)
        yield from _other_cycle(examples, cluster, variable)


def _peaks(curve: np.ndarray, least_prominence: float) -> list[int]:
    """The highest cell of a cycle and, in order with it, a second that stands out."""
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
    """Centred and of mean square 1, so that the mean of a product is a correlation."""
    centred = curves - mean(curves, -1)[..., None]
    size = np.sqrt(mean(centred**2, -1))[..., None]
    return centred / np.where(size > 0, size, np.nan)


def _calendar_cycle(examples: Examples, cluster: int, variable: int, cycle: str) -> Iterator[Finding]:
    name, clock = {"day": ("daily", "the time of day"), "year": ("yearly", "the month")}[cycle]
    shares, shapes = examples.trait(name, variable), _shapes(examples.arrays[cycle][:, :, variable])
    typical, share = mean(shapes, 1), float(median(shares[cluster]))
    likeness = mean(shapes * _shapes(typical[cluster]), -1)
    agreement = median(likeness[cluster])
    is_common = share >= FAINT and agreement >= _AGREEMENT
    by_size = examples.compare(shares, cluster, exceeds_by(1.4, 0.06))
    by_timing = None
    if is_common:
        by_timing = examples.compare(likeness, cluster, differs_by(_OTHER_TIMING), ("high",))
    # One year shows seasons, and cannot show that they come round.
    is_repeated = cycle == "day" or examples.n_steps * (step_length(examples.time_step) or 0) >= 1.99 * _YEAR
    noun = f"{name} cycle" if is_repeated else "seasonal swing"
    high, when = timing(typical[cluster], cycle) if is_common else ("", "")
    tag = high.removeprefix("is ")

    # A stronger cycle is told with its timing too, so it need not separate quite as well.
    needed = by_size.strength / (0.85 if by_size.side == "high" else 1) if by_size else 0
    if by_timing and by_timing.strength >= needed:
        rivals = by_timing.rivals[np.argsort(by_timing.theirs, kind="stable")]
        others = _other_timings(examples, rivals, shapes, shares, cycle, high)
        size = "strong " if share >= STRONG else "slight " if share < 0.1 else ""
        sentence = examples.sentence(
            variable, f"{when}, in a {size}{noun} ({percent(share)} of its variation){others}"
        )
        visibility = (1.05 if is_repeated else 0.9) * (1 if share >= 0.15 else 0.8)
        yield Finding(
            name,
            "calendar",
            (variable,),
            sentence,
            examples.tag(variable, tag),
            by_timing.strength,
            visibility,
        )
        return
    if not by_size:
        return
    if by_size.side == "high":
        size, visibility = ("strong" if share >= STRONG else "clear"), 1.05 if is_common else 0.9
    elif by_size.side == "between":
        size, visibility = "moderate", 0.85
    else:
        size, visibility = ("weaker" if share >= 0.1 else "weak"), 0.8
    verdict, short = f"has a {size} {noun}", f"with a {size} {noun}"
    if share < FAINT:
        verdict, short = f"has next to no {noun}", f"with no {noun}"
    elif is_common and by_size.side != "low":
        verdict, short = f"{verdict} that {when}", tag
    against = examples.against(by_size, percent)
    predicate = f"{verdict}: {clock} accounts for {percent(share)} of its variation, {against}"
    short = examples.tag(variable, short).removeprefix("with a ").removeprefix("with ")
    yield Finding(
        name,
        "calendar",
        (variable,),
        examples.sentence(variable, predicate),
        short,
        by_size.strength,
        visibility,
    )


def _other_timings(
    examples: Examples, rivals: np.ndarray, shapes: np.ndarray, shares: np.ndarray, cycle: str, own: str
) -> str:
    """When the first two rivals that have such a cycle peak, if that is at another time."""
    told: list[str] = []
    for rival in rivals:
        if len(told) == 2:
            break
        typical = mean(shapes[rival])
        agreement = median(mean(shapes[rival] * _shapes(typical), -1))
        has_cycle = median(shares[rival]) >= FAINT and agreement >= _AGREEMENT
        if has_cycle and (high := timing(typical, cycle)[0]) != own:
            told.append(f"cluster {examples.numbers[rival]} {high}")
    return f", whereas {', and '.join(told)}" if told else f", unlike in {examples.rivals(np.sort(rivals))}"


def _weekends(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    week, is_amount = examples.arrays["week"][:, :, variable], examples.is_amount(variable)
    weekdays, weekends = mean(week[..., : 5 * 24], -1), mean(week[..., 5 * 24 :], -1)
    changes = (weekends - weekdays) / (np.where(weekdays > 0, weekdays, np.nan) if is_amount else 1)
    sizes = median(examples.trait("weekend", variable), 1)
    # Only a change that shows against the series' other ups and downs counts.
    is_rival = np.abs(sizes - sizes[cluster]) >= 0.2
    is_rival[cluster] = True
    changes = np.where(is_rival[:, None], changes, np.nan)
    if not (found := examples.compare(changes, cluster, differs_by(0), ("high", "low"))):
        return

    def spell(change: float) -> str:
        size = percent(abs(change)) if is_amount else examples.with_unit(number(abs(change)), variable)
        return f"{size} {'lower' if change < 0 else 'higher'}"

    if abs(sizes[cluster]) < 0.15 and not (is_amount and abs(found.own) > 0.1):
        verdict, tag, visibility = "is much the same at weekends", "the same all week", 0.7
    elif (found.own > 0) != (found.side == "high"):
        verdict, tag, visibility = "changes less at weekends", "", 0.6
    else:
        state = ("busy" if is_amount else "high") if found.own > 0 else ("quiet" if is_amount else "low")
        verdict, tag, visibility = f"is {state} at weekends", f"{state} at weekends", 1.0
    predicate = f"{verdict}: {spell(found.own)} than on weekdays, {examples.against(found, spell)}"
    sentence = examples.sentence(variable, predicate)
    yield Finding(
        "weekend",
        "calendar",
        (variable,),
        sentence,
        tag and examples.tag(variable, tag),
        found.strength,
        visibility,
    )


def _other_cycle(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    periods, shares = examples.trait("period", variable), examples.trait("periodic", variable)
    period = float(median(periods[cluster]))
    if not period >= 2:
        return
    step = step_length(examples.time_step) or 0
    told = {"day": DAY, "week": 7 * DAY, "year": _YEAR}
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
    tag = examples.tag(variable, f"repeats every {length}")
    yield Finding(
        "cycle", "dynamics", (variable,), examples.sentence(variable, predicate), tag, found.strength, 1.05
    )
