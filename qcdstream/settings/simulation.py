"""The options of `simulate`."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from qcdstream.settings.base import Options

ScenarioName = Literal["toy", "1", "2", "3", "4", "5", "6", "sensors"]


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
    faulty: float = Field(0.0, ge=0, le=0.5, description="Share of the series to replace by faulty ones.")
    seed: int = Field(0, ge=0, description="Seed of the random numbers.")
