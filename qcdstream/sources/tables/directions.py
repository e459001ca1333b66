"""Which readings of a source of tables are directions, and in what unit."""

from collections.abc import Callable, Mapping

import numpy as np

from qcdstream.sources.series.angles import corrected_turns, extent_of, full_turn, warn_if_it_wraps
from qcdstream.sources.tables.by_series import Column, SeriesPass, SeriesReader
from qcdstream.sources.tables.scan import Scan
from qcdstream.sources.tables.sort import as_readings


def find_turns(
    scan: Scan,
    variables: Mapping[str, str],
    units: Mapping[str, str],
    readings: SeriesPass,
    sample: Callable[[], list[Column]],
) -> dict[str, np.ndarray]:
    """Each series' whole circle, or 0, by the key of a variable. Its name tells, or in a wide table its column's."""
    ids, is_wide, found = scan.summary.ids.names(), scan.description.layout.wide, {}
    for at, (key, name) in enumerate(variables.items()):
        unit = units.get(name, "")
        turns = np.full(len(ids), full_turn(name, unit) or 0.0)
        if is_wide and not turns.any():
            turns = np.array(
                [full_turn(column) or 0.0 if "wind" in column.lower() else 0.0 for column in ids]
            )
            name = ids[turns.argmax()] if turns.any() else name
        if not turns.any():
            warn_if_it_wraps(
                name, sample()[at][2], is_nameless=is_wide and not scan.description.names_variable
            )
            continue
        extents = np.concatenate(readings.over_all("Checking the directions", _extents, key), axis=1)
        if (turns := corrected_turns(name, unit, turns, extents)).any():
            found[key] = turns
    return found


def _extents(span: tuple[int, int], reader: SeriesReader, key: str) -> np.ndarray:
    parts = [as_readings(part) for part in reader.segments.between(*span) if key in part.values]
    series = np.concatenate([np.zeros(0, int), *(part.series - span[0] for part in parts)])
    return extent_of(
        series, np.concatenate([np.zeros(0), *(part.values[key] for part in parts)]), span[1] - span[0]
    )
