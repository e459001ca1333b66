"""Telling which columns are variables and which are coordinates, and what units the variables have."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing, lookup, match, names_degrees, names_position, not_found
from qcdstream.sources.columns.units import Declaration, DeclaredUnits, unit_in_name
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.roles import NamedVariable
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.series.labelled import coordinate_name

FEW_METRES = 0.01  # degrees
_ALTITUDE_NOISE = 50  # metres


@dataclass(frozen=True)
class ColumnFacts:
    """What some rows show of their columns, by their keys."""

    numeric: Mapping[str, bool]  # those that were read as numbers, in order, and whether any cell had one
    constant: Sequence[str]  # within each series
    offered: Sequence[str]  # the names that the option variables could give
    has_one_time: bool = False  # no series has two readings


def with_variables(description: Description, facts: ColumnFacts, tables: TableSource) -> Description:
    choose = _given_variables if tables.options.variables else _found_variables
    variables = choose(description, facts, tables)
    coordinates = tuple(key for key in facts.constant if key not in variables)
    return replace(description, variables=variables, coordinates=coordinates)


def _given_variables(description: Description, facts: ColumnFacts, tables: TableSource) -> dict[str, str]:
    layout = description.layout
    by_cell = layout.variable or description.names_variable
    keys = {description.columns.label(key) if by_cell else key: key for key in facts.numeric}
    # In a wide table they may have chosen columns, and so series.
    by_column = layout.wide and not layout.variable_name and not by_cell
    chosen = match(tables.options.variables or [], facts.offered if by_column else list(keys))
    if prior := tables.prior:  # a batch may lack some of what the store has
        known = [*prior.variables, *(prior.description.header if prior.description else ())]
        chosen = {name: entry for name, entry in chosen.items() if entry or not lookup(name, known)} or chosen
    if absent := [name for name, entry in chosen.items() if entry is None]:
        raise not_found(absent[0], facts.offered, "variables", tables.name)
    if by_column:
        return keys
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"A variable is given twice among {listing(chosen)}. Give each once.")
    return {keys[str(entry)]: name for name, entry in chosen.items()}


def _found_variables(description: Description, facts: ColumnFacts, tables: TableSource) -> dict[str, str]:
    """A number that never changes within a series, such as its latitude, describes the series."""
    prior, label = tables.prior, description.columns.label
    stored = {
        key for key in facts.numeric if prior and (prior.has_variable(key) or prior.has_variable(label(key)))
    }
    # Under hold, a gap in a stored variable is news too.
    found = [
        key for key, filled in facts.numeric.items() if filled or (tables.options.hold and key in stored)
    ]
    others = {key for key in found if not names_position(label(key))}
    varying = {key for key in found if key not in facts.constant or key in stored}
    if prior and facts.has_one_time:  # then nothing can change
        varying |= {key for key in others if not lookup(coordinate_name(label(key)), prior.coordinates)}
    # A batch may have only gaps beside its coordinates, which that does not make variables.
    return {key: label(key) for key in facts.numeric if key in (varying or stored or others or found)}


def possible_positions(description: Description, tables: TableSource) -> list[str]:
    """The keys of the variables that are coordinates after all, if they prove to move too little to be readings."""
    variables, prior = description.variables, tables.prior
    if tables.options.variables or all(map(names_position, variables.values())):
        return []
    return [
        key
        for key, name in variables.items()
        if names_position(name) and not (prior and prior.has_variable(name))
    ]


def is_fixed(name: str, lowest: np.ndarray, highest: np.ndarray) -> bool:
    """Whether a position describes its series: most never move, or all stay put but for the noise of a receiver."""
    drift = (highest - lowest)[~np.isnan(lowest)]
    if not names_position(name) or not len(drift):
        return False
    apart = np.nanmax(highest) - np.nanmin(lowest)
    is_noise = drift.max() < FEW_METRES and (drift.max() < apart / 20 or drift.max() < FEW_METRES / 50)
    if not names_degrees(name):  # an elevation or a height may be that of water, which is a reading
        is_noise = "alt" in name.lower() and drift.max() < min(_ALTITUDE_NOISE, apart / 20)
    return bool((drift > 0).mean() <= 0.5 or is_noise)


def variable_units(
    description: Description, declared: DeclaredUnits, renamed: Collection[str], options: InputOptions
) -> dict[str, str]:
    """By the variable's name, from all that tells of them: headers, columns of units, cells and former names."""
    variables, units = description.variables, DeclaredUnits()

    def see(key: str, unit: str, where: str) -> None:
        if unit and key in variables:
            units.see(Declaration(variables[key], variables[key], unit, where))

    for own in declared.settled():
        key = description.columns.keys.get(own.variable) or own.key
        if description.layout.wide:
            named = own.key.partition("\0")[0]
            key = NamedVariable.of(named, options).key if named else next(iter(variables))
        see(key, own.unit, own.where)
    for key in variables:
        see(key, description.numbers.units.unit_of(key), "the cells")
    keys = {name: key for key, name in variables.items()}
    for old in sorted(renamed):
        see(keys.get(options.rename[old], ""), unit_in_name(old), f"the name {old!r}")
    return {own.variable: own.unit for own in units.settled()}
