"""Findings about how much a cluster's members read, how smoothly, and what they move with."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from qcdstream.analysis.display import (
    capitalised,
    correlation,
    multiple,
    number,
    percent,
    precise_enough,
    rough_duration,
    rough_unit,
    step_length,
)
from qcdstream.analysis.findings.comparison import Examples, cliffs_delta, differs_by, exceeds_by
from qcdstream.analysis.findings.finding import Finding, Tag
from qcdstream.analysis.nanstats import median
from qcdstream.analysis.traits import FEWEST_REPEATS
from qcdstream.timestep import DAY

_CLEAR_RATIO = 1.75  # to the usual level, from which the ratio itself is told
_JUMPY = 0.6  # of the trait `step`, for which white noise gives 1.4
_MOSTLY_DAILY = 0.5  # a share of the variance from which the daily cycle sets the other traits too
_LINKED = 0.15  # the least correlation, or difference between two, that is worth telling


def value_findings(examples: Examples, cluster: int) -> Iterator[Finding]:
    """Every candidate for one cluster. Each function below compares one measure of one variable."""
    for variable in range(len(examples.names)):
        for find in (_level, _range, _time_off, _time_at_ends, _spikes, _jitter, _memory, _comovement):
            yield from find(examples, cluster, variable)
    yield from _correlations(examples, cluster)


def _level(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    means, deviations = (examples.trait(name, variable) for name in ("mean", "deviation"))
    is_amount, usual = examples.is_amount(variable), examples.usual(means)
    least = 0.5 * examples.usual(deviations)

    def is_visible(higher: float, lower: float) -> bool:
        return higher - lower >= least or (is_amount and higher >= 1.5 * lower)

    if not (found := examples.compare(means, cluster, is_visible)):
        return
    spell = precise_enough(found.own, found.theirs)
    verdict, tag = {
        "high": ("reads high", "high"),
        "low": ("reads low", "low"),
        "between": ("reads at a middling level", "mid-level"),
    }[found.side]
    if is_amount and usual > 0 and found.own > 0:
        ratio = found.own / usual
        if (found.side == "high" and ratio >= _CLEAR_RATIO) or (
            found.side == "low" and ratio <= 1 / _CLEAR_RATIO
        ):
            verdict = f"reads about {multiple(ratio)} the usual level"
        elif found.side == "between" and abs(np.log(ratio)) < 0.2:
            verdict = "reads about the usual level"
    if found.side != "between":
        tag = f"{tag} level" if len(examples.names) == 1 else f"reads {tag}"
    average = examples.with_unit(spell(found.own), variable)
    predicate = f"{verdict}: it averages {average}, {examples.against(found, spell)}"
    yield examples.finding(
        "level", "level", variable, predicate, tag, found, 1, ("reads lower", "reads higher")
    )


def _range(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    low, high = examples.quantile(0.05, variable), examples.quantile(0.95, variable)
    if not (found := examples.compare(high - low, cluster, exceeds_by(1.4))) or not found.own:
        return
    size = {"high": "wide", "low": "narrow", "between": "middling"}[found.side]
    span = examples.with_unit(number(found.own), variable)
    predicate = (
        f"has a {size} range: nine readings in ten lie within a span of {span}, "
        f"{examples.against(found, number)}"
    )
    tag = "mid-range" if found.side == "between" else f"{size}-ranging"
    yield examples.finding(
        "range", "level", variable, predicate, tag, found, 0.75, ("less wide-ranging", "wider-ranging")
    )


def _time_off(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    found = examples.compare(examples.trait("zero", variable), cluster, differs_by(0.04))
    if not found:
        return
    is_reading = examples.transform in ("none", "counter-difference") and examples.is_amount(variable)
    state, short = ("off (at 0)", "off") if is_reading else ("at 0", "at 0")
    share, against = percent(found.own), examples.against(found, percent)
    if found.side == "low" and found.own < 0.02:
        predicate, tag, visibility = (
            f"is seldom {state}: {share} of the time, {against}",
            f"seldom {short}",
            0.7,
        )
    else:
        only = "only " * (found.side == "low")
        predicate, tag = f"is {state} {only}{share} of the time, {against}", f"{short} {share} of the time"
        visibility = 1.4 if found.own > 0.5 else 1.2 if found.side == "high" else 0.9
    comparatives = f"less often {short}", f"more often {short}"
    yield examples.finding("off", "shape", variable, predicate, tag, found, visibility, comparatives)


def _time_at_ends(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    for trait, end, extreme in (("floor", "bottom", "lowest"), ("ceiling", "top", "highest")):
        shares = examples.trait(trait, variable)
        found = examples.compare(shares, cluster, differs_by(0.12), ("high",))
        if not found or found.own < 0.25:
            continue
        if trait == "floor" and median(examples.trait("zero", variable)[cluster]) > 0.6 * found.own:
            continue  # it is off
        predicate = (
            f"stays in the {end} tenth of its range {percent(found.own)} of the time, "
            f"{examples.against(found, percent)}"
        )
        tag = f"{'mostly' if found.own > 0.5 else 'often'} near its {extreme}"
        visibility = 0.85 * _beside_daily_cycle(examples, cluster, variable)
        yield examples.finding(
            trait,
            "shape",
            variable,
            predicate,
            tag,
            found,
            visibility,
            ("", f"more often near its {extreme}"),
        )


def _beside_daily_cycle(examples: Examples, cluster: int, variable: int) -> float:
    """A factor on visibility. A sharp daily peak makes a series jumpy and mostly low, but a person sees the peak."""
    is_daily = median(examples.trait("daily", variable)[cluster]) >= _MOSTLY_DAILY
    return 0.5 if is_daily and examples.is_of_discover else 1


def _spikes(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    """How far the extreme 1% of readings lie: as a multiple of the mean for an amount, or else in deviations."""
    means, is_amount = examples.trait("mean", variable), examples.is_amount(variable)
    deviations = examples.trait("deviation", variable)
    deviations = np.where(deviations > 0, deviations, np.nan)
    top = examples.quantile(0.99, variable)
    if is_amount:
        ratios = top / np.where((means > 0) & (top >= means), means, np.nan)
        found = examples.compare(ratios, cluster, exceeds_by(1.4), ("high", "low"))
        if found and (found.own >= 3.5 if found.side == "high" else found.theirs.max() >= 3.5):
            verdict, tag, visibility = "has tall peaks", "spiky", 0.95
            if found.side == "low":
                step = median(examples.trait("step", variable)[cluster])
                is_steady = found.own < 2 and not (examples.is_of_discover and step > _JUMPY)
                verdict, tag, visibility = "has lower peaks", "steady" if is_steady else "less spiky", 0.8
            predicate = (
                f"{verdict}: its top 1% of readings reach {number(found.own)} times its average, "
                f"{examples.against(found, number)}"
            )
            comparatives = "less spiky", "spikier"
            yield examples.finding(
                "spikes", "shape", variable, predicate, tag, found, visibility, comparatives
            )
            return
    bottom = examples.quantile(0.01, variable)
    for extent, what, end, way, tag, more in (
        (top - means, "tall peaks", "top", "above", "spiky", "spikier"),
        (means - bottom, "deep dips", "bottom", "below", "with deep dips", "with deeper dips"),
    ):
        found = examples.compare(extent / deviations, cluster, differs_by(0.4), ("high",))
        if found and found.own >= 2.6:  # a normal distribution gives 2.3
            predicate = (
                f"has {what}: its {end} 1% of readings lie at least {number(found.own)} standard deviations {way} "
                f"its average, {examples.against(found, number)}"
            )
            yield examples.finding("spikes", "shape", variable, predicate, tag, found, 0.8, ("", more))


def _jitter(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    found = examples.compare(examples.trait("step", variable), cluster, exceeds_by(1.25, 0.02))
    if not found:
        return
    verdict, tag = {
        "high": ("is jumpier", "jumpy"),
        "low": ("is smoother", "smooth"),
        "between": ("is of middling smoothness", "fairly smooth"),
    }[found.side]
    if found.side != "high" and found.own > _JUMPY:
        verdict, tag = ("is less jumpy", "less jumpy") if found.side == "low" else (verdict, "fairly jumpy")
    predicate = (
        f"{verdict}: from one reading to the next it moves by {percent(found.own)} of its average deviation, "
        f"{examples.against(found, percent)}"
    )
    visibility = 0.7 if found.side == "between" else 0.85
    if found.side == "high":
        visibility *= _beside_daily_cycle(examples, cluster, variable)
    yield examples.finding(
        "jitter", "roughness", variable, predicate, tag, found, visibility, ("smoother", "jumpier")
    )


def _memory(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    lives = examples.trait("memory", variable)
    if not (found := examples.compare(lives, cluster, exceeds_by(1.5, 0.75))):
        return

    def spell(steps: float) -> str:
        if steps < 1:
            return f"under {rough_duration(1, examples.time_step)}"
        return "over " * bool(steps >= examples.n_steps // 3 - 1) + rough_duration(steps, examples.time_step)

    unit = rough_unit(max(found.own, 1), examples.time_step)
    scale = "" if unit == "step" else f", {'within' if found.side == 'low' else 'over'} {unit}s"
    if found.own < 1:
        scale = ""
    pace, tag = {
        "high": ("slowly", "slow-changing"),
        "low": ("quickly", "quick-changing"),
        "between": ("at a middling pace", "medium-paced"),
    }[found.side]
    predicate = (
        f"changes {pace}{scale}: an unusually high or low spell fades by half in {spell(found.own)}, "
        f"{examples.against(found, spell)}"
    )
    yield examples.finding(
        "memory", "dynamics", variable, predicate, tag, found, 0.9, ("changes faster", "changes more slowly")
    )


def _comovement(examples: Examples, cluster: int, variable: int) -> Iterator[Finding]:
    """Whether the members correlate more with each other than with those of any other cluster."""
    if examples.least_gap:
        return  # among series that wander, some move together by chance, and those are clustered together
    own, nearest = (examples.trait(name, variable)[cluster] for name in ("with_own", "with_nearest"))
    inside, outside = float(median(own)), float(median(nearest))
    if (
        not inside - max(outside, 0) >= max(0.08, 0.2 * inside)
        or (strength := cliffs_delta(own, nearest)) <= 0
    ):
        return
    where = (
        ""
        if len(examples.names) == 1 and examples.transform == "none"
        else f" in {examples.subjects[variable]}"
    )
    sentence = (
        f"Members rise and fall together{where}{_cycles_removed(examples)}: "
        f"their correlation is {correlation(inside)} with each other, "
        f"and {correlation(outside)} with the nearest other cluster."
    )
    visibility = 0.75 if inside - outside >= 0.25 else 0.6
    yield Finding(
        "comovement",
        "comovement",
        (variable,),
        sentence,
        Tag("moving as one"),
        strength,
        visibility,
    )


def _cycles_removed(examples: Examples) -> str:
    """A clause on which cycles were taken out before correlating. Those of a short record were not."""
    days = examples.n_steps * (step_length(examples.time_step) or 0) / DAY
    held = [name for name in ("day", "week", "year") if name in examples.arrays]
    kept = [name for name in held if days < FEWEST_REPEATS * {"day": 1, "week": 7, "year": 0}[name]]
    if held and not kept:
        return ", beyond what the calendar explains"
    return ", beyond their daily cycle" * ("day" in held and "day" not in kept)


def _correlations(examples: Examples, cluster: int) -> Iterator[Finding]:
    """How each two variables of a member correlate, and how their changes do."""
    kinds = {
        "link": ("dynamics", "are high together", "go opposite ways", "their correlation"),
        "change_link": (
            "changes",
            "rise and fall together",
            "change in opposite ways",
            "the correlation of their changes",
        ),
    }
    for pair in combinations(range(len(examples.names)), 2):
        for kind, (view, alike, opposed, measure) in kinds.items():
            correlations = examples.arrays[kind][:, :, pair[0], pair[1]]
            found = examples.compare(correlations, cluster, differs_by(_LINKED), ("high", "low"))
            if not found:
                continue
            verdict, visibility = (alike if found.own > 0 else opposed), 0.85
            if abs(found.own) < _LINKED:
                verdict, visibility = "are hardly linked", 0.6
            elif (found.own > 0) != (found.side == "high"):
                verdict, visibility = "are more loosely linked", 0.6
            both = " and ".join(examples.subjects[variable] for variable in pair)
            both = both if examples.transform == "none" else capitalised(both)
            against = examples.against(found, correlation)
            sentence = f"{both} {verdict}: {measure} is {correlation(found.own)}, {against}."
            subject = " and ".join(examples.names[variable] for variable in pair)
            closer = "more" if (found.own > 0) == (found.side == "high") else "less"
            yield Finding(
                "link",
                view,
                pair,
                sentence,
                Tag(verdict.removeprefix("are "), subject),
                found.strength,
                visibility,
                others=frozenset(found.others.tolist()),
                comparative=Tag(f"{closer} closely linked", subject)
                if found.own * found.theirs[0] > 0
                else None,
            )
