"""Findings about how much a cluster's members read, how smoothly, and what they move with."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from qcdstream.analysis.portraits import Portraits, Remark
from qcdstream.analysis.separation import differs_by, dominance, exceeds_by, median
from qcdstream.analysis.wording import (
    capitalised,
    correlation,
    multiple,
    number,
    percent,
    rough_duration,
    telling_apart,
)

_CLEAR_RATIO = 1.75
_LINKED = 0.15  # the least correlation, or difference between two, that is worth telling


def about_amounts(portraits: Portraits, cluster: int) -> Iterator[Remark]:
    for variable in range(len(portraits.names)):
        for find in (_level, _swing, _time_off, _time_at_ends, _spikes, _jitter, _memory, _company):
            yield from find(portraits, cluster, variable)
    yield from _links(portraits, cluster)


def _level(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    means, deviations = (portraits.trait(name, variable) for name in ("mean", "deviation"))
    is_amount, usual = portraits.is_amount(variable), portraits.usual(means)
    least = 0.5 * portraits.usual(deviations)

    def is_visible(higher: float, lower: float) -> bool:
        return higher - lower >= least or (is_amount and higher >= 1.5 * lower)

    if not (found := portraits.standing(means, cluster, is_visible)):
        return
    spell = telling_apart(found.own, found.theirs)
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
        tag = f"{tag} level" if len(portraits.names) == 1 else f"reads {tag}"
    average = portraits.with_unit(spell(found.own), variable)
    predicate = f"{verdict}: it averages {average}, {portraits.against(found, spell)}"
    yield _remark(portraits, "level", "level", variable, predicate, tag, found.strength)


def _swing(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    low, high = portraits.quantile(0.05, variable), portraits.quantile(0.95, variable)
    if not (found := portraits.standing(high - low, cluster, exceeds_by(1.4))) or not found.own:
        return
    size = {"high": "wide", "low": "narrow", "between": "middling"}[found.side]
    span = portraits.with_unit(number(found.own), variable)
    predicate = (
        f"has a {size} range: nine readings in ten lie within a span of {span}, "
        f"{portraits.against(found, number)}"
    )
    tag = "mid-range" if found.side == "between" else f"{size}-ranging"
    yield _remark(portraits, "range", "level", variable, predicate, tag, found.strength, 0.75)


def _time_off(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    found = portraits.standing(portraits.trait("zero", variable), cluster, differs_by(0.04))
    if not found:
        return
    is_reading = portraits.transform in ("none", "counter-difference") and portraits.is_amount(variable)
    state, short = ("off (at 0)", "off") if is_reading else ("at 0", "at 0")
    share, against = percent(found.own), portraits.against(found, percent)
    if found.side == "low" and found.own < 0.02:
        predicate, tag, appeal = f"is seldom {state}: {share} of the time, {against}", f"seldom {short}", 0.7
    else:
        only = "only " * (found.side == "low")
        predicate, tag = f"is {state} {only}{share} of the time, {against}", f"{short} {share} of the time"
        appeal = 1.4 if found.own > 0.5 else 1.2 if found.side == "high" else 0.9
    yield _remark(portraits, "off", "shape", variable, predicate, tag, found.strength, appeal)


def _time_at_ends(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    for trait, end, extreme in (("floor", "bottom", "lowest"), ("ceiling", "top", "highest")):
        shares = portraits.trait(trait, variable)
        found = portraits.standing(shares, cluster, differs_by(0.12), ("high",))
        if not found or found.own < 0.25:
            continue
        if trait == "floor" and median(portraits.trait("zero", variable)[cluster]) > 0.6 * found.own:
            continue  # it is off
        predicate = (
            f"stays in the {end} tenth of its range {percent(found.own)} of the time, "
            f"{portraits.against(found, percent)}"
        )
        tag = f"{'mostly' if found.own > 0.5 else 'often'} near its {extreme}"
        yield _remark(portraits, trait, "shape", variable, predicate, tag, found.strength, 0.85)


def _spikes(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    means, is_amount = portraits.trait("mean", variable), portraits.is_amount(variable)
    deviations = portraits.trait("deviation", variable)
    deviations = np.where(deviations > 0, deviations, np.nan)
    top = portraits.quantile(0.99, variable)
    if is_amount:
        ratios = top / np.where((means > 0) & (top >= means), means, np.nan)
        found = portraits.standing(ratios, cluster, exceeds_by(1.4), ("high", "low"))
        if found and (found.own >= 3.5 if found.side == "high" else found.theirs.max() >= 3.5):
            verdict, tag, appeal = "has tall peaks", "spiky", 0.95
            if found.side == "low":
                verdict, tag, appeal = ("has lower peaks", "steady" if found.own < 2 else "less spiky", 0.8)
            predicate = (
                f"{verdict}: its top 1% of readings reach {number(found.own)} times its average, "
                f"{portraits.against(found, number)}"
            )
            yield _remark(portraits, "spikes", "shape", variable, predicate, tag, found.strength, appeal)
            return
    bottom = portraits.quantile(0.01, variable)
    for reach, what, end, way, tag in (
        (top - means, "tall peaks", "top", "above", "spiky"),
        (means - bottom, "deep dips", "bottom", "below", "with deep dips"),
    ):
        found = portraits.standing(reach / deviations, cluster, differs_by(0.4), ("high",))
        if found and found.own >= 2.6:  # a normal distribution gives 2.3
            predicate = (
                f"has {what}: its {end} 1% of readings lie at least {number(found.own)} standard deviations {way} "
                f"its average, {portraits.against(found, number)}"
            )
            yield _remark(portraits, "spikes", "shape", variable, predicate, tag, found.strength, 0.8)


def _jitter(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    found = portraits.standing(portraits.trait("step", variable), cluster, exceeds_by(1.25, 0.02))
    if not found:
        return
    verdict, tag = {
        "high": ("is jumpier", "jumpy"),
        "low": ("is smoother", "smooth"),
        "between": ("is of middling smoothness", "fairly smooth"),
    }[found.side]
    if found.side != "high" and found.own > 0.6:  # white noise gives 1.4
        verdict, tag = ("is less jumpy", "less jumpy") if found.side == "low" else (verdict, "fairly jumpy")
    predicate = (
        f"{verdict}: from one reading to the next it moves by {percent(found.own)} of its average deviation, "
        f"{portraits.against(found, percent)}"
    )
    appeal = 0.7 if found.side == "between" else 0.85
    yield _remark(portraits, "jitter", "roughness", variable, predicate, tag, found.strength, appeal)


def _memory(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    lives = portraits.trait("memory", variable)
    if not (found := portraits.standing(lives, cluster, exceeds_by(1.5, 0.75))):
        return

    def spell(steps: float) -> str:
        if steps < 1:
            return f"under {rough_duration(1, portraits.time_step)}"
        return "over " * bool(steps >= portraits.n_steps // 3 - 1) + rough_duration(
            steps, portraits.time_step
        )

    unit = rough_duration(max(found.own, 1), portraits.time_step).split()[1].removesuffix("s")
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
        f"{portraits.against(found, spell)}"
    )
    yield _remark(portraits, "memory", "dynamics", variable, predicate, tag, found.strength, 0.9)


def _company(portraits: Portraits, cluster: int, variable: int) -> Iterator[Remark]:
    if portraits.least_gap:
        return  # among series that wander, some move together by chance, and those are clustered together
    own, nearest = (portraits.trait(name, variable)[cluster] for name in ("with_own", "with_nearest"))
    inside, outside = float(median(own)), float(median(nearest))
    if not inside - max(outside, 0) >= max(0.08, 0.2 * inside) or (strength := dominance(own, nearest)) <= 0:
        return
    where = (
        ""
        if len(portraits.names) == 1 and portraits.transform == "none"
        else f" in {portraits.subjects[variable]}"
    )
    beyond = ", beyond what the calendar explains" * bool({"day", "week", "year"} & portraits.arrays.keys())
    sentence = (
        f"Members rise and fall together{where}{beyond}: their correlation is {correlation(inside)} with each other, "
        f"and {correlation(outside)} with the nearest other cluster."
    )
    appeal = 0.75 if inside - outside >= 0.25 else 0.6
    yield Remark(
        "company",
        "comovement",
        (variable,),
        sentence,
        "moving as one",
        strength,
        appeal,
    )


def _links(portraits: Portraits, cluster: int) -> Iterator[Remark]:
    kinds = {
        "link": ("dynamics", "are high together", "go opposite ways", "their correlation"),
        "change_link": (
            "changes",
            "rise and fall together",
            "change in opposite ways",
            "the correlation of their changes",
        ),
    }
    for pair in combinations(range(len(portraits.names)), 2):
        for kind, (view, alike, opposed, measure) in kinds.items():
            correlations = portraits.arrays[kind][:, :, pair[0], pair[1]]
            found = portraits.standing(correlations, cluster, differs_by(_LINKED), ("high", "low"))
            if not found:
                continue
            verdict, appeal = (alike if found.own > 0 else opposed), 0.85
            if abs(found.own) < _LINKED:
                verdict, appeal = "are hardly linked", 0.6
            elif (found.own > 0) != (found.side == "high"):
                verdict, appeal = "are more loosely linked", 0.6
            both = " and ".join(portraits.subjects[variable] for variable in pair)
            both = both if portraits.transform == "none" else capitalised(both)
            against = portraits.against(found, correlation)
            sentence = f"{both} {verdict}: {measure} is {correlation(found.own)}, {against}."
            tag = f"{' and '.join(portraits.names[variable] for variable in pair)} {verdict.removeprefix('are ')}"
            yield Remark("link", view, pair, sentence, tag, found.strength, appeal)


def _remark(
    portraits: Portraits,
    topic: str,
    view: str,
    variable: int,
    predicate: str,
    tag: str,
    strength: float,
    appeal: float = 1.0,
) -> Remark:
    sentence = portraits.sentence(variable, predicate)
    return Remark(topic, view, (variable,), sentence, portraits.tag(variable, tag), strength, appeal)
