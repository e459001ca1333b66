"""The options of `discover` and `refine`."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, field_validator, model_validator

from qcdstream.redaction import redact
from qcdstream.settings.base import CommaSeparated, Options, as_list, named_numbers
from qcdstream.settings.fit import MAX_CLUSTERS, FitOptions, Transform, checked_zone, need_period
from qcdstream.settings.job import ExecutionOptions, JobSettings, Location

NEWEST_RECIPE = 1


def _shown_if_text(known: Any) -> str | None:
    return redact(known) if isinstance(known, str) else None


def _all_or_names(value: Any) -> Any:
    names = as_list(value)
    return "all" if isinstance(names, list | tuple) and list(names) == ["all"] else names


class KindOptions(Options):
    """How scores become clusters."""

    n_clusters: int | Literal["auto"] = Field(
        "auto", description="Number of clusters. auto finds it, or takes one for each name in known."
    )
    known: Annotated[Any, PlainSerializer(_shown_if_text, when_used="json")] = Field(
        None,
        description="Series whose kind you know: a mapping or pandas Series from id to name, a file of those two "
        "columns, or the name of a coordinate that is blank where the kind is unknown.",
    )
    seed: int = Field(0, ge=0, description="Seed of the random starts and resamples.")

    @field_validator("n_clusters", mode="before")
    @classmethod
    def _check_clusters(cls, value: Any) -> Any:
        if isinstance(value, list | tuple | range) or (
            isinstance(value, str) and value != "auto" and not value.isdecimal()
        ):
            raise ValueError("give one number, or auto. The result says which other counts are good")
        if not isinstance(value, str | int | float) and hasattr(value, "item"):
            value = value.item()
        if value != "auto" and isinstance(value, str | int | float) and not 2 <= float(value) <= MAX_CLUSTERS:
            raise ValueError(f"there must be from 2 to {MAX_CLUSTERS} clusters")
        return value

    @field_validator("known")
    @classmethod
    def _check_known(cls, known: Any) -> Any:
        if isinstance(known, os.PathLike):
            return os.fspath(known)
        if (
            known is None
            or isinstance(known, str | Mapping)
            or (hasattr(known, "index") and hasattr(known, "iloc"))
        ):
            return known
        if hasattr(known, "to_series"):
            return known.to_series()
        raise ValueError(
            "give a mapping or pandas Series from id to name, a file, or the name of a coordinate"
        )


class DiscoverOptions(KindOptions):
    """Everything that, with the data, decides a result of `discover`."""

    views: Annotated[Literal["all"] | list[str], BeforeValidator(_all_or_names)] = Field(
        "all",
        description="In which ways series are compared: all, or some of dynamics, changes, roughness, shape, level, "
        "calendar and comovement.",
    )
    weights: (
        Annotated[dict[str, Annotated[float, Field(ge=0, le=1e6)]], named_numbers("level=0,temp=2")] | None
    ) = Field(
        None,
        description="Turns a view or a variable up, down or off, as in level=0,temp=2. The usual weight is 1.",
    )
    facts: Annotated[list[str], CommaSeparated] | None = Field(
        None,
        description="Coordinates with a number for each series, such as lat,lon, to compare as the view 'facts'. "
        "A name may hold * for any text.",
    )
    stability: bool = Field(
        False, description="Also give each series a confidence, and each membership an interval."
    )
    transform: Transform = FitOptions.model_fields["transform"]  # type: ignore[assignment]
    period: int | None = Field(None, ge=1, description="Steps in a season, for seasonal-difference.")
    calendar_zone: Annotated[str | None, BeforeValidator(checked_zone)] = Field(
        None, description=FitOptions.model_fields["calendar_zone"].description
    )
    recipe: int | None = Field(
        None,
        description="Version of the method. A later one may give better numbers, and naming one pins them. "
        "Default: that of the output's previous run, or else the newest.",
    )

    @field_validator("recipe")
    @classmethod
    def _check_recipe(cls, recipe: int | None) -> int | None:
        if recipe is not None and not 1 <= recipe <= NEWEST_RECIPE:
            raise ValueError(
                f"the newest that this qcdstream has is {NEWEST_RECIPE}. Upgrade it for a later one"
            )
        return recipe

    @model_validator(mode="after")
    def _check_period(self) -> Self:
        need_period(self.transform, self.period)
        return self


class DiscoverSettings(JobSettings, DiscoverOptions):
    """The options of `discover`, of its command and of its job file."""


class RefineSettings(ExecutionOptions, KindOptions):
    """The options of `refine`."""

    output: Location | None = Field(
        None,
        min_length=1,
        description="Folder or URL to commit the new result to. It may be the one that was read.",
    )
    storage_options: dict[str, Any] = JobSettings.model_fields["storage_options"]  # type: ignore[assignment]
