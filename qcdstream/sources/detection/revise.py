"""Revising a description by what reading has shown, and telling which tables must then be read again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from qcdstream.errors import Ambiguity, InputError
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.numbers import AmbiguousCells, NumberConventions, NumberEvidence
from qcdstream.sources.columns.states import unknown_words
from qcdstream.sources.description.evidence import Evidence
from qcdstream.sources.description.model import Description
from qcdstream.sources.detection.columns import name_columns
from qcdstream.sources.timestamps.conventions import Revision


@dataclass(frozen=True)
class Revised:
    description: Description
    again: dict[int, Description] = field(default_factory=dict)  # a part, and how it should have been read
    evidence: Evidence | None = None  # of them all, once none is to be read again

    def of(self, part: int) -> Description:
        return self.again.get(part, self.description)


def revise(description: Description, parts: Sequence[Evidence]) -> Revised:
    """`parts` are those of a source, in order. They were read apart, and must give what one pass would have given.

    If times prove to be written in another way, none of them stands.
    """
    whole, again = description, {}
    for at, part in enumerate(parts):
        if not agrees(part, whole):
            again[at] = replace(
                whole, repeated=whole.repeated & (part.times.repeated if part.times else set())
            )
        whole = extended(whole, part)
    if again:
        return Revised(description, again)
    total = Evidence(description)
    try:
        for part in parts:
            total.add(part)
    except Revision as revision:
        total.other_times = revision.conventions
    if total.other_times:
        return Revised(replace(description, times=total.other_times))
    if total.failure:
        raise total.failure
    numbers = settled_numbers(whole.numbers, total.numbers)
    if not _has_marks(total.numbers, numbers):
        return revise(replace(description, numbers=replace(description.numbers, marks=numbers.marks)), parts)
    for doubt in total.doubts.values():
        warn(doubt)
    # What follows may be sent to a client, so it must not grow with the tables.
    total.headers.clear()
    if total.times:
        total.times.repeated.clear()
    night = max(whole.repeated, default=("",))[0][:10]  # only the last can bear on an append
    repeated = frozenset(reading for reading in whole.repeated if reading[0].startswith(night))
    return Revised(replace(whole, numbers=numbers, repeated=repeated), {}, total)


def extended(description: Description, part: Evidence) -> Description:
    """For the tables that follow `part`: with the columns, units and repeated times that it brought."""
    columns = description.columns.copy()
    for names, header in part.headers.items():
        name_columns(columns, names, header.table, header.only_id)
    columns.labels |= part.named | columns.labels
    columns.numeric |= part.numeric | columns.numeric
    numbers = replace(description.numbers, units=description.numbers.units.followed_by(part.numbers.units))
    repeated = description.repeated
    if part.times and part.times.repeated:
        repeated |= part.times.repeated
    return replace(description, columns=columns, numbers=numbers, repeated=repeated)


def agrees(part: Evidence, description: Description) -> bool:
    """Whether reading it by `description` would have given the same."""
    columns, repeated = description.columns.copy(), part.times.repeated if part.times else set()
    # An empty column of a wide table was read as a silent sensor. That of a long one was left out.
    unlike_empty = not description.layout.wide
    return (
        all(
            name_columns(columns, names, it.table, it.only_id) == it.keys
            for names, it in part.headers.items()
        )
        and all(columns.numeric.get(name, numeric) == numeric for name, numeric in part.numeric.items())
        and all(columns.numeric.get(name) != unlike_empty for name in part.empty)
        and part.numbers.units.agrees_with(description.numbers.units)
        and _has_marks(part.numbers, description.numbers)
        and repeated & description.repeated == repeated & part.repeated_before
    )


def _has_marks(evidence: NumberEvidence, numbers: NumberConventions) -> bool:
    return all(
        cells.is_mixed or numbers.marks.get(cells.delimiter, cells.mark) == cells.mark
        for cells in evidence.ambiguous
    )


def decimal_marks(proven: Sequence[tuple[str, str]]) -> dict[str, str]:
    """For each delimiter whose tables show only one."""
    return {
        delimiter: mark
        for delimiter, mark in proven
        if not {(delimiter, "."), (delimiter, ",")} <= set(proven)
    }


def settled_numbers(numbers: NumberConventions, evidence: NumberEvidence) -> NumberConventions:
    """With the decimal marks that the cells prove. Raises if they hold words, or leave a mark in real doubt."""
    if evidence.words:
        raise unknown_words(evidence.words)
    shown = evidence.shown | dict.fromkeys(numbers.proven_marks, "what is stored")
    marks = decimal_marks(list(shown))
    for delimiter, mark in numbers.assumed_marks:
        if (proven := marks.get(delimiter, mark)) != mark:
            raise InputError(
                f"{shown[delimiter, proven]} has the decimal mark {proven!r}, but stored cells such "
                f"as 1{mark}236 were read with {mark!r}. Ingest afresh with decimal={proven!r}."
            )
    doubts = [
        (*pair, True, "Stored cells could mark decimals or thousands") for pair in numbers.assumed_marks
    ]
    doubts += [
        (cells.delimiter, cells.mark, _is_usual(cells), example)
        for cells, example in evidence.ambiguous.items()
        # A sheet with some numbers typed as text shows both marks, which is no contradiction.
        if not (cells.is_mixed and _is_usual(cells))
    ]
    for delimiter, _, is_usual, example in doubts:
        if delimiter not in marks and (delimiter, ".") in shown:
            raise InputError(
                f"{example}: {shown[delimiter, '.']} has decimal points and {shown[delimiter, ',']} "
                "decimal commas. Save the tables with one decimal mark, or read them apart."
            )
        if delimiter not in marks and not is_usual:
            raise Ambiguity(f"{example}. Give the decimal mark as decimal='.' or decimal=','.", decimal=",")
    assumed = tuple(dict.fromkeys(doubt[:2] for doubt in doubts))
    return replace(numbers, marks=marks, proven_marks=tuple(shown), assumed_marks=assumed)


def _is_usual(cells: AmbiguousCells) -> bool:
    """Whether their sign may be taken for the decimal mark without asking.

    A fixed number of decimals gives every value the sign, where grouping spares those under 1000.
    """
    has_semicolons = cells.delimiter == ";"
    if cells.signs == ".":
        return cells.are_all or not has_semicolons
    return cells.signs == "," and cells.are_all and has_semicolons
