"""What tables declare of their readings' units, in a row below the header or in a column."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import as_labels, factorize
from qcdstream.sources.columns.names import GAP_WORDS, identity, names_value, plain
from qcdstream.sources.columns.units import Declaration, measure
from qcdstream.sources.description.roles import NamedVariable, Roles, units_of
from qcdstream.sources.formats.base import Table

_UNIT_COLUMN = re.compile(r"(?:(.+)[ .])?(?:units?(?: of measure(?:ment)?| name)?|uom)")


class TableUnits:
    """Of one table."""

    def __init__(self, table: Table, roles: Roles, options: InputOptions, *, is_wide: bool) -> None:
        self._table, self._roles, self._options, self._is_wide = table, roles, options, is_wide
        self.columns = _unit_columns(table, roles)  # each with the column of values that it describes

    def in_headers(self) -> Iterator[Declaration]:
        values = set() if self._roles.variable else set(self._roles.values)
        for where, units in units_of(self._table).items():
            for column in filter(values.__contains__, units):
                yield self._declaration(self._roles.chosen.get(column, column), units[column], where)

    def in_rows(self, rows: pa.Table) -> Iterator[Declaration]:
        for column, described in self.columns.items():
            codes, units = _labels(rows[column])
            owners, names = np.zeros(len(rows), np.int64), [self._roles.chosen.get(described, described)]
            if self._roles.variable:
                owners, names = _labels(rows[self._roles.variable[0]])
                names = list(map(self._asked_for, names))
            for pair in pa.array(owners * len(units) + codes).unique().to_pylist():
                name, unit = names[pair // len(units)], units[pair % len(units)]
                # Beside ids alone, a 'unit' may as well be a machine.
                is_unit = self._roles.variable or measure(unit).is_known
                if name and is_unit and unit.casefold() not in GAP_WORDS:
                    yield self._declaration(name, unit, self._table.name)

    def _asked_for(self, name: str) -> str:
        """What a variable in a cell is called. Empty if it is not read."""
        variable = NamedVariable.of(name, self._options)
        return variable.name if variable.is_wanted else ""

    def _declaration(self, name: str, unit: str, where: str) -> Declaration:
        named = self._table.origin.fields.get("variable", "")
        if self._is_wide:
            return Declaration(f"{named}\0{name}", name, unit, where)
        name = name if self._roles.variable else named or name
        return Declaration(identity(name) if len(name) > 2 else name, name, unit, where)


def _unit_columns(table: Table, roles: Roles) -> dict[str, str]:
    named = {
        name: found[1]
        for name in table.columns
        if re.search("(?i)unit|uom", name)
        and name not in roles.keys
        and (found := _UNIT_COLUMN.fullmatch(plain(name)))
    }
    values = {plain(name): name for name in roles.values if name not in named} if named else {}
    only = list(values.values()) if len(values) == 1 else list(filter(names_value, values.values()))
    return {
        name: values[owner] if owner in values else only[0]
        for name, owner in named.items()
        if owner in values or (len(only) == 1 and (owner is None or roles.variable))
    }


def _labels(column: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    codes, distinct = factorize(column)
    return codes.astype(np.int64), [label or "" for label in as_labels(distinct).to_pylist()]
