import numpy as np
import pytest

import qcdstream as qs
from tests.incidental import may_find_no_structure
from tests.tolerances import assert_close


def labels_by_truth(result):
    return result.label.where(result.label >= 0).groupby("truth").median().values.tolist()


def test_clusters_keep_their_numbers_and_changes_are_recorded(three_kinds, tmp_path):
    first = qs.cluster(three_kinds[np.r_[:20, 20:35, 40:50]], n_clusters=3, output=tmp_path)
    assert labels_by_truth(first) == [0, 1, 2]
    series = three_kinds.copy()
    series[21] = qs.simulate(2, length=1000, seed=8)[-1].values
    series[22] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="Left out 1 of 43"):
        second = qs.cluster(series[np.r_[:8, 20:35, 40:60]][::-1], n_clusters=3, output=tmp_path)

    assert labels_by_truth(second) == [0, 1, 2]
    assert second.cluster_size.values.tolist() == [8, 13, 21]
    assert second.label.sel(series=second.medoid.values).values.tolist() == [0, 1, 2]
    assert (second.n_arrived, second.n_left, second.n_moved, second.previous_run) == (10, 13, 1, first.run)
    ids = series.series.values
    some = second.sel(series=ids[[0, 21, 22, 55]])
    assert some.change.values.tolist() == ["stayed", "moved", "left", "arrived"]
    assert some.previous_label.values.tolist() == [0, 1, 1, -1]
    shift = abs(second.membership - first.membership).sum("cluster", skipna=False) / 2
    assert_close(second.membership_shift.sel(series=shift.series), shift)
    assert second.departed.values.tolist() == ids[8:20].tolist()
    assert (second.departed_label == 0).all()


@may_find_no_structure
def test_matched_clusters_keep_their_numbers_when_their_count_changes(three_kinds, tmp_path):
    qs.cluster(three_kinds[np.r_[:20, 20:35, 40:50]], n_clusters=3, output=tmp_path)
    fewer = qs.cluster(three_kinds[np.r_[:10, 40:60]], n_clusters=2, output=tmp_path)
    assert fewer.cluster.values.tolist() == labels_by_truth(fewer) == [0, 2]
    np.testing.assert_array_equal(qs.metrics.cutoff_labels(fewer.membership, cutoff=0.5), fewer.label)
    np.testing.assert_array_equal(qs.assign(fewer, three_kinds[[0, 59]]).label, [0, 2])
    assert labels_by_truth(qs.cluster(three_kinds, n_clusters=3, output=tmp_path)) == [0, 1, 2]


def test_a_run_with_no_shared_series_starts_afresh(three_kinds, tmp_path):
    qs.cluster(three_kinds[::2], n_clusters=3, output=tmp_path)
    with pytest.warns(qs.QcdstreamWarning, match="No series is shared"):
        result = qs.cluster(three_kinds[1::2], n_clusters=3, output=tmp_path)
    assert result.cluster.values.tolist() == [0, 1, 2]
    assert (result.n_arrived, result.n_left) == (30, 30)
