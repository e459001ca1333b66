"""What the pass over the tables settles: which columns are variables, and their units."""

from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import as_text
from qcdstream.sources.columns.names import listing, match, not_found
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.columns.units import Declaration, DeclaredUnits, unit_in_name
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.tables.scan import Scan


def given_variables(scan: Scan) -> dict[str, str]:
    """The name of each variable that the option asks for, by its key."""
    names, layout, wanted = (
        scan.found.variables,
        scan.description.layout,
        scan.tables.options.variables or [],
    )
    by_cell = layout.variable or scan.description.names_variable
    keys = {names.label(key) if by_cell else key: key for key in scan.inventory.stocks}
    # In a wide table they may have chosen columns, and so series.
    by_column = layout.wide and not layout.variable_name and not by_cell
    chosen = match(wanted, list(names.offered if by_column else keys))
    if absent := [name for name, entry in chosen.items() if entry is None]:
        raise not_found(absent[0], list(names.offered), "variables", scan.tables.name)
    if by_column:
        return keys
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"A variable is given twice among {listing(chosen)}. Give each once.")
    return {keys[str(entry)]: name for name, entry in chosen.items()}


def found_variables(scan: Scan) -> dict[str, str]:
    found = [key for key, stock in scan.inventory.stocks.items() if stock.filled]
    if not found:
        with holding_warnings():  # they have been given
            sample = detect(scan.tables)[1]
        worded = [name for name in scan.found.variables.unused if name in sample.table.columns]
        cells = [(name, max(as_text(sample.rows[name][:20]).to_pylist())) for name in worded[-1:]]
        example = "".join(f" {name!r} holds words such as {cell[:40]!r}." for name, cell in cells)
        raise InputError(
            f"Found no readings in {scan.tables.name}, read as {scan.description.layout}. Its columns are "
            f"{listing(sample.table.columns)}.{example} Give series, time and variables, or delimiter and header_row."
        )
    # A number that never changes within a series, such as its latitude, describes the series.
    varying = [key for key in found if not scan.found.coordinates.is_constant(key)]
    return {key: scan.found.variables.label(key) for key in varying or found}


def variable_units(scan: Scan, variables: dict[str, str]) -> dict[str, str]:
    """By the variable's name, from all that tells of them: headers, columns of units, cells and former names."""
    found, names, units = scan.found, scan.found.variables, DeclaredUnits()

    def see(key: str | None, unit: str, where: str) -> None:
        if unit and key in variables:
            units.see(Declaration(variables[key], variables[key], unit, where))

    for declared in found.declared.settled():
        key = names.known_key(declared.variable) or declared.key
        if scan.description.layout.wide:
            named = declared.key.partition("\0")[0]
            key = (names.of_cell(named) or "") if named else next(iter(variables))
        see(key, declared.unit, declared.where)
    for key in variables:
        see(key, found.evidence.units.unit_of(key), "the cells")
    keys = {name: key for key, name in variables.items()}
    for old in sorted(found.renames_used):
        see(keys.get(scan.tables.options.rename[old]), unit_in_name(old), f"the name {old!r}")
    return {declared.variable: declared.unit for declared in units.settled()}
