"""The options of `simulate`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qcdstream.settings.base import Options

ScenarioName = Literal["toy", "1", "2", "3", "4", "5", "6", "sensors"]
PlantedView = Literal["dynamics", "changes", "roughness", "shape", "level", "calendar", "comovement"]


class SimulationOptions(Options):
    """The options of `simulate`."""

    scenario: Annotated[ScenarioName, BeforeValidator(str)] = Field(
        description="The paper's toy example, its Scenario 1 to 6, or a network of air quality sensors."
    )
    n_per_cluster: int = Field(5, ge=1, description="Series in each cluster.")
    length: int | None = Field(
        None, ge=16, description="Time steps. Default: the paper's largest, or 60 days of hours for sensors."
    )
    innovations: Literal["normal", "t3"] = Field(
        "normal",
        description="Distribution of the shocks: normal, or multivariate t with 3 degrees of freedom.",
    )
    planted: PlantedView | None = Field(
        None, description="For sensors: make three kinds that differ in what this view compares."
    )
    faulty: float = Field(0.0, ge=0, le=0.5, description="Share of the series to replace by faulty ones.")
    seed: int = Field(0, ge=0, description="Seed of the random numbers.")

    @model_validator(mode="after")
    def _check_planted(self) -> Self:
        if self.planted and self.scenario != "sensors":
            raise ValueError(f"planted is for the scenario 'sensors', and not for {self.scenario!r}")
        return self
