"""Write the tables of reference.md from the code: `python -m docs.tools.reference`."""

import inspect
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo
from typer.main import get_command

import qcdstream as qs
from qcdstream.analysis.queries import Queries
from qcdstream.cli.main import app
from qcdstream.schema import VARIABLES
from qcdstream.settings.base import Options, choices
from qcdstream.settings.discover import DiscoverOptions
from qcdstream.settings.fit import FitOptions, PartitionOptions, SpectrumOptions
from qcdstream.settings.input import InputOptions
from qcdstream.settings.job import (
    AssignSettings,
    BandSettings,
    ExecutionOptions,
    SpectrumSettings,
    TrackSettings,
)
from qcdstream.settings.simulation import SimulationOptions

PAGE = Path(__file__).parents[1] / "reference.md"
_REGION = re.compile(r"(<!-- generated: (\w+)[^>]*-->\n).*?(<!-- end -->)", re.DOTALL)
_MODULES = {
    "qs.plot": "[Plots](results.md#plots)",
    "qs.metrics": "Agreement with known classes",
    "qs.estimators": "[scikit-learn](estimators.md)",
}
# Variables that the package reads back and a user seldom does. They are only named.
_OF_THE_MODEL = re.compile(
    r"(profile|feature|vpca|anchor|example|exemplar|completion|part|measure|period|sample)(_.*)?"
    r"|view_(?!share|repeatability).*|cluster_(weight|covariance)|variable_weight"
    r"|loading|level_unit|moment_time|residual|score_noise|unfamiliar_center"
)


def _own_fields(model: type[Options], *others: type[Options]) -> dict[str, FieldInfo]:
    taken = {name for other in others for name in other.model_fields}
    return {name: field for name, field in model.model_fields.items() if name not in taken}


GROUPS = {
    "Discovery": _own_fields(DiscoverOptions),
    "Clustering": _own_fields(PartitionOptions),
    "Features": _own_fields(FitOptions, PartitionOptions, SpectrumOptions),
    "Spectrum": _own_fields(SpectrumOptions),
    "Input": _own_fields(InputOptions),
    "Execution": _own_fields(ExecutionOptions),
    "Windows": _own_fields(TrackSettings, AssignSettings),
    "Bands": _own_fields(BandSettings, SpectrumSettings),
    "Simulation": _own_fields(SimulationOptions),
}


def public_objects() -> dict[str, Any]:
    """Every public function and class, by the name under which a user calls it."""
    named = {f"qs.{name}": getattr(qs, name) for name in qs.__all__}
    named |= {f"result.qcd.{name}": item for name, item in vars(Queries).items() if not name.startswith("_")}
    for module in ("plot", "metrics", "estimators"):
        home = getattr(qs, module)
        named |= {f"qs.{module}.{name}": getattr(home, name) for name in home.__all__}
    return {name: item for name, item in named.items() if callable(item)}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"


def _split_into_groups(names: Sequence[str]) -> tuple[str, list[str]]:
    """Links to the groups of options that `names` holds whole, and the names that are left."""
    whole = [title for title, fields in GROUPS.items() if set(fields) <= set(names)]
    rest = [name for name in names if not any(name in GROUPS[title] for title in whole)]
    return ", ".join(f"[{title.lower()}](#{title.lower()})" for title in whole), rest


def _summary(item: Any) -> str:
    return " ".join((inspect.getdoc(item) or "").partition("\n\n")[0].split())


def _function_row(name: str, function: Callable[..., Any]) -> list[str]:
    parameters = {key: item for key, item in inspect.signature(function).parameters.items() if key != "self"}
    groups, rest = _split_into_groups(list(parameters))
    by_position = [key for key, item in parameters.items() if item.kind is not item.KEYWORD_ONLY]
    keywords = [f"`{key}`" for key in rest if key not in by_position]
    call = f"`{name}({', '.join(by_position)})`"
    return [call, _summary(function), ", ".join(filter(None, [*keywords, groups]))]


def functions() -> str:
    rows, listed = [], defaultdict(list)
    for name, item in sorted(public_objects().items(), key=lambda pair: inspect.isclass(pair[1])):
        if (home := name.rpartition(".")[0]) in _MODULES:
            listed[home].append(f"`{name}`")
        else:
            rows.append(
                [f"`{name}`", _summary(item), ""] if inspect.isclass(item) else _function_row(name, item)
            )
    modules = [[_MODULES[home], ", ".join(names)] for home, names in listed.items()]
    return "\n".join([_table(["Call", "What it does", "Keywords"], rows), _table(["For", "Names"], modules)])


def commands() -> str:
    rows = []
    for name, command in get_command(app).commands.items():
        groups, rest = _split_into_groups([item.name for item in command.params])
        usage, flags = [name], []
        for item in command.params:
            if item.param_type_name == "argument":
                usage.append((item.metavar or item.name.upper()) + "…" * (item.nargs == -1))
            elif item.name in rest and item.required:
                usage += [item.opts[-1], item.metavar or item.name.upper()]
            elif item.name in rest:
                flags.append(f"`{item.opts[-1]}`")
        options = ", ".join(filter(None, [*flags, groups]))
        rows.append([f"`{' '.join(usage)}`", command.help.partition("\n")[0], options])
    return _table(["`qcdstream`", "What it does", "Options"], rows)


def _option_row(name: str, field: FieldInfo) -> list[str]:
    if field.is_required():
        default = "required"
    else:
        default = "" if field.default in (None, [], {}) else f"`{json.dumps(field.default)}`"
    words = [f"`{word}`" for word in choices(field.annotation)]
    return [
        f"`{name}`",
        default,
        f"{field.description}" + f" Choices: {', '.join(words)}." * (len(words) > 1),
    ]


def options() -> str:
    return "\n".join(
        f"### {title}\n\n"
        + _table(["Option", "Default", "Meaning"], map(_option_row, fields, fields.values()))
        for title, fields in GROUPS.items()
    )


def variables() -> str:
    rows = [
        [f"`{name}`", ", ".join(spec.dims), spec.description]
        for name, spec in VARIABLES.items()
        if not _OF_THE_MODEL.fullmatch(name)
    ]
    rest = ", ".join(f"`{name}`" for name in VARIABLES if _OF_THE_MODEL.fullmatch(name))
    return (
        _table(["Variable", "Dimensions", "Meaning"], rows)
        + f"\nThe rest hold the fitted model and what clusters are described from: {rest}.\n"
    )


def filled(page: str) -> str:
    """The page with each of its generated regions written afresh."""
    writers = {writer.__name__: writer for writer in (functions, commands, options, variables)}
    return _REGION.sub(lambda region: f"{region[1]}\n{writers[region[2]]()}\n{region[3]}", page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
