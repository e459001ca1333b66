"""A survey in the user's terms: the source's form, each column's role and why, ranges, and further doubts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.inspection.survey import N_BINS, Doubt, Survey
from qcdstream.schema import known_units
from qcdstream.settings.fit import FitOptions
from qcdstream.sources.columns.cells import as_text
from qcdstream.sources.columns.flags import is_surely_flag
from qcdstream.sources.columns.names import (
    general_name,
    identity,
    listing,
    names_id,
    names_position,
    names_time,
    restates_time,
    time_part,
)
from qcdstream.sources.columns.units import unit_in_name
from qcdstream.sources.description.expected import kind_of_times
from qcdstream.sources.description.roles import Roles, find_roles
from qcdstream.sources.files.file import File
from qcdstream.sources.series.labelled import SPACING, ZONE
from qcdstream.timestep import spell

_HOLDS = {
    "instant": "holds dates with times",
    "date": "holds dates",
    "clock": "holds times of day",
    "number": "holds numbers",
    "quantity": "holds numbers with a unit",
    "text": "holds words",
    "empty": "is empty in the first rows",
}
_MARKS = {".": "decimal points", ",": "decimal commas"}
_DELIMITERS = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons"}


def form_of(found: Survey) -> dict[str, str]:
    """Each part of the description, in words."""
    description, array, n_items = found.description, found.array, len(found.source.items)
    is_whole = found.values.is_whole if found.values else found.is_whole
    noun = "files" if isinstance(found.source.items[0][1], File) else "parts"
    which = (
        f"{found.n_sampled:,} of {n_items:,} {noun}"
        if found.n_sampled < n_items
        else f"all {n_items:,} {noun}"
    )
    form = {"Read": ("all of it" if is_whole else "a sample") + f", from {which}" * (n_items > 1)}
    if found.table and (dialect := found.table.dialect):
        header = f"header on line {dialect.header_row}" if dialect.header_row else "no header"
        delimiter = _DELIMITERS.get(dialect.delimiter, repr(dialect.delimiter))
        form["Format"] = f"text in {dialect.encoding}, split at {delimiter}, {header}"
    elif found.table and found.table.saved_as:
        form["Format"] = found.table.saved_as
    form["Layout"] = (
        "; ".join(filter(None, map(str, (description.shape, description.layout))))
        if description
        else found.axes
    )
    if description:
        form["Numbers"] = " and ".join(_MARKS[mark] for mark in description.numbers.marks_used)
    if (found.table and found.table.is_text) or found.options.missing_values:
        form["Gaps"] = ", ".join(["empty cells", "NA and the like", *found.options.missing_values])
    if array is not None:
        form["Times"] = _times(found, array)
        count = f"{array.sizes['series']:,}" if found.is_whole else f"at least {array.sizes['series']:,}"
        form["Series"] = f"{count}: {listing(array['series'].values[:4]) + ', …' * (len(array) > 4)}"
        form["Coordinates"] = ", ".join(str(name) for name in array.coords if name not in array.dims)
    return {name: text for name, text in form.items() if text}


def _times(found: Survey, array: xr.DataArray) -> str:
    kind, labels = kind_of_times(array), array["time"].values
    if kind == "rows":
        return f"none; the rows are {len(labels):,} steps"
    times, zone = found.description and found.description.times, array["time"].attrs.get(ZONE)
    pace = "step" if array["time"].attrs[SPACING] == "regular" else "mostly"
    notes = [
        f"{spell(labels[0])} to {spell(labels[-1])}",
        f"{pace} {array.attrs['time_step']}",
        *([times.order_in_words, times.scale if times.gives_dates else ""] if times else []),
        "plain numbers" if kind == "numbers" else "no zone" if zone is None else "",
        ""
        if zone is None
        else "local dates"
        if found.is_daily
        else "in UTC" + f", from {zone}" * (zone != "UTC"),
    ]
    return ", ".join(filter(None, notes))


def columns_of(found: Survey) -> pd.DataFrame:
    """The role of each column of the first table, and why it has it."""
    rows = []
    if found.table and found.sample and found.description:
        sample, description = found.sample, found.description
        try:
            roles = find_roles(sample.table, description.layout, found.options)
        except InputError:
            roles = None
        for name in found.table.columns if roles else ():
            assert roles is not None
            if name not in sample.table.columns:
                rows.append((name, "readings", f"the table has {description.shape}", ""))
                continue
            cells = as_text(sample.rows[name][:200])
            example = next(filter(None, cells.to_pylist()), "")
            rows.append((name.partition("\0")[0], *_role(name, roles, found), example[:30]))
    elif found.table:
        rows = [(name.partition("\0")[0], "not settled", "", "") for name in found.table.columns]
    return pd.DataFrame(rows, columns=["column", "role", "why", "example"]).set_index("column")


def _role(name: str, roles: Roles, found: Survey) -> tuple[str, str]:
    assert found.sample is not None
    assert found.description is not None
    declared = found.sample.table.roles
    options, holds, layout = found.options, _HOLDS[found.sample.kind(name)], found.description.layout
    assumed = {option for doubt in found.doubts for option in doubt.assumed}

    def because(option: str, reason: str) -> str:
        if getattr(options, option):
            return f"{'assumed' if option in assumed else 'given'} as {option}"
        return "its format says so" if option in declared else reason

    if name in roles.series:
        return "id", because(
            "series", "named as an id" if names_id(name) else f"{holds}, and no column is named as an id"
        )
    if name in roles.time:
        part = time_part(name) if found.sample.kind(name) in ("number", "text") else None
        return "time", because(
            "time", f"named as the {part}" if part else holds + ", named as a time" * names_time(name)
        )
    if name in roles.variable:
        return "variable names", because("variable_column", "named so, beside a column of values")
    if name in roles.zone:
        return "zone", "holds zones or offsets from UTC"
    key = found.description.columns.keys.get(name)
    is_coordinate = key in found.description.coordinates
    if name in roles.flags and not (is_coordinate and not is_surely_flag(name)):
        return "flag", "named as a flag; " + (
            "bad_flags apply" if options.bad_flags else "bad_flags would blank readings"
        )
    if name in layout.value:
        return "values", because("value_column", holds)
    is_read = name in roles.values and found.sample.kind(name) in ("number", "quantity", "empty")
    if layout.wide and is_read:
        return "series", because(
            "variables" if name in roles.chosen else "layout", f"{holds}, and no column has ids"
        )
    spellings = {
        identity(spelling) for spelling in (name, roles.chosen.get(name, name), general_name(name, ""))
    }
    if name in roles.values and (spellings & set(map(identity, found.description.variables.values()))):
        return "variable", because("variables", "holds numbers that change within a series")
    if is_coordinate:
        return "coordinate", "a position that stays put" if names_position(
            name
        ) else "has one value for each series"
    if name in roles.passed_over:
        return "not used", "restates the time" if restates_time(
            name
        ) else "numbers the rows, or is another id"
    if is_read and found.sample.kind(name) != "empty":
        return "variable", holds
    return "not used", "not among variables" if options.variables else holds + " that change" * (
        holds == "holds words"
    )


def variables_of(found: Survey) -> pd.DataFrame:
    rows, values = [], found.values
    if found.array is not None and values:
        units, shares = known_units(found.array), values.counts.sum(axis=(0, 1)) / max(1, values.cells.sum())
        for at, name in enumerate(found.array["variable"].values):
            unit = units.get(name) or unit_in_name(name)
            n_series = int(values.counts[..., at].any(axis=1).sum())
            rows.append((name, unit, values.lowest[at], values.highest[at], 1 - shares[at], n_series))
    names = ["variable", "unit", "lowest", "highest", "missing", "series"]
    return pd.DataFrame(rows, columns=names).set_index("variable")


def coverage_of(found: Survey) -> pd.DataFrame:
    """The share of readings that are there, by series and by the start of each stretch of time."""
    if found.array is None or found.values is None:
        return pd.DataFrame()
    values, times = found.values, found.array["time"].values
    if len(times) > N_BINS:
        times = times[0] + np.arange(N_BINS) * ((times[-1] - times[0]) / N_BINS)
    with np.errstate(invalid="ignore"):
        shares = values.counts.mean(axis=2) / values.cells
    return pd.DataFrame(
        shares[:, : len(times)], pd.Index(values.ids, name="series"), pd.Index(times, name="time")
    )


def further_doubts(found: Survey) -> Iterator[Doubt]:
    """What reading takes in silence, and what will keep series out of a job."""
    numbers, values = found.description and found.description.numbers, found.values
    if numbers and (unproven := [pair for pair in numbers.assumed_marks if pair not in numbers.proven_marks]):
        yield Doubt(
            f"No cell shows whether {unproven[0][1]!r} marks decimals or thousands, and it was taken for decimals. "
            "Give decimal='.' or decimal=','."
        )
    if found.array is None or values is None:
        return
    if found.is_whole and len(found.array) < 3:
        yield Doubt(
            f"There {'is one series' if len(found.array) == 1 else 'are two series'}, too few to find groups. If "
            "there should be more, give the column of ids as series, or layout='wide' if each column is one."
        )
    if found.is_cut:
        return  # the series of such a sample are in pieces
    least = FitOptions.model_fields["min_coverage"].default
    shares = values.counts.sum(axis=1) / np.maximum(1, values.cells.sum(axis=1))[:, None]
    names, n_series = found.array["variable"].values, len(values.ids)
    for faults, fault, remedy in (
        (
            shares < least,
            f"under {least:.0%} of",
            "discover uses what they have. For cluster, give variables, start and end, or a lower min_coverage",
        ),
        (
            ~values.varies & (shares >= least),
            "one value throughout for",
            "If that marks a gap, give it in missing_values",
        ),
    ):
        if count := int(faults.any(axis=1).sum()):
            worst = names[
                np.argsort(-faults.sum(axis=0), kind="stable")[: np.count_nonzero(faults.any(axis=0))]
            ]
            example = values.ids[faults.any(axis=1).argmax()]
            yield Doubt(
                f"{count:,} of {n_series:,} series, such as {example!r}, have {fault} {listing(worst, most=3)}, "
                f"and a job may leave them out. {remedy}."
            )
