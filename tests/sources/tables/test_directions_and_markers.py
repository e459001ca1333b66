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


VEERING = np.random.default_rng(0).normal(0, 25, 2000).cumsum() % 360


@pytest.mark.parametrize("low", [0, -180])
@pytest.mark.parametrize(
    "as_source", [table_of, lambda values: table_of(values).set_index("time").v.to_xarray()]
)
def test_a_direction_under_another_name_is_reported_with_its_remedy(as_source, low):
    source = as_source(VEERING + low)
    with pytest.warns(qs.QcdstreamWarning, match="'v' jumps between .* rename={'v': 'v_direction'}"):
        qs.open_series(source, resample="2h")
    means = qs.open_series(source, resample="2h", rename={"v": "v_direction"}).values.ravel()
    expected = np.exp(1j * np.radians(VEERING + low)).reshape(-1, 2).sum(axis=1)
    np.testing.assert_allclose(np.exp(1j * np.radians(means)), expected / abs(expected), atol=1e-6)
    assert qs.open_series(source).shape == (1, 2000, 1)


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(np.random.default_rng(0).triangular(0, 180, 360, 2000), id="noise"),
        pytest.param(np.abs(VEERING - 180) * 2, id="wandering"),
        pytest.param(np.where(np.arange(2000) % 7 < 3, 0, 350 + VEERING / 100), id="on and off"),
        pytest.param(
            np.where(np.arange(2000) % 9, np.arange(2000) % 7 // 4 * 350, VEERING), id="and between"
        ),
    ],
)
def test_other_readings_up_to_360_are_no_directions(values):
    means = qs.open_series(table_of(values), resample="2h").values.ravel()
    np.testing.assert_allclose(means, values.reshape(-1, 2).mean(axis=1))


@pytest.mark.parametrize("spread", [15, 40, 80])
def test_a_steady_north_wind_in_a_wide_table(spread):
    angles = np.random.default_rng(0).normal(0, spread, (1200, 3)) % 360
    table = pd.DataFrame(angles, pd.date_range("2024", periods=1200, freq="10min"), list("abc"))
    with pytest.warns(qs.QcdstreamWarning, match="variables='direction'"):
        qs.open_series(table, layout="wide", resample="1h")
    means = qs.open_series(table, layout="wide", resample="1h", variables="direction").values
    assert np.mean(np.cos(np.radians(means)) > 0) > 0.9
