"""The options as type checkers, editors and `help` see them.

The models in this package validate options. The dictionaries here give the types that a caller may pass, the most used
first, and `tests/settings` holds the two to each other.
"""

import datetime
import functools
import inspect
import os
import textwrap
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Required, TypedDict, TypeVar

from qcdstream.errors import remembering_caller
from qcdstream.settings.base import Options, choices
from qcdstream.settings.fit import ViewName
from qcdstream.settings.input import Duration, InputKeywords

Function = TypeVar("Function", bound=Callable[..., Any])

PathLike = str | os.PathLike[str]
Transform = Literal["none", "difference", "log-difference", "seasonal-difference", "counter-difference"]
Method = Literal["adaptive", "paper", "wavelet", "correlation", "structure", "vpca"]
ViewChoice = Literal["all"] | ViewName | Sequence[ViewName]
MissingVariables = Literal["leave_out", "use_rest"]
Robust = Literal["none", "noise", "trimmed", "metric"]
Counts = int | Sequence[int] | Literal["auto"]
Exponents = float | Sequence[float] | Literal["auto"]


class _Cluster(TypedDict, total=False):
    scheduler: str | None
    workers: int | None


class _Execution(_Cluster, total=False):
    memory_limit: int | str | None
    block_size: int | None
    scratch: PathLike | None


class _Output(TypedDict, total=False):
    output: PathLike | None


class _Spectrum(TypedDict, total=False):
    transform: Transform
    period: int | None
    levels: float | Sequence[float]
    min_coverage: float
    keep_zero_variables: bool
    kernel: Literal["uniform", "epanechnikov"]
    bandwidth: float


class _Counts(TypedDict, total=False):
    n_clusters: Counts
    fuzziness: Exponents


class PartitionKeywords(_Counts, total=False):
    algorithm: Literal["cmeans", "cmedoids"]
    robust: Robust | None
    trim: float
    outlier_distance: float
    n_init: int | None
    max_iter: int
    tol: float
    seed: int


class _Features(TypedDict, total=False):
    views: ViewChoice | None
    stability: bool
    calendar_zone: str | datetime.tzinfo | None
    missing_variables: MissingVariables
    method: Method
    lags: int | str | Sequence[int] | None
    n_components: int | Literal["all"] | None


class ClusterKeywords(_Counts, _Output, _Features, _Spectrum, InputKeywords, PartitionKeywords, _Execution):
    pass


class _Guidance(TypedDict, total=False):
    known: Any
    weights: Mapping[str, float] | str | None
    facts: str | Sequence[str] | None
    recipe: int | None


class _Kinds(TypedDict, total=False):
    n_clusters: int | Literal["auto"]
    known: Any
    output: PathLike | None


class _Discovery(TypedDict, total=False):
    views: Literal["all"] | str | Sequence[str]
    weights: Mapping[str, float] | str | None
    facts: str | Sequence[str] | None
    stability: bool
    transform: Transform
    period: int | None
    calendar_zone: str | datetime.tzinfo | None
    seed: int
    recipe: int | None


class DiscoverKeywords(_Kinds, _Discovery, InputKeywords, _Execution):
    pass


class _Refit(TypedDict, total=False):
    seed: int
    storage_options: Mapping[str, Any] | None


class RefineKeywords(_Kinds, _Refit, _Execution):
    pass


class RunKeywords(ClusterKeywords, _Guidance, total=False):
    source: Any
    job: Literal["discover", "cluster"]


class IngestKeywords(InputKeywords, _Cluster):
    pass


class AssignKeywords(_Output, InputKeywords, _Execution):
    pass


class _Windows(TypedDict, total=False):
    window: Required[Duration]
    stride: Duration | None


class TrackKeywords(_Windows, AssignKeywords):
    pass


class SpectrumKeywords(_Spectrum, InputKeywords):
    pass


class _TallSignature(inspect.Signature):
    """`help` prints it with a line for each parameter."""

    def format(self, **_: Any) -> str:
        lines = []
        for item in self.parameters.values():
            if item.kind is item.KEYWORD_ONLY and "*" not in lines:
                lines.append("*")
            lines.append(item.name if item.default is item.empty else f"{item.name}={item.default!r}")
        return "(\n" + "".join(f"    {line},\n" for line in lines) + ")"

    def __str__(self) -> str:
        return self.format()


def takes(*models: type[Options]) -> Callable[[Function], Function]:
    """Spell out a function's `**options: Unpack[...]` in its signature, and at their entry in its docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, options = signature.parameters.values()
        (keywords,) = typing.get_args(options.annotation)
        added, entries = [], []
        for name, kind in keywords.__annotations__.items():
            field = next((model.model_fields[name] for model in models if name in model.model_fields), None)
            default = None if not field else inspect.Parameter.empty if field.is_required() else field.default
            kind = typing.get_args(kind)[0] if typing.get_origin(kind) is Required else kind
            added.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            )
            if field:
                text = textwrap.indent(textwrap.fill(field.description or "", 96), "    ")
                entries.append(f"{name} : {_in_words(kind)}{_default_in_words(default)}\n{text}\n")

        @functools.wraps(function)
        def called_by_user(*arguments: Any, **given: Any) -> Any:
            with remembering_caller():
                return function(*arguments, **given)

        before, _, rest = (inspect.getdoc(function) or "").partition(f"**{options.name}\n")
        called_by_user.__doc__ = before + "".join(entries) + "\n" + rest.partition("\n\n")[2]
        called_by_user.__signature__ = _TallSignature(  # type: ignore[attr-defined]
            own + added, return_annotation=signature.return_annotation
        )
        return typing.cast(Function, called_by_user)

    return decorate


def _in_words(kind: Any) -> str:
    """A type as numpydoc writes it.

    >>> _in_words(Counts)
    "int or list of int or {'auto'}"
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind == ViewChoice | None:
        return f"'all' or list of {_in_words(ViewName)}"
    if origin is Literal:
        return "{" + ", ".join(map(repr, choices(kind))) + "}"
    if origin is Sequence:
        return f"list of {_in_words(arguments[0])}"
    if origin in (os.PathLike, Mapping):
        return "path" if origin is os.PathLike else "dict"
    if arguments:
        return " or ".join(_in_words(item) for item in arguments if item is not type(None))
    return "object" if kind is Any else kind.__name__


def _default_in_words(default: Any) -> str:
    if default is inspect.Parameter.empty:
        return ""
    return ", optional" if default in (None, [], {}) else f", default {default!r}"
