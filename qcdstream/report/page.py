"""The report: one HTML page that needs no network."""

import json
import os
import pickle
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from qcdstream._version import __version__
from qcdstream.analysis.arguments import require
from qcdstream.analysis.coordinates import associations
from qcdstream.analysis.display import (
    color,
    counted,
    duration,
    given_names,
    listed,
    percent,
    variable_names,
    view_title,
)
from qcdstream.analysis.examples import OUTLYING_FROM, has_examples, with_examples
from qcdstream.analysis.findings.cluster_names import names_and_findings
from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.findings.ranking import has_structure
from qcdstream.analysis.queries import AMBIGUOUS_UP_TO
from qcdstream.analysis.summary import summarise
from qcdstream.errors import InputError
from qcdstream.redaction import hiding_secrets, redact
from qcdstream.report import tables
from qcdstream.report.cards import MOST_OPEN, Card, cards, variables_told
from qcdstream.report.fit_charts import fit_charts
from qcdstream.report.galleries import Galleries, known_series
from qcdstream.report.overview import overview
from qcdstream.report.reading_charts import ReadingCharts
from qcdstream.schema import CONFIDENT_FROM, from_discover, stored_settings, zone_of
from qcdstream.settings.discover import DiscoverSettings
from qcdstream.settings.job import Settings
from qcdstream.store.folder import Folder
from qcdstream.store.results import open_result
from qcdstream.timestep import spell

_TESTED_METHODS = ("adaptive", "paper")


def write_report(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one self-contained HTML page about a result.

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
    with hiding_secrets(result if isinstance(result, str) else None, str(path), storage_options):
        target = Folder.at(path, storage_options)
        name = target.path.rpartition("/")[2]
        if not name.lower().endswith((".html", ".htm")):
            raise InputError(f"The report is an HTML file, so {target} must end in .html.")
        if isinstance(result, str | os.PathLike):
            result = open_result(result, storage_options=storage_options)
        require(result, "write_report", "membership", "label", "status", "score", "medoid", "medoid_series")
        if (result["label"] >= 0).sum() != result.attrs.get("n_used"):
            raise InputError("write_report needs a whole result, and this is a selection from one.")
        target.parent.write(name, _render(result).encode(errors="replace"))


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """Keeps the compiled templates beside the compiled modules, as compiling them is a tenth of a report's time."""

    def __init__(self) -> None:
        folder = Path(__file__).with_name("__pycache__")
        super().__init__(str(folder), f"template-{__version__}-jinja-{jinja2.__version__}-%s")

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # a damaged file is written anew
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):  # the installation may be read-only
            super().dump_bytecode(bucket)


@cache
def _page() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qcdstream.report"),
        bytecode_cache=_CompiledTemplates(),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # a template often runs only once, and optimising takes longer than that
    )
    environment.filters |= {"color": color, "count": "{:,}".format, "percent": percent, "redact": redact}
    environment.filters |= {"counted": counted, "listed": listed, "view_title": view_title}
    environment.filters["number_cell"] = tables.number_cell
    return environment.get_template("page.html")


def _render(whole: xr.Dataset) -> str:
    # Findings and pictures are of the described variables, and tables are of all.
    result, times, settings = with_examples(whole), whole["time"].values, stored_settings(whole)
    (names, findings), readings = names_and_findings(result), ReadingCharts(result)
    clusters, notable = cards(readings, names, findings), tables.notable(whole)
    rows = tables.rows_shown(whole, notable, readings.typical)
    return _page().render(
        given_names=given_names(whole),
        attrs=whole.attrs,
        summary=summarise(whole, {card.number: card.name for card in clusters}),
        has_structure=has_structure(whole),
        is_tested=whole.attrs["method"] in _TESTED_METHODS,
        has_examples=has_examples(result),
        has_hours="day" in readings.cycles,
        timezone=zone_of(whole),
        variables=dict(zip(whole["variable"].values.tolist(), variable_names(whole), strict=True)),
        n_described=result.sizes["variable"],
        span=(spell(times[0]), spell(times[-1]), len(times)),
        step=duration(1, whole.attrs.get("time_step")),
        settings=_chosen_settings(whole),
        uses_coordinates=bool(settings.get("facts") or "known_name" in whole),
        variance_kept=float(whole["explained_variance_ratio"].sum()),
        cutoff=AMBIGUOUS_UP_TO,
        confident_from=CONFIDENT_FROM,
        overview=overview(readings, findings),
        cards=clusters,
        are_folded=len(clusters) > MOST_OPEN,
        galleries=_galleries(readings, clusters, findings) if readings.exemplars else None,
        associations=associations(whole),
        unusable=tables.unusable(whole),
        moves=tables.moves(whole) if "change" in whole else None,
        notable=notable,
        everything=tables.series_list(whole, rows),
        pictures=fit_charts(result, rows),
    )


def _galleries(
    readings: ReadingCharts, clusters: list[Card], findings: list[list[Finding]]
) -> dict[str, Any]:
    galleries, known = Galleries(readings, clusters), known_series(readings.result)
    # The variables that most clusters are told by come first.
    firsts = [finding for own in findings for finding in own[:2]]
    mentions = Counter(finding.variables[0] for finding in firsts)
    firsts.sort(key=lambda finding: -mentions[finding.variables[0]])
    variables = variables_told(firsts, len(readings.titles), len(readings.titles))
    rare, largest = galleries.rare_kinds(), max(range(len(clusters)), key=lambda at: clusters[at].size)
    return {
        "rare": rare,
        "common": (clusters[largest], galleries.members(largest, rare[0][0].variables)) if rare else None,
        "outliers": galleries.outliers(),
        "outlying_from": OUTLYING_FROM,
        "to_name": galleries.to_name(variables),
        "known": known,
        "misnamed": galleries.marked("looks_misnamed", variables) if known else None,
        "unfamiliar": galleries.marked("is_unfamiliar", variables) if known else None,
    }


def _chosen_settings(result: xr.Dataset) -> dict[str, str]:
    defaults = (DiscoverSettings if from_discover(result) else Settings).parse({}).model_dump(mode="json")
    return {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in stored_settings(result).items()
        if value != defaults.get(name)
    }
