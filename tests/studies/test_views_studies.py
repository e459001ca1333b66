"""Small runs of the studies of views and of their peers."""

import numpy as np
import pytest

import qcdstream as qs
from pipelines.studies import (
    common,
    discovery,
    known,
    networks,
    peers,
    trust,
    views_labelled,
    views_scenarios,
)
from tests.incidental import may_find_no_structure, undescribed, undiagnosed

pytestmark = undescribed


@pytest.fixture
def folder(tmp_path):
    """One collection of 30 series that differ in level, of which one has under half of its readings."""
    qs.simulate("sensors", planted="level", n_per_cluster=10, length=400).to_netcdf(
        tmp_path / "levels.nc", engine="h5netcdf"
    )
    return tmp_path


@may_find_no_structure
def test_the_labelled_study_scores_the_series_that_have_half_of_every_variable(folder):
    row = views_labelled.study(folder, trials=1).iloc[0]
    assert (row.collection, row.series, row.classes, row.left_out) == ("levels", 29, 3, 0)
    assert row.views > 0.8
    assert row.views_auto > 0.6  # two neighbouring levels taken as one give 0.73
    assert row.default < 0.3


@pytest.mark.parametrize("job", ["discover", "views"])
def test_confident_labels_hold_on_unseen_stretches(folder, job):
    row = trust.trial(next(common.labelled_collections(folder))[1][..., :1], job)
    assert row["confident"] > 20
    assert row["confident_and_kept"] >= 0.9 * row["confident"]
    assert row["marked_as_real"] == 0


def test_the_studies_of_discover(folder):
    row = discovery.study(folder, thinnings=0).iloc[0]
    assert (row.series, row.classes) == (30, 3)
    assert row.discover > 0.8
    series = next(common.labelled_collections(folder, whole=True))[1]
    assert sorted(np.bincount(discovery.thinned(series, 0).truth)) == [3, 3, 10]
    told = known.drawn(series.truth.values, 2, 0)
    assert (
        known.ours(qs.discover(series), series.truth.values, told, series.truth.values[told])["discover"]
        > 0.8
    )
    assert networks.study(1, ("Scenario 2: 5 each",)).auto.item() == 1


def test_a_folder_without_collections_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="There is no"):
        next(common.labelled_collections(tmp_path))


def test_the_peers_get_standardised_series_with_lines_through_the_gaps():
    values = np.array([[[0, 5], [np.nan, 5], [4, 5]]])
    assert peers.filled_and_standardised(values)[0] == pytest.approx(
        np.sqrt(1.5) * np.array([[-1, 0, 1], [0] * 3])
    )


@undiagnosed
def test_views_do_no_harm_in_the_papers_scenarios(few_starts):
    rows = common.repeat(views_scenarios.trial, [{"scenario": name, "series": 60} for name in "123"], 1)
    assert rows.default.min() > 0.8
    assert rows.gain.min() > -0.03
