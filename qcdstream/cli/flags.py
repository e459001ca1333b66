"""Command-line flags made from the settings models, so that each option is defined once."""

import functools
import inspect
import json
from collections.abc import Callable
from typing import Annotated, Any

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand

from qcdstream.cli.examples import EXAMPLES
from qcdstream.errors import InputError
from qcdstream.redaction import redact
from qcdstream.settings.base import Options, choices
from qcdstream.settings.discover import DiscoverOptions, KindOptions
from qcdstream.settings.fit import FitOptions, PartitionOptions
from qcdstream.settings.input import InputOptions
from qcdstream.settings.job import ExecutionOptions
from qcdstream.settings.sensors import SensorOptions

_PANELS: dict[str, tuple[type[Options], ...]] = {
    "Clustering": (KindOptions, PartitionOptions),
    "Features": (DiscoverOptions, FitOptions),
    "How sensors report": (SensorOptions,),
    "Input": (InputOptions,),
    "Execution": (ExecutionOptions,),
}
_HEADINGS = (
    "Arguments",
    "Common options",
    "Clustering",
    "Features",
    "Input",
    "How sensors report",
    "Execution",
)
# What a first run is likeliest to need, in the order shown.
_COMMON = (
    *("output", "n_clusters", "known", "window", "stride", "append", "series", "time", "variables"),
    *("metadata", "resample", "timezone", "transform"),
)
_FEWEST_GROUPED = 16  # fewer flags read better as one list

Command = Callable[..., None]


class GroupedHelp(TyperCommand):
    """Help that starts with an example, and lists the flags in groups, the common ones first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """`--hold` takes a duration, or nothing, which typer cannot declare."""
        is_bare = [
            word == "--hold" and after.startswith("-")
            for word, after in zip(args, [*args[1:], "-"], strict=False)
        ]
        try:
            return super().parse_args(
                ctx, [f"{word}=true" if bare else word for word, bare in zip(args, is_bare, strict=True)]
            )
        except Exception as error:
            if hasattr(error, "message"):  # a usage error, which quotes the argument
                error.message = redact(error.message)
            raise

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        super().format_help_text(ctx, formatter)
        with formatter.section("Example"):
            for line in EXAMPLES[str(self.name)]:
                formatter.write(f"  qcdstream {self.name} {line}".rstrip() + "\n")  # unwrapped, to be copied

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        is_grouped = len(parameters) >= _FEWEST_GROUPED
        rest = "Other options" if is_grouped else "Options"
        sections: dict[str, list[Any]] = {title: [] for title in (*_HEADINGS, rest)}
        for parameter in sorted(parameters, key=lambda each: _rank(str(each.name))):
            title = (is_grouped and _panel(str(parameter.name))) or rest
            is_argument = parameter.param_type_name == "argument"
            sections["Arguments" if is_argument else title].append(parameter.get_help_record(ctx))
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=26)


def flags_of(*models: type[Options], only: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each field. Its `**options` receives the ones that the user gave, as text."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [item for item in signature.parameters.values() if item.kind is not item.VAR_KEYWORD]
        fields = {name: field for model in reversed(models) for name, field in model.model_fields.items()}
        names = [name for name in only or fields if name not in signature.parameters]

        @functools.wraps(command)
        def with_flags(**values: Any) -> None:
            given = {name: value for name, value in values.items() if value is not None or name not in names}
            if "storage_options" in given:
                given["storage_options"] = _json_object(given["storage_options"])
            command(**given)

        added = [_flag(name, fields[name]) for name in names]
        with_flags.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {item.name: item.annotation for item in own + added}
        return with_flags

    return decorate


def _rank(name: str) -> int:
    return _COMMON.index(name) if name in _COMMON else len(_COMMON)


def _panel(name: str) -> str | None:
    if name in _COMMON:
        return "Common options"
    return next(
        (title for title, groups in _PANELS.items() for group in groups if name in group.model_fields), None
    )


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    dashed, text = name.replace("_", "-"), field.description
    is_switch = field.annotation is bool
    if len(words := choices(field.annotation)) > 1:
        text = f"{text} One of: {', '.join(words)}."
    if name == "storage_options":
        text = f"{text} As JSON."
    default = ",".join(map(str, field.default)) if isinstance(field.default, list) else field.default
    if not field.is_required() and (default or default == 0) and default is not False:
        text = f"{text} Default: {'on' if is_switch else default}."
    option = typer.Option(
        f"--{dashed}/--no-{dashed}" if is_switch else f"--{dashed}",
        *["-o"] * (name == "output"),
        help=text,
        metavar=None if is_switch else "VALUE",
        show_default=False,
    )
    annotation = Annotated[bool | None, option] if is_switch else Annotated[str | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _json_object(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError("--storage-options must be JSON, such as '{\"anon\": true}'.") from None
