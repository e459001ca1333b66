import numpy as np
import pytest

import qcdstream as qs
from qcdstream.features.indicators import indicator_rows
from qcdstream.features.preparation import Status, prepare, status_of
from tests.tolerances import assert_close

NAN = np.nan


def status(prepared, min_coverage=0.5, keep_zero=True):
    return status_of(prepared.faults(min_coverage, keep_zero), use_rest=False)[0]


@pytest.mark.parametrize(
    ("transform", "period", "expected", "n_nonpositive"),
    [
        ("none", None, [1, 2, NAN, 8, 0, 4, 8], 0),
        ("difference", None, [1, NAN, NAN, -8, 4, 4], 0),
        ("log-difference", None, [np.log(2), NAN, NAN, NAN, NAN, np.log(2)], 1),
        ("seasonal-difference", 2, [NAN, 6, NAN, -4, 8], 0),
    ],
)
def test_transforms_spread_gaps_and_count_unusable_values(transform, period, expected, n_nonpositive):
    block = np.array([1, 2, np.inf, 8, 0, 4, 8])[None, :, None]
    prepared = prepare(block, transform, period)
    assert_close(prepared.values[0, 0], expected)
    assert (prepared.n_infinite, prepared.n_nonpositive) == (1, n_nonpositive)
    assert block[0, 2, 0] == np.inf


@pytest.mark.parametrize(
    ("where", "value", "min_coverage", "keep_zero", "expected"),
    [
        (np.s_[:50, 0], NAN, 0.5, True, Status.ok),
        (np.s_[:51, 0], NAN, 0.5, True, Status.too_few_observations),
        (np.s_[16:, 1], NAN, 0, True, Status.ok),
        (np.s_[15:, 1], NAN, 0, True, Status.too_few_observations),
        (np.s_[:], NAN, 0, True, Status.too_few_observations),
        (np.s_[:, 1], 7, 0.5, True, Status.constant),
        (np.s_[:, 1], 0, 0.5, True, Status.ok),
        (np.s_[:, 1], 0, 0.5, False, Status.constant),
        (np.s_[:], 0, 0.5, True, Status.constant),
    ],
)
def test_status(where, value, min_coverage, keep_zero, expected):
    values = np.random.default_rng(0).random((100, 2))
    values[where] = value
    assert status(prepare(values[None]), min_coverage, keep_zero) == expected


def test_a_stuck_variable_is_not_taken_for_zero_once_differenced():
    values = np.stack([np.full(50, 7.0), np.random.default_rng(0).random(50)], axis=1)
    assert status(prepare(values[None], "difference")) == Status.constant


def test_left_out_series_keep_their_rows_and_the_run_says_why(three_kinds):
    series = three_kinds.copy()
    series[3, :600], series[7, :, 1], series[9, :5, 0], series[11, :, 0] = NAN, 2.5, np.inf, 0
    with pytest.warns(qs.QcdstreamWarning) as caught:
        result = qs.cluster(series, n_clusters=3)
    said = " ".join(str(warning.message) for warning in caught)
    for phrase in ("2 of 60", "1 with too few", "1 with a constant", "gaps: 5 in all", "Kept 1 series"):
        assert phrase in said
    assert result.series.values.tolist() == series.series.values.tolist()
    assert result.status[[3, 7, 9]].values.tolist() == ["too_few_observations", "constant", "ok"]
    assert result.label[[3, 7]].values.tolist() == [-1, -1]
    assert result.membership[[3, 7]].isnull().all()
    np.testing.assert_allclose(result.membership[result.label >= 0].sum("cluster"), 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("transform", ["difference", "log-difference", "seasonal-difference"])
@pytest.mark.parametrize("unit", [10, 3])
def test_rounding_does_not_break_ties_between_differences(transform, dtype, unit):
    walk = np.random.default_rng(0).integers(-1, 2, (4, 500, 1)).cumsum(axis=1)
    whole = (
        walk + np.array([100, 150, 200, 9500 if transform != "log-difference" else 99])[:, None, None]
    ) * 1.0
    whole[:, 7] = 1e30
    expected, found = (
        indicator_rows(prepare(values.astype(dtype), transform, 3), [0.1, 0.3, 0.5, 0.9])
        for values in (whole, whole / unit)
    )
    np.testing.assert_array_equal(found, expected)


def test_a_ramp_is_constant_once_differenced():
    assert status(prepare(0.1 * np.arange(300)[None, :, None], "difference")) == Status.constant
