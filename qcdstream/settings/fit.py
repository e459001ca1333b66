"""The options that decide a result: features, components and the partition."""

import math
import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qcdstream.settings.base import CommaSeparated, Options, as_list, is_zone

MAX_LEVELS = 32
MAX_CLUSTERS = 256
_FUZZINESS_OF_VIEWS = 1.5

ViewName = Literal["dynamics", "changes", "roughness", "shape", "level", "calendar", "comovement"]

Transform = Annotated[
    Literal["none", "difference", "log-difference", "seasonal-difference", "counter-difference"],
    BeforeValidator(lambda name: re.sub("[_ ]", "-", name) if isinstance(name, str) else name),
]


def _one_or_several(value: Any) -> Any:
    if isinstance(value, str) and value == "auto":
        return value
    values = as_list(value)
    return values[0] if isinstance(values, list | tuple) and len(values) == 1 else values


def _expand_ranges(value: Any) -> Any:
    """Read "2-4,8" as 2, 3, 4, 8."""
    if not isinstance(value, str):
        return value
    return re.sub(
        r"(\d+)-(\d+)", lambda ends: ",".join(map(str, range(int(ends[1]), int(ends[2]) + 1))), value
    )


def _views_in_order(value: Any) -> Any:
    names, known = as_list(value), get_args(ViewName)
    if not isinstance(names, list | tuple | set):
        return value
    if list(names) == ["all"]:
        return "all"
    if not names or any(name not in known for name in names):
        raise ValueError(f"give 'all', or one or more of {', '.join(known)}")
    return [name for name in known if name in names]


def need_period(transform: str, period: int | None) -> None:
    if transform == "seasonal-difference" and period is None:
        raise ValueError("transform 'seasonal-difference' needs period, such as 24 for hourly readings")


def checked_zone(zone: Any) -> str | None:
    if zone is not None and not is_zone(str(zone)):
        raise ValueError("give a name such as Europe/Paris")
    return None if zone is None else str(zone)


Candidates = BeforeValidator(_one_or_several)
Ranges = BeforeValidator(_expand_ranges)


class SpectrumOptions(Options):
    """How a series becomes a quantile cross-spectrum."""

    transform: Transform = Field(
        "none",
        description="Applied to every variable first. counter-difference leaves a gap where a counter was reset.",
    )
    period: int | None = Field(
        None, ge=1, description="Steps in a season, for seasonal-difference and the structure method."
    )
    levels: Annotated[list[float], CommaSeparated] = Field(
        [0.1, 0.5, 0.9],
        description="Quantiles that mark a series' low, middle and high readings, each between 0 and 1.",
    )
    kernel: Literal["uniform", "epanechnikov"] = Field(
        "uniform",
        description="How a spectrum is smoothed over frequencies. In a clustering, only the paper method uses it.",
    )
    bandwidth: float = Field(
        0.1, gt=0, le=1, description="Width of that smoothing, as a share of all frequencies."
    )
    min_coverage: float = Field(
        0.5,
        ge=0,
        le=1,
        description="Share of the time steps at which a variable needs a reading. With fewer, it is too sparse to use.",
    )
    keep_zero_variables: bool = Field(
        True,
        description="Take a variable that is always 0 for real readings, as rain or wind can be. "
        "Any other constant variable counts as a stuck sensor. With use_rest, the default is off.",
    )

    @field_validator("levels")
    @classmethod
    def _check_levels(cls, levels: list[float]) -> list[float]:
        if not levels or not all(0 < level < 1 for level in levels):
            raise ValueError("levels must lie strictly between 0 and 1, as in 0.1,0.5,0.9")
        if len(set(levels)) < len(levels):
            raise ValueError("a level is repeated")
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"the limit is {MAX_LEVELS} levels; {len(levels)} give {len(levels) ** 2:,} features "
                "for each lag and pair of variables. Three to nine levels are usual"
            )
        return levels

    @model_validator(mode="after")
    def _check_period(self) -> Self:
        need_period(self.transform, self.period)
        return self


class FeatureOptions(SpectrumOptions):
    """How a series becomes a feature vector."""

    views: Annotated[Literal["all"] | list[ViewName], BeforeValidator(_views_in_order)] | None = Field(
        None,
        description="In which ways series are compared: all, which suits most real networks, or a list. "
        "Default: only by how readings depend on earlier ones.",
    )
    missing_variables: Literal["leave_out", "use_rest"] = Field(
        "leave_out",
        description="Whether a series with a sparse or constant variable is left out, or placed by its other "
        "variables. With views, the default is use_rest.",
    )
    method: Literal["adaptive", "paper", "wavelet", "correlation", "structure", "vpca"] = Field(
        "adaptive", description="Which features describe a series, where views are not used."
    )
    lags: Annotated[list[int], CommaSeparated, Ranges] | None = Field(
        None,
        description="How many steps apart readings are compared, such as 1-6,24,168; lag 0 is always used. "
        "Default: 1 to min(48, length / 4), 1 for the correlation method, or up to length / 4 with views.",
    )

    @model_validator(mode="before")
    @classmethod
    def _dependent_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        defaults: dict[str, Any] = {}
        if given.get("views") is not None:
            defaults = {"missing_variables": "use_rest", "fuzziness": _FUZZINESS_OF_VIEWS}
        # Kept as readings, channels that are dead at 0 would gather in a cluster.
        if (defaults | given).get("missing_variables") == "use_rest":
            defaults["keep_zero_variables"] = False
        return {name: value for name, value in defaults.items() if name in cls.model_fields} | given

    @model_validator(mode="after")
    def _check_views(self) -> Self:
        if self.views and self.method != "adaptive":
            raise ValueError(
                f"Give views or method={self.method!r}, not both: views have features of their own"
            )
        return self

    @field_validator("lags")
    @classmethod
    def _check_lags(cls, lags: list[int] | None) -> list[int] | None:
        if lags is not None and (not lags or min(lags) < 0):
            raise ValueError("give one or more lags, none of them negative")
        return lags and sorted(set(lags))


class PartitionOptions(Options):
    """How points become fuzzy clusters."""

    n_clusters: Annotated[int | list[int] | Literal["auto"], Candidates, Ranges] = Field(
        "auto", description="Number of clusters, a list to choose from, or auto to try from 2 to at most 10."
    )
    fuzziness: Annotated[float | list[float] | Literal["auto"], Candidates] = Field(
        2.0,
        description="How soft memberships are: just above 1 they are all or nothing, and larger is softer. "
        "A number, a list to choose from, or auto to try 1.1 to 3. With views, the default is 1.5.",
    )
    algorithm: Literal["cmeans", "cmedoids"] = Field(
        "cmeans", description="Whether centres are weighted means or members of the collection."
    )
    robust: Literal["none", "noise", "trimmed", "metric"] = Field(
        "none", description="How to keep outliers, such as broken sensors, from moving the clusters."
    )
    trim: float = Field(0.1, gt=0, lt=0.5, description="Largest share of outliers that a robust fit expects.")
    outlier_distance: float = Field(
        1.5,
        ge=1e-3,
        le=1e6,
        description="For robust noise and metric: how far from every centre a series must be to count as an outlier. "
        "1 is the typical distance of a series from the middle of the whole collection.",
    )
    n_init: int | None = Field(
        None,
        ge=1,
        description="Random starts, of which the best is kept. Default: 200, fewer for large collections.",
    )
    max_iter: int = Field(1000, ge=1, le=10**9, description="Most iterations of one fit.")
    tol: float = Field(
        1e-8,
        ge=0,
        description="Stop when the centres move by less than this share of the collection's spread.",
    )
    seed: int = Field(0, ge=0, description="Seed of the random starts.")

    @field_validator("robust", mode="before")
    @classmethod
    def _allow_none(cls, robust: Any) -> Any:
        return "none" if robust is None else robust

    @field_validator("n_clusters")
    @classmethod
    def _check_clusters(cls, value: Any) -> Any:
        if value != "auto":
            counts = value if isinstance(value, list) else [value]
            if not counts or min(counts) < 2:
                raise ValueError("there must be at least 2 clusters")
            if max(counts) > MAX_CLUSTERS:
                raise ValueError(
                    f"the limit is {MAX_CLUSTERS} clusters; memberships and scores would take "
                    f"{max(counts) * 16 / 1024:,.0f} KiB a series. Cluster coarsely, then each cluster again"
                )
        return value

    @field_validator("fuzziness")
    @classmethod
    def _check_fuzziness(cls, value: Any) -> Any:
        if value != "auto" and min(value if isinstance(value, list) else [value], default=0) <= 1:
            raise ValueError("fuzziness must be greater than 1; 1.5 to 2.5 is usual")
        return value

    def most_clusters(self, n_points: int) -> int:
        """How far `auto` may look among this many points."""
        return n_points // 2

    @property
    def searches(self) -> bool:
        return not (isinstance(self.n_clusters, int) and isinstance(self.fuzziness, float))

    @property
    def only_candidate(self) -> tuple[int, float]:
        assert isinstance(self.n_clusters, int)
        assert isinstance(self.fuzziness, float)
        return self.n_clusters, self.fuzziness


class FitOptions(PartitionOptions, FeatureOptions):
    """Everything that, with the data, decides a result."""

    n_components: int | Literal["all"] | None = Field(
        None,
        description="How many principal components of the features are clustered; all skips the reduction. "
        "Default: one for each cluster with views, one fewer (but at least 2) for adaptive, 12% for paper, "
        "and all for the other methods.",
    )

    stability: bool = Field(
        False,
        description="Also say how far to trust each label and cluster, by resampling. It costs 20 more passes.",
    )

    calendar_zone: Annotated[str | None, BeforeValidator(checked_zone)] = Field(
        None,
        description="Zone whose hours and weekdays the calendar view, findings and plots follow, for times that are "
        "stored in UTC. Default: timezone.",
    )

    def most_clusters(self, n_points: int) -> int:
        # The validity indices reward clusters of one or two series.
        return math.isqrt(n_points) if self.views else super().most_clusters(n_points)

    @field_validator("n_components")
    @classmethod
    def _check_components(cls, value: Any) -> Any:
        if isinstance(value, int) and value < 1:
            raise ValueError("keep at least one component")
        return value
