"""Warnings for options that were given, but that the source or the other options leave without effect."""

from collections.abc import Callable, Iterator
from enum import Enum

from qcdstream.errors import warn
from qcdstream.settings.base import Options
from qcdstream.settings.fit import FeatureOptions, PartitionOptions, SpectrumOptions
from qcdstream.settings.input import InputOptions


class Need(Enum):
    """What a source must have for an input option to count."""

    COLUMNS = "columns of a table"
    FILE_NAMES = "names of files"
    TEXT_FILES = "text files"
    DELIMITERS = "delimited text files, such as CSV"
    HEADER_ROWS = "header rows, as in CSV or a workbook"
    SHEETS = "sheets of a workbook"
    UNNAMED_AXES = "axes without names, as one NumPy array has"
    TIMES = "times"
    DATES = "dates"
    UNPARSED_TIMES = "times that are stored as text or as plain numbers"
    UNPARSED_NUMBERS = "numbers that a table stores as text"


# Any other input option bears on every kind of source, or is refused where it does not fit.
_NEEDS = {
    "layout": [Need.COLUMNS],
    "variable_column": [Need.COLUMNS],
    "value_column": [Need.COLUMNS],
    "file_pattern": [Need.FILE_NAMES],
    "axes": [Need.UNNAMED_AXES],
    "consecutive": [Need.TIMES],
    "duplicates": [Need.TIMES],
    "date_order": [Need.DATES, Need.UNPARSED_TIMES],
    "time_format": [Need.TIMES, Need.UNPARSED_TIMES],
    "timezone": [Need.DATES],
    "encoding": [Need.TEXT_FILES],
    "delimiter": [Need.DELIMITERS],
    "decimal": [Need.UNPARSED_NUMBERS],
    "header_row": [Need.HEADER_ROWS],
    "sheet": [Need.SHEETS],
}


def warn_of_unmet_needs(options: InputOptions, has: Callable[[Need], bool], where: str) -> None:
    """Warn of each input option that needs what the source `where` lacks. `has` is asked only for given options."""
    implied = options.repeated | ({"duplicates"} if options.order_by else set())
    for name, needs in _NEEDS.items():
        if name in implied or not _is_given(options, name):
            continue
        if lacking := next((need for need in needs if not has(need)), None):
            warn(f"{name} has no effect here: it is for {lacking.value}, and there are none in {where}.")


def warn_of_ineffective(options: Options) -> None:
    """Warn of each option of a fit that the other options leave unused."""
    for name, reason in _unused(options):
        if _is_given(options, name):
            warn(f"{name} has no effect here: {reason}.")


def _is_given(options: Options, name: str) -> bool:
    """An option at its default passes in silence, since the estimators give every option that they have."""
    return bool(getattr(options, name) != type(options).model_fields[name].default)


def _unused(options: Options) -> Iterator[tuple[str, str]]:
    """Each option that nothing will read, with what would make it count."""
    if isinstance(options, PartitionOptions):
        if options.robust == "none":
            yield "trim", "it is the share of outliers that a robust fit expects. Give robust too"
        if options.robust not in ("noise", "metric"):
            yield "outlier_distance", "only robust='noise' and robust='metric' use it"
    method = options.method if isinstance(options, FeatureOptions) else "paper"
    if isinstance(options, SpectrumOptions):
        if options.transform != "seasonal-difference" and method != "structure":
            yield "period", "it is the season of transform='seasonal-difference'"
        if method != "paper":
            for name in ("kernel", "bandwidth"):
                yield name, "it smooths the periodogram of method='paper' only"
