"""Series whose kinds the user names."""

import json

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.pipeline.discover.known import Known
from tests.incidental import may_warn
from tests.networks import meters
from tests.tolerances import OTHER_ROUTE, assert_close

NAMES = np.array(["home", "shop", "pump"], object)
ONE_EACH = {"m0": "home", "m125": "shop", "m145": "pump"}


def named(result):
    return result.qcd.to_frame()["cluster_name"].to_numpy()


def told(result, rows):
    return pd.Series(NAMES[result.truth.values[rows]], result.series.values[rows])


def test_one_known_series_a_name_is_enough(unequal_meters, unequal, tmp_path):
    result = qs.refine(unequal, known=ONE_EACH)
    assert (named(result) == NAMES[result.truth]).all()
    assert "accuracy" not in result.attrs
    assert qs.explain(result).name.values.tolist() == NAMES.tolist()
    placed = qs.assign(result, unequal_meters)
    assert_close(placed.membership, result.membership, OTHER_ROUTE)
    assert (named(placed) == named(result)).all()
    assert qs.track(result, unequal_meters[:2], window="7d").cluster_name.values.tolist() == NAMES.tolist()
    qs.export(result, tmp_path / "out.csv")
    assert (pd.read_csv(tmp_path / "out.csv")["cluster_name"] == named(result)).all()
    assert "cluster_name" in qs.refine(result, n_clusters=4).coords
    assert "cluster_name" not in qs.refine(result, known={}).coords


@may_warn("looks? misnamed")  # those next to the median
def test_names_decide_where_behaviour_alone_would_not():
    series = meters([60], days=14)
    means = series.mean(["time", "variable"]).values
    is_large = means > np.median(means)
    size = np.where(np.arange(60) < 20, np.where(is_large, "large", "small"), "")
    result = qs.discover(series.assign_coords(size=("series", size)), known="size")
    assert np.mean((named(result) == "large") == is_large) > 0.85
    assert result.accuracy_low < result.accuracy <= result.accuracy_high
    assert result.accuracy > 0.7


def test_a_kind_that_nobody_named_is_marked_or_gets_an_extra_cluster(unequal):
    known = told(unequal, [0, 1, 120, 121])
    assert (qs.refine(unequal, known=known).is_unfamiliar == (unequal.truth == 2)).all()
    result = qs.refine(unequal, known=known, n_clusters=3)
    assert (named(result) == np.array(["home", "shop", ""])[result.truth]).all()
    assert result.qcd.to_label(3).truth.values.tolist().count(2) >= 1


def test_a_misnamed_series_is_listed_and_does_no_harm(unequal):
    known = told(unequal, [*range(5), *range(120, 125), *range(140, 145)])
    known["m0"] = "pump"
    with pytest.warns(qs.QcdstreamWarning, match="1 known series looks misnamed.*m0"):
        result = qs.refine(unequal, known=known)
    assert result.series[result.looks_misnamed].values.tolist() == ["m0"]
    assert (result.left_out_name[0], named(result)[0]) == ("home", "pump")
    assert (named(result)[1:] == NAMES[result.truth[1:]]).all()
    assert result.cluster_size.values.tolist() == [119, 20, 9]


@pytest.mark.filterwarnings("ignore:.*looks? misnamed")
def test_names_that_the_readings_cannot_tell_apart_are_said_to_be_so(unequal):
    known = {f"m{row}": "ab"[row % 2] for row in range(24)} | {"m125": "shop", "m145": "pump"}
    with pytest.warns(qs.QcdstreamWarning, match="cannot tell apart"):
        result = qs.refine(unequal, known=known)
    assert [sorted(pair) for pair in json.loads(result.confused_names)] == [["a", "b"]]
    assert result.membership[24:120].max("cluster").mean() < 0.75


def test_a_name_keeps_its_number_from_run_to_run(unequal, tmp_path):
    first = qs.refine(unequal, known=ONE_EACH, output=tmp_path)
    swapped = qs.refine(unequal, known={"m0": "shop", "m125": "home", "m145": "pump"}, output=tmp_path)
    assert swapped.cluster_name.values.tolist() == first.cluster_name.values.tolist()
    assert swapped.n_moved == 140
    with pytest.warns(qs.QcdstreamWarning, match="had names, and this run's have none"):
        qs.refine(unequal, output=tmp_path)


def test_to_label_covers_every_kind_and_then_asks_of_the_doubtful(discovered):
    assert {0, 1, 2} <= set(discovered.qcd.to_label(5).truth.values.tolist())
    typical = discovered.qcd.to_label(3)
    result = qs.refine(discovered, known=typical.kind)
    asked = result.qcd.to_label(6)
    assert not np.isin(asked.series, typical.series).any()
    assert (asked.truth < 0).sum() >= 2
    assert len(result.qcd.to_label(1000).series) == result.n_used - 3


INDEX = pd.Index(["007", "a b", "=x", "12"])


@pytest.mark.parametrize(
    "text",
    [
        "series,name\n007,home\n'=x,'-shop\n12,\n",
        "007,home\n=x,-shop\n",
        "\ufeffKind;Meter\r\nhome;007\r\n-shop ;=x\r\n",
        "note,series,name\nsure,007,home\n,=x,-shop\n",
    ],
)
def test_a_file_of_names_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "known.csv").write_text(text, encoding="utf-8")
    known = Known.of(str(tmp_path / "known.csv"), INDEX, {}, {})
    assert (known.positions.tolist(), [known.names[code] for code in known.codes]) == (
        [0, 2],
        ["home", "-shop"],
    )


def test_an_absent_id_is_passed_over_with_a_warning():
    known = Known.of({"007": "home", 12: "shop", "gone": "home"}, INDEX, {}, {})
    assert (known.positions.tolist(), "gone" in known.notes[0]) == ([0, 3], True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"007": "home", "gone": "shop"}, "no series named 'shop'"),
        (pd.Series(["home", "shop"], ["007", "007"]), "'007' has more than one name"),
        ({"007": " "}, "names no series"),
        ("kinds", "neither a coordinate"),
    ],
)
def test_bad_names_get_a_clear_message(given, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        Known.of(given, INDEX, {}, {})


def test_fewer_clusters_than_names_are_refused(unequal):
    with pytest.raises(qs.QcdstreamError, match="3 names"):
        qs.refine(unequal, known=ONE_EACH, n_clusters=2)


def test_a_border_that_moves_is_no_real_change(tmp_path):
    before, after = (meters([30, 10, 30], days=14) for _ in range(2))
    after[1] = after[-1].values
    for series, middle in ((before, "home"), (after, "pump")):
        known = {"m0": "home", "m2": "home", "m30": middle, "m31": middle, "m40": "pump", "m41": "pump"}
        result = qs.discover(series, known=known, stability=True, output=tmp_path)
    assert result.n_moved == 11
    assert result.series[result.change_is_real].values.tolist() == ["m1"]
