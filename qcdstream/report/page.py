"""The report: one HTML page that needs no network."""

import json
import os
from collections.abc import Mapping
from typing import Any

import jinja2
import xarray as xr

from qcdstream.analysis.checks import require
from qcdstream.analysis.exemplars import with_profile
from qcdstream.analysis.explain import explain
from qcdstream.analysis.findings.ranking import has_structure
from qcdstream.analysis.queries import AMBIGUOUS_UP_TO
from qcdstream.analysis.summary import summarise
from qcdstream.analysis.typical import cycles_shown, has_examples
from qcdstream.analysis.wording import duration, percent
from qcdstream.errors import InputError, import_extra
from qcdstream.redaction import hiding_secrets, redact
from qcdstream.report import tables
from qcdstream.schema import CONFIDENT_FROM, OVERLAPPING_FROM, stored_settings, zone_of
from qcdstream.settings.discover import DiscoverSettings
from qcdstream.settings.job import Settings
from qcdstream.store.folder import Folder
from qcdstream.store.results import open_result
from qcdstream.timestep import spell

_N_SENTENCES = 4
_MOST_ASSOCIATIONS = 6
_TESTED_METHODS = ("adaptive", "paper")
_OMISSIONS = ("Left out ", "Placed ")  # how the warnings about them begin


def write_report(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one self-contained HTML page about a result. It needs the `plot` extra.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or the output location whose newest result is meant.
    path : path or URL
        The .html file. One that is already there is replaced.
    storage_options : dict, optional
        Options for fsspec, such as keys.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.write_report(result, "report.html")
    """
    import_extra("matplotlib", "plot", "The report")
    with hiding_secrets(result if isinstance(result, str) else None, str(path), storage_options):
        target = Folder.at(path, storage_options)
        name = target.path.rpartition("/")[2]
        if not name.lower().endswith((".html", ".htm")):
            raise InputError(f"The report is an HTML file, so {target} must end in .html.")
        if isinstance(result, str | os.PathLike):
            result = open_result(result, storage_options=storage_options)
        result = with_profile(result)
        require(result, "write_report", "membership", "label", "status", "score", "medoid", "profile")
        if (result["label"] >= 0).sum() != result.attrs.get("n_used"):
            raise InputError("write_report needs a whole result, and this is a selection from one.")
        target.parent.write(name, _render(result).encode(errors="replace"))


def _render(result: xr.Dataset) -> str:
    from qcdstream.plot import color  # late, so that a missing extra is named
    from qcdstream.report.cards import cards
    from qcdstream.report.pictures import pictures

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qcdstream.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"color": color, "count": "{:,}".format, "percent": percent, "redact": redact}
    times = result["time"].values
    notable, summary = tables.notable(result), summarise(result)
    rows, explanation = tables.rows_shown(result, notable), explain(result, n=_N_SENTENCES)
    linked = explanation[["coordinate_sentence", "coordinate_strength"]].to_pandas().head(_MOST_ASSOCIATIONS)
    return environment.get_template("page.html").render(
        attrs=result.attrs,
        summary=summary,
        warnings=[message for message in summary["warnings"] if not message.startswith(_OMISSIONS)],
        omissions=[message for message in summary["warnings"] if message.startswith(_OMISSIONS)],
        has_structure=has_structure(result),
        is_tested=result.attrs["method"] in _TESTED_METHODS,
        has_examples=has_examples(result),
        has_hours="day" in cycles_shown(result),
        timezone=zone_of(result),
        variables=result["variable"].values.tolist(),
        span=(spell(times[0]), spell(times[-1]), len(times)),
        step=duration(1, result.attrs.get("time_step")),
        settings=_chosen_settings(result),
        cutoff=AMBIGUOUS_UP_TO,
        confident_from=CONFIDENT_FROM,
        overlapping_from=OVERLAPPING_FROM,
        cards=cards(result, explanation),
        associations=linked.to_numpy().tolist(),
        unusable=tables.unusable(result),
        moves=tables.moves(result) if "change" in result else None,
        notable=notable,
        everything=tables.series_list(result, rows),
        pictures=pictures(result, rows),
    )


def _chosen_settings(result: xr.Dataset) -> dict[str, str]:
    defaults = (DiscoverSettings if "recipe" in result.attrs else Settings).parse({}).model_dump(mode="json")
    return {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in stored_settings(result).items()
        if value != defaults.get(name)
    }
