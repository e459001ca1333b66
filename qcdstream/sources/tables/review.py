"""What the user is told once the tables are read: how they were understood, and what looks like a misreading."""

import numpy as np
import pandas as pd

from qcdstream.errors import Ambiguity, InputError, warn
from qcdstream.sources.columns.cells import as_text
from qcdstream.sources.columns.names import listing, names_id, names_variable, units_differ
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.detection.keys import doubtful_id
from qcdstream.sources.tables.blocks import Repeats
from qcdstream.sources.tables.scan import Scan
from qcdstream.timestep import spell

_SECONDS_A_DAY = 86_400
_MOST_STATES = 20


def check_scan(scan: Scan, variables: dict[str, str]) -> None:
    """`variables` are labels by their keys."""
    _check_times(scan)
    _check_id(scan)
    _check_options(scan)
    scan.summary.inventory.sentinels.warn(list(variables), list(variables.values()))
    layout, usage = scan.description.layout, scan.summary.usage
    if not layout.wide and (usage.saw_several_values or not layout.series):
        for variable, table in usage.lacking.items():
            if variable in variables:
                warn(f"{table} has no column {variable!r}, so that variable has gaps there.")
    if not scan.tables.options.variables and len(variables) > 1:
        _check_variables(scan, variables)
    folded: dict[str, str] = {}
    twins = [
        (known, name)
        for name in scan.summary.ids.names()
        if (known := folded.setdefault(name.casefold(), name)) != name
    ]
    twins = [pair for pair in twins if not units_differ(*pair)]
    if 0 < len(twins) <= 10:  # many such pairs are deliberate, as in generated ids
        warn(f"The ids {listing(twins[0])} differ only in case, and were read as two series.")


def _check_times(scan: Scan) -> None:
    observed, source = scan.summary.inventory.times.sorted(), scan.tables.name
    if scan.evidence.times is None:
        if len(observed) == 1 and scan.window.is_open and scan.resample is None:
            raise InputError(
                f"Read as {scan.description.layout}, every series of {source} has a single reading. "
                "Give series and time, or layout='rows' if each row is a series."
            )
        return
    if scan.evidence.times.conventions.scale == "time of day" and _wraps(observed):
        raise InputError(
            f"The times of {source} have no date, and seem to pass midnight. Add the column of dates to time."
        )
    scan.evidence.times.warn_of_doubts()


def _check_id(scan: Scan) -> None:
    """Series share their times. The values of a status take turns, however late the first change comes."""
    layout, inventory, n_series = scan.description.layout, scan.summary.inventory, len(scan.summary.ids)
    if not (layout.is_id_guessed and layout.time and 1 < n_series <= _MOST_STATES) or scan.tables.prior:
        return
    n_rows, n_times = inventory.sizes(n_series).sum(), len(inventory.times.sorted())
    if scan.resample and scan.resample.unit != "month":
        rows_a_step = scan.resample.size / inventory.span[2]
        n_times = n_times * int(rows_a_step) if rows_a_step == int(rows_a_step) else 0
    if n_rows <= n_times:
        raise doubtful_id(layout.series[0], scan.tables.name)


def _wraps(seconds: np.ndarray) -> bool:
    across_midnight = _SECONDS_A_DAY - seconds[-1] + seconds[0]
    return bool(across_midnight > 0 and np.diff(seconds).max(initial=0) > 2 * across_midnight)


def _check_options(scan: Scan) -> None:
    options, source = scan.tables.options, scan.tables.name
    if options.bad_flags and not scan.summary.usage.applied_flags:
        raise InputError(
            f"bad_flags is given, but no column of {source} holds flags of its readings. Name one as 'flag', or "
            "as its column with '_flag' added, with rename. If the flags stand among the readings, give missing_values."
        )
    if scan.tables.prior:  # a batch need not have all that the options speak of
        return
    if options.bad_flags and not scan.summary.usage.saw_bad_flag:
        warn(
            f"No reading of {source} has a flag among bad_flags, {listing(options.bad_flags)}. None was blanked."
        )
    if idle := [old for old in options.rename if old not in scan.summary.usage.renames]:
        warn(f"Nothing in {source} is called {listing(idle)}, given in rename.")


def _check_variables(scan: Scan, variables: dict[str, str]) -> None:
    counts = {label: scan.summary.inventory.counts[key] for key, label in variables.items()}
    early, late = (
        min(counts, key=lambda n: counts[n].last_series),
        max(counts, key=lambda n: counts[n].first_series),
    )
    if counts[early].last_series < counts[late].first_series:
        warn(
            f"No series has both {early!r} and {late!r}: the names of the variables differ between series. If some "
            "are one variable, give them one name with rename, as in '*_temp=temp'; if not, choose with variables."
        )


def describe(scan: Scan, coordinates: list[str], angles: list[str]) -> str:
    """How the tables were understood."""
    usage, columns, numbers = scan.summary.usage, scan.description.columns, scan.description.numbers

    def label(name: str) -> str:
        return columns.label(columns.keys.get(name, name))

    flags = [label(name).partition("\0")[0] for name in usage.flags]
    unused = [name for name in dict.fromkeys(map(label, usage.unused)) if name not in coordinates]
    notes = (
        str(scan.description.shape),
        str(scan.description.layout),
        str(scan.evidence.times or ""),
        usage.saved_as,
        "decimal comma" if "," in numbers.marks_used else "",
        f"units {listing(dict.fromkeys(numbers.units.first.values()), most=4)}"
        if numbers.units.first
        else "",
        f"flags in {listing(dict.fromkeys(flags), most=4)}" if flags else "",
        f"{listing(angles, most=4)} averaged as angles" if angles else "",
        f"coordinates {listing(coordinates, most=6)}" if coordinates else "",
        f"not using {listing(unused, most=6)}" if unused else "",
    )
    return "; ".join(filter(None, notes))


def explain_no_readings(scan: Scan) -> InputError:
    with holding_warnings():  # they have been given
        sample = detect(scan.tables)[1]
    worded = [name for name in scan.summary.usage.unused if name in sample.table.columns]
    cells = [(name, max(as_text(sample.rows[name][:20]).to_pylist())) for name in worded[-1:]]
    example = "".join(f" {name!r} holds words such as {cell[:40]!r}." for name, cell in cells)
    return InputError(
        f"Found no readings in {scan.tables.name}, read as {scan.description.layout}. Its columns are "
        f"{listing(sample.table.columns)}.{example}"
        + (sample.table.unread or " Give series, time and variables, or delimiter and header_row.")
    )


def explain_repeats(scan: Scan, repeats: Repeats) -> InputError:
    """Merging is advised only for what looks like one reading given twice, never for stations or years."""
    when = spell(repeats.stamp)
    fact = f"The series {repeats.series!r} has {repeats.count} readings at {when} in {scan.tables.name}."
    if repeats.are_equal:
        return Ambiguity(
            f"{fact} Its repeated readings are equal, so duplicates='first' loses nothing.",
            duplicates="first",
        )
    if (
        repeats.count == 2
        and (repeats.share < 0.5 or not repeats.is_usual)
        and not scan.tables.options.timezone
        and _clocks_go_back(repeats.stamp)
    ):
        return Ambiguity(
            f"{fact} If clocks went back that night, give the zone as timezone.", duplicates="first"
        )
    cause = _other_cause(scan)
    if (layout := scan.description.layout).is_id_guessed:
        fact += (
            f" The words in {layout.series[0]!r} were taken for ids; if they are a status, give the column of ids "
            "as series, or file_pattern='{series}' if each file is one."
        )
    if repeats.is_usual:
        cause = cause or (
            "Add whatever tells them apart, such as a station, a year or an hour, to series or time, or give it as "
            "variable_column or in file_pattern."
        )
        return Ambiguity(
            f"{fact} So it is at {repeats.share:.0%} of its times, and the readings differ. {cause}",
            duplicates="mean",
        )
    merging = "they measure one thing, give duplicates='mean', 'first' or 'last' to merge them."
    return Ambiguity(
        f"{fact} {cause} If instead {merging}" if cause else f"{fact} If {merging}", duplicates="mean"
    )


def _other_cause(scan: Scan) -> str:
    several = len(scan.tables) > 1
    if scan.description.layout.wide:
        files = " If each file is a variable, give file_pattern='{variable}'." if several else ""
        return f"Each column was read as a series; if one holds ids, give it as series.{files}"
    if varying := _columns_that_may_tell_apart(scan):
        columns = listing(varying, most=3)
        return f"If {columns} tells them apart, add it to series or time, or give it as variable_column."
    return ""


def _columns_that_may_tell_apart(scan: Scan) -> list[str]:
    """Those that vary within a series, and are neither readings nor flags."""
    columns, varying, usage = scan.description.columns, scan.summary.coordinates.varying, scan.summary.usage
    likely = [name for name in map(columns.label, sorted(varying)) if names_id(name) or names_variable(name)]
    unused = [name for name in usage.unused if columns.keys.get(name) in varying]
    return [name for name in dict.fromkeys([*likely, *unused]) if name not in usage.flags]


def _clocks_go_back(stamp: np.generic) -> bool:
    """Whether it is early on a Sunday in spring or autumn."""
    if not isinstance(stamp, np.datetime64):
        return False
    moment = pd.Timestamp(stamp)
    return bool(moment.month in (3, 4, 9, 10, 11) and moment.weekday() == 6 and 1 <= moment.hour <= 3)
