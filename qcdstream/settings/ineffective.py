"""Warnings for options that were given, but that the other options leave without effect."""

from collections.abc import Iterator

from qcdstream.errors import warn
from qcdstream.settings.base import Options
from qcdstream.settings.fit import FeatureOptions, PartitionOptions, SpectrumOptions


def warn_of_ineffective(options: Options) -> None:
    """An option at its default passes in silence, since the estimators give every option that they have."""
    for name, reason in _unused(options):
        if getattr(options, name) != type(options).model_fields[name].default:
            warn(f"{name} has no effect here: {reason}.")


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
