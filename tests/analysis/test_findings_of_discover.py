import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.analysis.examples import with_examples
from qcdstream.analysis.findings.cluster_names import names_and_findings
from tests.networks import HABITS, meters

TIMES = pd.date_range("2024-01-01", periods=24 * 14, freq="h")


def labelled(*variables):
    names = ["count", "most", "other"][: len(variables)]
    values = np.stack(variables, axis=-1)
    return xr.DataArray(values, {"time": TIMES, "variable": names}, ("series", "time", "variable"))


def told(result):
    """Each cluster's name, and all that is said of it."""
    names, findings = names_and_findings(with_examples(result), 20)
    return names, [" ".join(each.sentence for each in own) for own in findings]


def traffic(ratios):
    """A cluster of roads for each ratio of the morning peak to that of the evening."""
    morning, evening = (np.exp(-((TIMES.hour.values - hour) ** 2) / 4) for hour in (8, 17))
    n_clusters, ratios = len(ratios), np.repeat(ratios, 10)[:, None]
    values = 1 + 10 * (ratios * morning + evening) / (1 + ratios)
    return qs.discover(
        labelled(values + np.random.default_rng(0).normal(0, 0.2, values.shape)), n_clusters=n_clusters
    )


@pytest.fixture(scope="module")
def roads():
    return traffic([0.5, 1, 2])


def test_the_higher_of_two_daily_peaks_is_named(roads):
    names, sentences = told(roads)
    expected = ["mainly at 17:00", "about equally at 08:00 and 17:00", "mainly at 08:00"]
    for label, words, share in zip(roads.label.values[::10], expected, [50, 100, 50], strict=True):
        assert f"peaks {words}" in names[label].lower()
        assert int(re.search(r"rise at \S+ is (\d+)%", sentences[label])[1]) == pytest.approx(share, abs=4)


def test_clusters_with_the_same_findings_are_named_by_how_they_differ():
    result = traffic([0.83, 1.2, 0.4])
    names, (evening, morning) = told(result)[0], result.label.values[[0, 10]]
    assert names[evening].endswith(f"and 17:00, leans more to 17:00 than in cluster {morning}")
    assert names[morning].endswith(f"and 17:00, leans more to 08:00 than in cluster {evening}")


def test_a_cluster_that_nothing_tells_from_its_namesake_is_named_by_its_medoid():
    result = traffic([0.5, 0.5, 2])
    twins = set(result.label.values[:20])
    assert len(twins) == 2
    assert all(told(result)[0][at].endswith(f", like {result.medoid.values[at]}") for at in twins)


def test_a_trait_that_a_stored_result_lacks_gives_no_finding(roads):
    step = roads.exemplar_trait.trait == "step"
    marked = roads.assign(exemplar_trait=roads.exemplar_trait.where(~step, roads.exemplar_membership[:, 0]))
    assert "jumpier" in told(marked)[1][0]
    assert "jumpier" not in told(marked.drop_sel(trait="step"))[1][0]


def test_among_many_kinds_each_name_is_true_of_its_own():
    count = 24
    result = qs.discover(meters([10] * count, days=14), n_clusters=count)
    names, sentences = told(result)
    assert len(set(names)) == count
    assert not [name for name in names if "like m" in name or "Nothing" in name]
    habits = np.array(HABITS)[np.random.default_rng(0).permutation(len(HABITS))][:count]
    for label, (hour, width, weekend) in zip(result.label.values[::10], habits, strict=True):
        name = names[label].lower()
        assert abs((int(re.search(r"peaks at (\d+):00", name)[1]) - hour + 12) % 24 - 12) <= 1
        assert "narrow peak" not in name or width == 1.2
        assert "broad peak" not in name or width == 4
        assert "quiet at weekends" not in name or weekend < 1
        assert "busy at weekends" not in name or weekend > 1
        if hours := re.search(r"mean day for (\d+) hours", sentences[label]):
            assert int(hours[1]) == pytest.approx(2 * np.sqrt(2 * np.log(2)) * width, abs=1.5)
    # Two weeks are too few to take the weekly pattern out, and that is all that these meters share.
    assert "beyond what the calendar explains" not in " ".join(sentences)


def test_a_finding_is_not_repeated_for_a_variable_that_follows_another_closely():
    noise = np.random.default_rng(0).normal(size=(3, 20, len(TIMES)))
    levels = np.repeat([10, 20], 10)[:, None]
    result = qs.discover(labelled(levels + noise[0], levels + noise[0] + 0.42 * noise[1], levels + noise[2]))
    assert result.sizes["described"] == 3
    for sentences in told(result)[1]:
        averaged = re.findall(r"(\w+) reads [^.:]*: it averages", sentences)
        assert sorted(averaged) in (["count", "other"], ["most", "other"])
