"""What the pass over the tables settles: which columns are variables and which coordinates, and their units."""

import re
from collections import defaultdict

import numpy as np
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.execution.runner import Handle
from qcdstream.sources.columns.cells import as_text
from qcdstream.sources.columns.names import (
    general_name,
    identity,
    listing,
    lookup,
    match,
    names_degrees,
    names_id,
    names_position,
    not_found,
)
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.columns.sentinels import blank, declared_numbers
from qcdstream.sources.columns.units import Declaration, DeclaredUnits, unit_in_name
from qcdstream.sources.description.model import Observed
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.series.labelled import coordinate_name
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.scan import Scan
from qcdstream.sources.timestamps.zones import RepeatedReading

_PLAIN_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})(\.\d+(e-\d+)?|,(?!\d{3}$)\d+)?")
_FEW_METRES = 0.01  # degrees
_ALTITUDE_NOISE = 50  # metres


def variables_and_coordinates(scan: Scan, segments: Handle) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The name of each variable by its key, and the values of each coordinate by its name."""
    found, numbers = scan.found, scan.description.numbers
    variables = _given_variables(scan) if scan.tables.options.variables else _found_variables(scan)
    moved = {} if scan.tables.options.variables else _positions_that_moved(scan, segments, variables)
    variables = {key: name for key, name in variables.items() if key not in moved}
    columns = found.coordinates.coordinates(len(found.ids), variables, numbers) | moved
    coordinates = {found.variables.label(key): values for key, values in columns.items()}
    taken = set(map(identity, (*coordinates, *variables.values())))
    facts = _title_facts(scan)
    return variables, coordinates | {name: facts[name] for name in facts if identity(name) not in taken}


def _title_facts(scan: Scan) -> dict[str, np.ndarray]:
    """Numbers where all are plain ones and none is a code; otherwise text, empty where absent."""
    facts, gaps = {}, declared_numbers(scan.description.numbers.missing_values)
    for name, values in scan.found.titles.constants(len(scan.found.ids)).items():
        texts = [value or "" for value in values]
        if names_id(name) or not all(map(_PLAIN_NUMBER.fullmatch, filter(None, texts))):
            facts[name] = np.array(texts, object)
            continue
        numbers = blank(np.array([text.replace(",", ".") or "nan" for text in texts], float), gaps)
        is_whole = all(text.lstrip("-").isdecimal() for text in texts) and np.isfinite(numbers).all()
        facts[name] = numbers.astype(np.int64) if is_whole else numbers
    return facts


def _positions_that_moved(scan: Scan, segments: Handle, variables: dict[str, str]) -> dict[str, np.ndarray]:
    """The latest values of those positions that changed, but too little to be readings."""
    stored = _stored_variables(scan)
    keys = [key for key, name in variables.items() if names_position(name) and identity(name) not in stored]
    if not keys or all(map(names_position, variables.values())):
        return {}
    extents = scan.pool.near_results.run(_extents, segments, keys, len(scan.found.ids))
    moved = {key: extents[key][2] for key in keys if is_fixed(variables[key], *extents[key][:2])}
    for key in moved:
        drift = np.nan_to_num(extents[key][1] - extents[key][0])
        if drift.max() > _FEW_METRES:
            warn(
                f"The {variables[key]!r} of {scan.found.ids.names()[drift.argmax()]!r} changes by {drift.max():.3g}. "
                "It was kept as a coordinate, with its latest value. If it is a reading, list it in variables."
            )
    return moved


def _extents(segments: Segments, keys: list[str], n_series: int) -> dict[str, np.ndarray]:
    """The lowest, highest and latest value of each series."""
    extents = {key: np.full((3, n_series), np.nan) for key in keys}
    for part in segments:
        for key in part.values.keys() & extents:
            (lowest, highest, latest), known = extents[key], ~np.isnan(part.values[key])
            series, values = part.series[known], part.values[key][known].astype(float)
            np.fmin.at(lowest, series, values)
            np.fmax.at(highest, series, values)
            latest[series] = values
    return extents


def is_fixed(name: str, lowest: np.ndarray, highest: np.ndarray) -> bool:
    """Whether a position describes its series: most never move, or all stay put but for the noise of a receiver."""
    drift = (highest - lowest)[~np.isnan(lowest)]
    if not names_position(name) or not len(drift):
        return False
    apart = np.nanmax(highest) - np.nanmin(lowest)
    is_noise = drift.max() < _FEW_METRES and (drift.max() < apart / 20 or drift.max() < _FEW_METRES / 50)
    if not names_degrees(name):  # an elevation or a height may be that of water, which is a reading
        is_noise = "alt" in name.lower() and drift.max() < min(_ALTITUDE_NOISE, apart / 20)
    return bool((drift > 0).mean() <= 0.5 or is_noise)


def _stored_variables(scan: Scan) -> set[str]:
    names = scan.tables.prior.observed.variables if scan.tables.prior else ()
    return {identity(spelling) for name in names for spelling in (name, general_name(name, ""))}


def _given_variables(scan: Scan) -> dict[str, str]:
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
    if prior := scan.tables.prior:  # a batch may lack some of what the store has
        known = [*prior.observed.variables, *(prior.description.columns if prior.description else ())]
        chosen = {name: entry for name, entry in chosen.items() if entry or not lookup(name, known)} or chosen
    if absent := [name for name, entry in chosen.items() if entry is None]:
        raise not_found(absent[0], list(names.offered), "variables", scan.tables.name)
    if by_column:
        return keys
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"A variable is given twice among {listing(chosen)}. Give each once.")
    return {keys[str(entry)]: name for name, entry in chosen.items()}


def _found_variables(scan: Scan) -> dict[str, str]:
    held = _stored_variables(scan) if scan.tables.options.hold else ()  # of which a gap is news too
    found = [key for key, stock in scan.inventory.stocks.items() if stock.filled or key in held]
    if not found:
        with holding_warnings():  # they have been given
            sample = detect(scan.tables)[1]
        worded = [name for name in scan.found.variables.unused if name in sample.table.columns]
        cells = [(name, max(as_text(sample.rows[name][:20]).to_pylist())) for name in worded[-1:]]
        example = "".join(f" {name!r} holds words such as {cell[:40]!r}." for name, cell in cells)
        raise InputError(
            f"Found no readings in {scan.tables.name}, read as {scan.description.layout}. Its columns are "
            f"{listing(sample.table.columns)}.{example}"
            + (sample.table.unread or " Give series, time and variables, or delimiter and header_row.")
        )
    # A number that never changes within a series, such as its latitude, describes the series.
    labels = {key: scan.found.variables.label(key) for key in found}
    varying = {key for key in found if not scan.found.coordinates.is_constant(key)}
    others = {key for key in found if not names_position(labels[key])}
    if scan.tables.prior:  # a batch is too short to show that: on a dry day, rain never changes
        stored, described = _stored_variables(scan), scan.tables.prior.observed.coordinates
        varying |= {key for key in found if key in stored or identity(labels[key]) in stored}
        if scan.inventory.sizes(len(scan.found.ids)).max() == 1:
            varying |= {key for key in others if not lookup(coordinate_name(labels[key]), described)}
    return {key: labels[key] for key in found if key in (varying or others or found)}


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


def _unproven(scan: Scan, variables: dict[str, str]) -> tuple[str, ...]:
    """Those found that never change within a series. Of an append, the store must still be asked."""
    found = {} if scan.tables.options.variables or scan.description.layout.variable else variables
    return tuple(name for key, name in found.items() if scan.found.coordinates.is_constant(key))


def observed(scan: Scan, array: xr.DataArray, variables: dict[str, str]) -> Observed:
    """Of this pass, and of the store that it went on from."""
    found, parser, times = scan.found, scan.parser, scan.description.times
    earlier = scan.tables.prior.observed if scan.tables.prior else Observed()
    if earlier.span:
        scan.inventory.widen((*earlier.span[:2], earlier.span[2] or np.inf))
    first, last, step = scan.inventory.span
    return Observed(
        variables=tuple(map(str, array["variable"].values)),
        coordinates=tuple(str(name) for name in array.coords if name not in array.dims),
        titles=tuple(dict.fromkeys([*earlier.titles, *map(coordinate_name, found.titles.constants(0))])),
        unproven=_unproven(scan, variables),
        numeric={} if scan.description.layout.wide else found.variables.known.numeric,
        marks_shown=tuple(found.evidence.shown),
        marks_assumed=tuple(found.evidence.assumed),
        cell_units=found.evidence.units.first,
        unit_sizes=tuple((*key, size) for key, size in found.evidence.units.sizes.items()),
        has_offsets=bool(parser and parser.has_offsets),
        has_zoneless=bool(parser and parser.has_zoneless),
        daily_at=times.daily_at if times and parser and parser.is_daily else None,
        daily_offsets=tuple(parser.daily_offsets) if parser else (),
        repeated=_last_night(parser.repeated if parser else set()),
        span=(first, last, step if np.isfinite(step) else 0) if first <= last else None,
    )


def _last_night(repeated: set[RepeatedReading]) -> tuple[tuple[tuple[str, ...], tuple[str, ...]], ...]:
    """Series that had the same times are listed together."""
    night, walls, owners = max(repeated, default=("",))[0][:10], defaultdict(list), defaultdict(list)
    for wall, owner in sorted(repeated):
        if wall.startswith(night):
            walls[owner].append(wall)
    for owner, times in walls.items():
        owners[tuple(times)].append(owner)
    return tuple((times, tuple(names)) for times, names in owners.items())
