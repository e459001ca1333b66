"""A survey as a job file, in which whatever was detected is given, and the form of the files is checked."""

import itertools
import json
import os
import re
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any

from qcdstream.errors import InputError
from qcdstream.inspection.survey import Survey, headers, survey
from qcdstream.redaction import redact
from qcdstream.schema import known_units
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import identity
from qcdstream.sources.description.expected import column_keys, kind_of_times
from qcdstream.sources.description.roles import find_roles
from qcdstream.sources.formats.base import Table
from qcdstream.sources.series.labelled import SPACING


def pinned(found: Survey) -> dict[str, Any]:
    """Options that leave nothing to detect, as far as they give the very series that detection gave."""
    given = found.options.model_dump(mode="json", exclude_defaults=True, exclude={"expect"})
    if found.array is None:
        return given
    tables, are_all = headers(found) if found.description else ([], True)
    roles, form = _roles(found), _form(found, tables, are_all)
    is_certain = found.is_whole or not found.description or _has_only_variables(found, tables, are_all)
    is_wide = found.description is not None and found.description.layout.wide
    chosen = (
        {"variables": list(map(str, found.array["variable"].values))} if is_certain and not is_wide else {}
    )
    strict = _expected(found, tables, are_all)
    loose = _expected(found, tables, are_all=False)  # for a file whose header changes on the way
    for expect, detected in itertools.product((strict, loose), (roles | chosen | form, roles | form, form)):
        options = detected | given | {"expect": expect}
        with suppress(InputError):
            again = survey(found.source, InputOptions.parse(options | _unstorable(found.options)))
            is_passed = all(doubt in found.doubts and not doubt.is_obstacle for doubt in again.doubts)
            if is_passed and again.array is not None and again.array.coords.equals(found.array.coords):
                return options
    return given


def _unstorable(options: InputOptions) -> dict[str, Any]:
    return {"storage_options": options.storage_options, "metadata": options.metadata}


def _roles(found: Survey) -> dict[str, Any]:
    if not (found.description and found.table):
        return {}
    layout, kind, present = found.description.layout, found.description.shape.kind, set(found.table.columns)
    roles: dict[str, Any] = {
        "layout": {"plain": "wide" if layout.wide else "long", "days": "days", "series": "rows"}.get(kind),
        "series": [name for name in layout.series if name in present],
        "time": [name for name in layout.time if name in present],
        "variable_column": next((name for name in layout.variable if name in present), None),
        "value_column": next((name for name in layout.value if name in present), None),
    }
    return {name: value for name, value in roles.items() if value}


def _form(found: Survey, tables: list[Table], are_all: bool) -> dict[str, Any]:
    """What may differ between files is pinned only if all were seen to agree."""
    form: dict[str, Any] = {}
    if found.description and (times := found.description.times) and not found.options.time_format:
        if times.scale in ("excel", "number"):
            form["time_format"] = times.scale
        elif times.order_in_words:
            form["date_order"] = times.order
    dialects = [table.dialect for table in tables if table.dialect]
    if are_all and dialects:
        # A late accent may show that a file is not UTF-8.
        for name in ("delimiter", "header_row", *["encoding"] * found.is_whole):
            if len(values := {getattr(dialect, name) for dialect in dialects}) == 1:
                form[name] = values.pop()
    if found.description and "delimiter" in form and not found.description.packed:
        marks = found.description.numbers.marks_used
        if len(marks) == 1:
            form["decimal"] = marks.pop()
    return form


def _has_only_variables(found: Survey, tables: list[Table], are_all: bool) -> bool:
    """Whether rows outside the sample can bring no further variable, as a column that is constant so far may."""
    assert found.description is not None
    if not (found.sample and are_all) or found.description.layout.variable:
        return False
    roles = find_roles(found.sample.table, found.description.layout, found.options)
    undecided = [name for name in roles.values if found.description.columns.numeric.get(name) is not False]
    are_alike = len({frozenset(column_keys(table)) for table in tables}) == 1
    return (
        are_alike
        and not found.description.names_variable
        and len(undecided) == len(found.description.variables)
    )


def _expected(found: Survey, tables: list[Table], are_all: bool) -> dict[str, Any]:
    assert found.array is not None
    array, expect = found.array, dict[str, Any]()
    if found.description and tables:
        layout, each = found.description.layout, list(map(column_keys, tables))
        names = {key: name for columns in each for key, name in columns.items()}
        shared = [key for key in names if all(key in columns for columns in each)]
        # New sensors, or new dates, are no change of form; nor is what unread files and sections may have.
        is_open = layout.wide or found.description.shape.kind in ("series", "levels", "pairs") or not are_all
        keys = set(map(identity, (*layout.series, *layout.time, *layout.variable, *layout.value)))
        expect["columns"] = [names[key] for key in shared if key in keys or not is_open]
        expect["optional"] = ["*"] if is_open else [names[key] for key in names if key not in shared]
    is_step_certain = found.is_whole or found.options.resample or found.n_sampled == len(found.source.items)
    if array["time"].attrs[SPACING] == "regular" and array.sizes["time"] > 2 and is_step_certain:
        expect["step"] = array.attrs["time_step"]
    expect |= {"times": kind_of_times(array), "units": known_units(array)}
    return {name: value for name, value in expect.items() if value}


def job_text(found: Survey, source: Any, folder: Path, output: str) -> str:
    """`folder` is where the file will lie, and so what its paths start from."""
    options = pinned(found)
    expect = options.pop("expect", {})
    guesses = {name: doubt.message for doubt in found.doubts for name in doubt.assumed}
    lines = _comment(
        "Written by `qcdstream inspect`. Run it with `qcdstream run`; any option of discover may be added."
    )
    lines.append('job = "discover"')
    locations = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(location, str | os.PathLike) for location in locations):
        paths = [_location(os.fspath(location), folder) for location in locations]
        lines.append(_key("source", paths if len(paths) > 1 else paths[0]))
    else:
        lines += _comment("The source was no path. Name one here, or pass it to qs.run as source.")
    lines.append(_key("output", output))
    if found.options.storage_options:
        lines += _comment(
            "Add storage_options, which are never written. A value may be $NAME, from the environment."
        )
    if isinstance(found.options.metadata, str):
        options["metadata"] = _location(found.options.metadata, folder)
    elif options.pop("metadata", None):
        lines += _comment("The metadata was no path. Name one here, or pass it to qs.run as metadata.")
    for name, value in options.items():
        told = (
            f"A GUESS, TO BE CHECKED. {guesses[name]}"
            if name in guesses
            else InputOptions.model_fields[name].description
        )
        lines += ["", *_comment(str(told).partition(" Default:")[0]), _key(name, value)]
    for doubt in found.doubts:
        if not doubt.assumed:
            lines += ["", *_comment(f"{'OBSTACLE' if doubt.is_obstacle else 'Doubt'}: {doubt.message}")]
    if expect:
        lines += [
            "",
            *_comment(
                "The job stops if the files no longer have this form. Put other keys above this table."
            ),
        ]
        lines += ["[expect]", *(_key(name, value) for name, value in expect.items())]
    return "\n".join(lines) + "\n"


def _location(location: str, folder: Path) -> str:
    if "://" in location:
        return redact(location)
    path = os.path.abspath(os.path.expanduser(location))
    return Path(os.path.relpath(path, folder) if Path(path).is_relative_to(folder) else path).as_posix()


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(re.sub(r"[\0-\x1f\x7f]", " ", text), 108)]


def _key(name: str, value: Any) -> str:
    line = f"{name} = {_toml(value)}"
    if len(line) > 110 and isinstance(value, list):
        return "\n".join([f"{name} = [", *(f"    {_toml(item)}," for item in value), "]"])
    return line


def _toml(value: Any) -> str:
    """JSON's strings, numbers and truth values are TOML's too. A job file spells a dollar sign twice."""
    if isinstance(value, dict):
        pairs = (f"{json.dumps(name, ensure_ascii=False)} = {_toml(item)}" for name, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("$", "$$")
