"""What all groups of options share: strict validation, and one readable message when it fails."""

import difflib
import json
import typing
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from qcdstream.errors import InputError
from qcdstream.redaction import redact


def as_list(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    if isinstance(value, range):
        return list(value)
    return [value] if isinstance(value, int | float) else value


# Lets a list be given as one value, as an array, or as "a,b" on the command line.
CommaSeparated = BeforeValidator(as_list)


def named_numbers(example: str) -> BeforeValidator:
    """Lets a mapping to numbers be given as text like `example`, or as JSON where the names hold those signs."""

    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return value.to_dict() if hasattr(value, "to_dict") else value
        if value.lstrip().startswith("{"):
            return json.loads(value)
        pairs = [item.rpartition("=") for item in value.split(",")]
        if not all(name.strip() for name, _, _ in pairs):
            raise ValueError(f"give names and numbers, as in {example}")
        return {name.strip(): number for name, _, number in pairs}

    return BeforeValidator(parse)


def is_zone(name: str) -> bool:
    import pandas as pd  # late, as help must not wait for it

    try:
        pd.Timestamp(0).tz_localize(name)
    except (KeyError, ValueError, TypeError, OSError, IndexError):
        return False
    return True


class Options(BaseModel):
    """A group of options. A field's description is its help text."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False, arbitrary_types_allowed=True
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Validate `given`, raising `QcdstreamError` for whatever is wrong with it."""
        try:
            return cls.model_validate(dict(given))
        except ValidationError as error:
            problems: dict[Any, str] = {}
            for problem in error.errors():
                problems.setdefault(problem["loc"][:1], cls._explain(problem, given))
            raise InputError(" ".join(problems.values())) from None

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> Self:
        """This group's part of a job's stored settings. An option that is newer than they are has its default."""
        return cls.parse({name: settings[name] for name in cls.model_fields if name in settings})

    def only(self, group: type["Options"]) -> dict[str, Any]:
        """The values of the options that belong to `group`, ready for JSON."""
        return self.model_dump(mode="json", include=set(group.model_fields))

    @property
    def secret_holders(self) -> list[Any]:
        """What `hiding_secrets` needs: the storage options, and every text, as any may be a URL."""
        return [value for name, value in self if isinstance(value, str) or name == "storage_options"]

    @classmethod
    def _explain(cls, problem: Mapping[str, Any], given: Mapping[str, Any]) -> str:
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
        if not problem["loc"]:
            return f"{reason}."
        name = str(problem["loc"][0])
        if name not in cls.model_fields:
            close = difflib.get_close_matches(name, cls.model_fields, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Options are: {', '.join(cls.model_fields)}."
            return f"Unknown option {name!r}. {hint}"
        if name not in given:
            return f"The option {name!r} is required."
        # repr=False marks a secret, and a misplaced table may hold one.
        is_shown = cls.model_fields[name].repr and not isinstance(given[name], Mapping)
        return (
            redact(f"Invalid {name}={given[name]!r}: {reason}.") if is_shown else f"Invalid {name}: {reason}."
        )


def choices(annotation: Any) -> list[str]:
    """The words that an option of this type allows, wherever in the type they stand."""
    if typing.get_origin(annotation) is Literal:
        return list(typing.get_args(annotation))
    return list(dict.fromkeys(word for item in typing.get_args(annotation) for word in choices(item)))
