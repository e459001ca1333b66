"""The report of `discover`, and the way of names from its page to `refine`, the queries and the plots."""

import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import qcdstream as qs
from qcdstream.analysis.exemplars import described
from qcdstream.analysis.summary import cluster_verdicts
from qcdstream.report.galleries import Galleries
from qcdstream.report.overview import merges
from qcdstream.report.readings import KeptReadings
from tests.incidental import may_warn

SIZES, PEAKS = [150, 50, 8], [7, 19, 13]
VARIABLES = ["Active power in the hour before, mean (kW)", "Active power in the hour before, noise (kW)"]
NAMES = ['=HYPERLINK("x","y")', "'quoted, <b>& 测站", "_$NA$"]
IDS = ["007", "-5", "@sum", '</script>"a,b"']


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """The output of a job on meters of three kinds, one of them rare. The meter at row 9 is broken."""
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(3), SIZES)
    hours = np.arange(24 * 14) % 24
    values = rng.normal(2, 0.1, (len(truth), len(hours), 2))
    values[..., 0] += np.exp(-((hours - np.array(PEAKS)[truth, None]) ** 2) / 4)
    values[9, :, 0] = rng.normal(size=len(hours)).cumsum() * 100
    ids = [f"{IDS[row % 4]}{row}" for row in range(len(truth))]
    times = pd.date_range("2024-01-01", periods=len(hours), freq="h")
    coordinates = {"series": ids, "time": times, "variable": VARIABLES, "truth": ("series", truth)}
    out = tmp_path_factory.mktemp("discovered") / "out"
    qs.discover(xr.DataArray(values, coordinates, ("series", "time", "variable")), n_clusters=3, output=out)
    return out


@pytest.fixture(scope="module")
def found(out):
    return qs.open_result(out)


@pytest.fixture(scope="module")
def report(out):
    qs.write_report(out, out.parent / "report.html")
    return out.parent / "report.html"


@pytest.fixture(scope="module")
def named(found, out):
    """Five of each kind are known, and one more has the wrong name."""
    truth = found.truth.to_series()
    known = truth.groupby(truth).head(5).map(dict(enumerate(NAMES)))
    known[truth.index[20]] = NAMES[1]
    with pytest.warns(qs.QcdstreamWarning, match="look misnamed"):
        return qs.refine(found, known=known, output=out.parent / "named")


def saved(page, path):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(path)
    return path


def test_the_verdict_and_one_picture_of_all_clusters_come_first(visit, found, report):
    page = visit(report)
    assert page.locator("section").evaluate_all("(all) => all.map((each) => each.id)")[:2] == [
        "verdict",
        "overview",
    ]
    rows = page.locator("#overview a.row")
    assert sorted(rows.locator(".name").all_inner_texts()) == sorted(qs.explain(found)["name"].values)
    for number, peak in enumerate(PEAKS):
        row = page.locator(f"#overview a[href='#about-{number}']")
        assert f"Active power hour mean peaks at {peak:02}:00" in row.inner_text()
        path = row.locator("svg[aria-label^='Typical day of Active power hour mean'] path").get_attribute("d")
        heights = [float(point.split()[1].removesuffix("h0")) for point in path.split("L")]
        assert np.argmin(heights) == peak
    assert page.locator("#by-variable span").first.get_attribute("title") == VARIABLES[0]


def test_rare_kinds_and_outliers_are_shown_with_their_readings(visit, found, report):
    page = visit(report)
    assert found.truth.sel(series=page.locator(".rare .id").all_inner_texts()).values.tolist() == [2] * 3
    assert page.locator("#outliers .id").first.inner_text() == found.series.values[9]
    assert page.locator("#unusual .tile:not(:has(svg))").count() == 0


def test_names_typed_in_the_page_come_back_from_refine(visit, found, report, tmp_path):
    page = visit(report)
    assert page.is_disabled("#save")
    shown = page.locator("#naming .tile:has(svg) .id").all_text_contents()
    assert shown == found.qcd.to_label().series.values.tolist()
    typed = {series: NAMES[found.truth.sel(series=series).item()] for series in shown[:8]}
    for field, name in zip(page.locator("#naming input").all(), typed.values(), strict=False):
        field.fill(name)
    path = saved(page, tmp_path / "names.csv")
    header, *rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
    assert header == ["series", "name"]
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    given = qs.refine(found, known=path).known_name.to_series()
    assert given[given != ""].to_dict() == typed


@may_warn("look misnamed")
def test_known_series_are_judged_and_stay_in_the_saved_file(visit, named, tmp_path):
    qs.write_report(named, tmp_path / "report.html")
    page, wrong = visit(tmp_path / "report.html"), named.series.values[20]
    assert page.locator("article .name").all_text_contents() == named.cluster_name.values.tolist()
    assert f"{named.accuracy:.0%} of the known series" in page.inner_text("#known")
    assert f"{named.accuracy_low:.0%} to" in page.inner_text("#known")
    assert page.locator("#misnamed .id").all_text_contents() == [wrong]
    assert page.input_value("#misnamed input") == NAMES[1]
    page.fill("#misnamed input", NAMES[0])
    again = qs.refine(named, known=saved(page, tmp_path / "names.csv"))
    expected = named.known_name.to_series()
    assert again.known_name.to_series().to_dict() == expected.to_dict() | {wrong: NAMES[0]}


def test_a_name_finds_its_cluster_in_queries_plots_and_the_command(named, out, command):
    assert set(named.qcd.members(NAMES[2]).truth.values[:8]) == {2}
    with pytest.raises(qs.QcdstreamError, match=r"no cluster 'shop'.*NA"):
        named.qcd.members("shop")
    code, printed, _ = command("show", out.parent / "named", "--cluster", NAMES[2])
    assert (code, named.series.values[-1] in printed, named.series.values[0] in printed) == (0, True, False)
    legend = qs.plot.typical_day(out.parent / "named", ax=Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == named.cluster_name.values.tolist()


def test_a_name_that_is_a_number_is_not_mistaken_in_silence(named, out, command, monkeypatch):
    numbered = named.assign_coords(cluster_name=("cluster", ["2", "1", "0"]))
    assert numbered.qcd.members("2").sizes["series"] == numbered.cluster_size[0]
    assert numbered.qcd.members(2).sizes["series"] == numbered.cluster_size[2]
    monkeypatch.setattr(qs, "open_result", lambda *_, **__: numbered, raising=False)
    _, printed, note = command("show", out, "--cluster", "2")
    assert named.series.values[-1] in printed
    assert "named '2' is cluster 0" in note


def test_a_series_with_no_readings_kept_gives_way_to_one_with_some(found):
    fewer = described(found.isel(exemplar=slice(40)))
    readings = KeptReadings(fewer)
    tiles = Galleries(readings, []).to_name([0])
    assert not set(fewer.qcd.to_label().series.values) <= readings.exemplars.keys()
    assert len({tile.row["id"] for tile in tiles if tile.pictures}) == 20


def test_a_path_stands_for_its_result(found, out):
    xr.testing.assert_identical(qs.explain(out), qs.explain(found))
    xr.testing.assert_identical(qs.scaling(str(out)), qs.scaling(found))
    xr.testing.assert_allclose(qs.distances(out), qs.distances(found))


def test_a_cluster_is_described_from_48_members_or_all(found):
    n_measured = described(found).example_trait.notnull().any(["variable", "trait"]).sum("example")
    assert n_measured.values.tolist() == np.minimum(found.cluster_size.values, 48).tolist()


def test_a_cluster_that_does_not_come_back_is_never_called_distinct(found, tmp_path):
    shaky = found.assign(
        cluster_stability=("cluster", [0.9, 0.4, 0.9]), cluster_overlap=("cluster", [0.1, 0.1, 0.8])
    ).assign_attrs(verdict="continuum")
    assert cluster_verdicts(shaky) == ["distinct", "unstable", "overlapping"]
    assert cluster_verdicts(shaky.assign_attrs(verdict="unrepeatable")) == ["unstable"] * 3
    qs.write_report(shaky, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("it stands apart from") == 1


def test_merges_follow_the_stored_groups():
    groups = [[0, 1, 2, 3], [0, 1, 2, 1], [0, 1, 0, 1], [0, 0, 0, 0]]
    tree = xr.Dataset(
        {
            "merged_group": (("merged_clusters", "cluster"), groups),
            "merged_overlap": ("merged_clusters", [0.9, 0.2, 0.7, np.nan]),
            "cluster_overlap": ("cluster", [0.2, 0.9, 0.2, 0.9]),
        }
    )
    assert [(each.parts, each.is_across_gap) for each in merges(tree)] == [
        (([1], [3]), False),
        (([0], [2]), True),
        (([0, 2], [1, 3]), False),
    ]


def test_the_report_needs_neither_matplotlib_nor_numba(out, tmp_path):
    program = (
        "import sys; sys.modules.update(matplotlib=None, numba=None); import qcdstream as qs; "
        "qs.write_report(*sys.argv[1:])"
    )
    subprocess.run([sys.executable, "-c", program, out, tmp_path / "report.html"], check=True)
    assert "208 series in 3 clusters" in (tmp_path / "report.html").read_text(encoding="utf-8")
