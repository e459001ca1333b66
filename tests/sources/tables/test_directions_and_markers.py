"""Which names are those of directions, and which unlisted values are taken for markers of gaps."""

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs

DIRECTIONS = (
    "DD10|ddd|dv|wnddir|WINDDIRAVG|vindretning|Direction of maximum wind speed|wind_direction_at_max_speed"
)
OTHERS = "dV|DV|direct|speed in direction of travel|direction of wind speed std|dd_count|directory"
NOISE = np.random.default_rng(0).normal(10, 2, 400).round(1)
SEVENTH = np.arange(400) % 7 == 0


@pytest.mark.parametrize(
    ("name", "mean"), [*((n, 10) for n in DIRECTIONS.split("|")), *((n, 190) for n in OTHERS.split("|"))]
)
def test_directions_alone_are_averaged_around_the_circle(read_text, name, mean):
    rows = [f"s,2024-01-13 0{hour}:00,{350 if hour % 2 else 30}" for hour in range(4)]
    np.testing.assert_allclose(
        read_text(f"id,time,{name}", *rows, resample="2h").values.ravel(), [mean, mean]
    )


def table_of(values):
    return pd.DataFrame(
        {"id": "s", "time": pd.date_range("2024", periods=len(values), freq="h"), "v": values}
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("marker", [-273.15, 255, -888.88])
def test_a_frequent_value_far_from_the_rest_is_reported(marker, dtype):
    table = table_of(np.where(SEVENTH, marker, NOISE).astype(dtype))
    with pytest.warns(UserWarning, match=rf"missing_values=\[{marker}\]"):
        qs.open_series(table)
    np.testing.assert_array_equal(
        np.isnan(qs.open_series(table, missing_values=[marker]).values.ravel()), SEVENTH
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values",
    [
        pytest.param(np.where(SEVENTH, 0, 2000 + NOISE), id="off"),
        pytest.param(np.where(SEVENTH, 4.5, 2000 + NOISE), id="standby"),
        pytest.param(np.where(SEVENTH, 1850, NOISE), id="rated load"),
        pytest.param(np.where(SEVENTH, 255, 0), id="two states"),
        pytest.param(np.where(SEVENTH, NOISE, 0), id="rain"),
        pytest.param(np.where(SEVENTH, 100 * NOISE, 16093), id="clear air but for fog"),
        pytest.param(np.minimum(1400 * NOISE, 16093), id="saturated"),
        pytest.param(np.append(NOISE, 255), id="one spike"),
    ],
)
def test_readings_that_stand_apart_are_no_markers(values):
    np.testing.assert_allclose(qs.open_series(table_of(values)).values.ravel(), values, rtol=1e-6)
