import numpy as np
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.analysis.to_label import ward_groups
from qcdstream.clustering.graph import WardTree
from tests.tolerances import ROUNDING, assert_close


def left_out(result):
    return result.series.values[result.label.values < 0][0]


def test_members_are_those_with_the_label_strongest_first(renumbered):
    members = renumbered.qcd.members(2)
    assert set(members.series.values) == set(renumbered.series.values[renumbered.label == 2])
    assert (np.diff(members.membership.sel(cluster=2)) <= 0).all()
    assert set(members) == {"membership", "label", "status", "score", "outlier_score"}
    assert "kind" in members.coords


@pytest.mark.parametrize("cutoff", [0, 0.2, 0.9, 1])
def test_a_cutoff_replaces_the_label(result, cutoff):
    expected = result.series.values[result.membership.sel(cluster=1) > cutoff]
    assert sorted(result.qcd.members(1, cutoff=cutoff).series.values) == sorted(expected)


def test_ambiguous_series_are_the_mixed_sensors(result):
    ambiguous = result.qcd.ambiguous()
    assert set(ambiguous.truth.values) == {-1}
    assert (np.diff(ambiguous.membership.max("cluster")) >= 0).all()
    assert result.qcd.ambiguous(cutoff=1).sizes["series"] == result.attrs["n_used"]


def test_similar_series_are_the_nearest_others(result):
    distances = np.linalg.norm(result.score - result.score.sel(series="s03"), axis=1)
    similar = result.qcd.similar("s03", n=4)
    assert list(similar.series.values) == list(result.series.values[np.argsort(distances)[1:5]])
    np.testing.assert_allclose(similar.distance, np.sort(distances)[1:5])
    assert result.qcd.similar("s03", n=1000).sizes["series"] == result.attrs["n_used"] - 1


def test_an_id_is_found_as_text_or_as_a_number(result):
    numbers = np.arange(100, 140)
    as_numbers, as_text = (result.assign_coords(series=ids) for ids in (numbers, numbers.astype(str)))
    expected = as_numbers.qcd.similar(103).distance.values
    for found in (
        as_numbers.qcd.similar("103"),
        as_text.qcd.similar(103),
        result.qcd.similar(result.series[3]),
    ):
        assert_close(found.distance, expected)


def test_outliers_have_the_largest_scores(result):
    expected = np.sort(result.outlier_score.dropna("series"))[::-1][:3]
    np.testing.assert_array_equal(result.qcd.outliers(n=3).outlier_score, expected)


def test_the_frame_has_a_row_for_each_series(renumbered):
    frame = renumbered.qcd.to_frame()
    shares = ["membership_0", "membership_2", "membership_3"]
    assert list(frame) == [
        "series",
        "truth",
        "kind",
        "lat",
        "lon",
        "label",
        "status",
        "outlier_score",
        *shares,
    ]
    np.testing.assert_array_equal(frame["series"], renumbered.series)
    np.testing.assert_array_equal(frame[shares], renumbered.membership)


def test_answers_and_selections_become_frames(result):
    assert result.qcd.similar("s03", n=2).qcd.to_frame()["distance"].is_monotonic_increasing
    assert result.qcd.ambiguous(cutoff=0).qcd.to_frame().shape == (0, 11)
    assert list(result.sel(series=["s03"]).qcd.to_frame()["kind"]) == ["traffic"]


def test_a_tracked_frame_has_a_row_for_each_series_and_window(tracked):
    frame = tracked.qcd.to_frame()
    assert len(frame) == 40 * 5
    assert list(frame)[:2] == ["series", "window"]
    row, expected = frame.iloc[8], tracked.isel(series=1, window=3)
    for name in ("series", "kind", "window", "window_end", "label"):
        assert row[name] == expected[name].values[()]
    assert row["membership_2"] == expected.membership.sel(cluster=2)


def test_coordinates_of_the_user_are_not_overwritten(result):
    clashing = result.assign_coords(distance=result.lat, membership_0=result.lon)
    frame = clashing.qcd.similar("s03").qcd.to_frame()
    np.testing.assert_array_equal(frame[["input_distance", "input_membership_0"]], frame[["lat", "lon"]])


@pytest.mark.parametrize(
    "ask",
    [
        lambda qcd: qcd.members(1),
        lambda qcd: qcd.ambiguous(),
        lambda qcd: qcd.similar("7"),
        lambda qcd: qcd.outliers(),
    ],
)
def test_queries_stay_lazy(large, computed_sizes, ask):
    answer = ask(large.qcd)
    assert 0 < max(computed_sizes) <= large.sizes["series"]
    assert answer.membership.chunks
    assert answer.score.chunks
    expected = ask(large.compute().qcd)
    xr.testing.assert_allclose(answer.compute(), expected, rtol=ROUNDING, atol=ROUNDING)
    assert answer.attrs == expected.attrs


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.qcd.members(1), "no cluster 1. It has 0, 2, 3"),
        (lambda result: result.qcd.members([0, 2]), "Give one cluster"),
        (lambda result: result.qcd.members(0, cutoff=70), "cutoff=70"),
        (lambda result: result.qcd.ambiguous(cutoff=np.nan), "cutoff=nan"),
        (lambda result: result.qcd.similar("nobody"), "no series 'nobody'.*28 more"),
        (lambda result: result.qcd.similar(left_out(result)), r"left out \(too_few_observations\)"),
        (lambda result: result.qcd.outliers(n=-1), "n=-1"),
        (lambda result: result[["label"]].qcd.outliers(), "needs 'outlier_score'"),
        (lambda result: result[["label"]].qcd.to_frame(), "needs 'membership'"),
        (lambda result: result.sel(series="s03").qcd.to_frame(), "select from it with lists"),
        (lambda result: result.expand_dims(window=2).qcd.ambiguous(), "one window at a time"),
    ],
)
def test_bad_questions_are_explained(renumbered, ask, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        ask(renumbered)


@pytest.mark.parametrize("n_distinct", [60, 25, 4])
def test_the_groups_of_to_label_are_those_of_scipy(n_distinct):
    points = np.random.default_rng(0).normal(size=(n_distinct, 5))[np.arange(60) % n_distinct]
    for count in (1, 2, 20, 59):
        assert ward_groups(points, count).tolist() == WardTree.of(points).cut(count).tolist()
