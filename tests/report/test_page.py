"""The report of `cluster`, then that of `discover` and the way of names from its page to `refine`.

They are one module so as to share one browser.
"""

import csv
import itertools
import subprocess
import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import qcdstream as qs
from qcdstream.analysis.examples import with_examples
from qcdstream.analysis.findings.cluster_names import cluster_names
from qcdstream.analysis.summary import cluster_verdicts, summarise
from qcdstream.report.galleries import Galleries
from qcdstream.report.overview import merges
from qcdstream.report.reading_charts import ReadingCharts
from qcdstream.report.tables import composition
from tests.incidental import may_warn

SIZES, PEAKS = [150, 50, 8], [7, 19, 13]
VARIABLES = ["Active power in the hour before, mean (kW)", "Active power in the hour before, noise (kW)"]
NAMES = ['=HYPERLINK("x","y")', "'quoted, <b>& 测站", "_$NA$"]
IDS = ["007", "-5", "@sum", '</script>"a,b"']
HOSTILE = [
    "</script><script>window.hacked = 1</script>",
    '"><img src=x onerror="window.hacked = 1">',
    "{{ 7 * 7 }} &amp; $\\frac$",
    "_测站\x07",
]


@pytest.fixture(scope="module")
def second_run(cluster, sensors, tmp_path_factory):
    """A result and its report, after s00 has gone, s01 has moved, s02 has failed and s39 has arrived."""
    folder = tmp_path_factory.mktemp("report")
    cluster(sensors[:-1], n_clusters=3, output=folder / "out")
    changed = sensors.copy()
    changed.values[1], changed.values[2] = sensors.values[30], np.nan
    result = cluster(changed[1:], n_clusters=[2, 3], output=folder / "out", stability=True)
    qs.write_report(folder / "out", folder / "report.html")
    return result, folder / "report.html"


def column(page, heading):
    index = page.locator("#series th").all_text_contents().index(heading)
    return page.locator(f"#series tbody tr:visible td:nth-child({index + 1})").all_text_contents()


def shortlist(page, title):
    return page.locator(f"div:has(> h3:text-is('{title}')) .id").all_text_contents()


def test_the_page_tells_the_whole_story(visit, second_run):
    result, path = second_run
    page, explanation = visit(path), qs.explain(result)
    assert page.inner_text("h1") == f"{result.n_used} series in 3 clusters"
    assert page.inner_text("#warnings .warning").startswith("Left out 2 of 39 series")
    assert page.locator("article li:first-child").all_inner_texts() == list(explanation.sentence[:, 0].values)
    assert page.locator("article .id").all_inner_texts() == list(result.medoid.values)
    assert shortlist(page, "Ambiguous") == list(result.qcd.ambiguous().series.values)
    assert shortlist(page, "Most outlying") == list(result.qcd.outliers().series.values)
    assert shortlist(page, "Left out") == list(result.series.values[result.label < 0])
    firsts = [shortlist(page, title)[0] for title in ("Gone", "Moved", "Now left out", "Arrived")]
    assert firsts == ["s00", "s01", "s02", "s39"]
    labels = page.locator("figure svg").evaluate_all("(all) => all.map((svg) => svg.ariaLabel)")
    assert labels == ["Behaviour", "Location", "Search"]
    assert page.locator("#spectra svg").count() == 9
    assert page.locator("article .name").all_inner_texts() == list(explanation["name"].values)


def test_the_page_says_how_far_to_trust_it(visit, second_run):
    result, path = second_run
    page = visit(path)
    assert (
        page.locator("section").first.locator(".lead").inner_text() == summarise(result)["verdict_sentence"]
    )
    shown = [float(cell or "nan") for cell in column(page, "Confidence")]
    np.testing.assert_allclose(shown, result.confidence, atol=0.006)
    own = result.isel(series=0).sel(cluster=result.label.values[0])
    ends = [float(end) for end in column(page, "Membership, 90% interval")[0].split("–")]
    assert ends == pytest.approx([own.membership_low.item(), own.membership_high.item()], abs=0.006)
    assert page.locator("#changes tr:has(mark) .id").all_inner_texts() == ["s01"]
    assert page.locator("article .trust").count() == 3


def test_a_selected_series_is_ringed_where_it_is_drawn(visit, second_run):
    result, path = second_run
    page, row = visit(path), 5
    page.locator("#series tbody tr").nth(row).click()
    for picture in page.locator(".marked").all():
        point, ring = (picture.locator(each).bounding_box() for each in (f"[data-row='{row}']", ".ring"))
        for start, size in (("x", "width"), ("y", "height")):
            assert ring[start] + ring[size] / 2 == pytest.approx(point[start] + point[size] / 2, abs=2)
    places = (
        page.locator(".marked")
        .last.locator("circle")
        .evaluate_all(
            "(all) => all.map((dot) => [+dot.dataset.row, dot.cx.baseVal.value, dot.cy.baseVal.value])"
        )
    )
    rows, x, y = np.array(places).T
    assert np.corrcoef(x, result.lon.values[rows.astype(int)])[0, 1] > 0.999
    assert np.corrcoef(y, result.lat.values[rows.astype(int)])[0, 1] < -0.999
    page.locator("#series tbody tr").nth(1).press("Enter")  # left out, so it is on the map alone
    assert [ring.is_visible() for ring in page.locator(".ring").all()] == [False, True]


def test_views_bring_their_shares_and_the_variables_at_fault(visit, cluster, sensors, tmp_path):
    series = sensors.copy().assign_coords(shelf=("series", ["top", "bottom"] * 20))
    series.values[:3, :, 1] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="Placed 3"):
        result = cluster(series, n_clusters=2, views="all")
    qs.write_report(result, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert "stability=True" in page.inner_text("#verdict")
    assert page.locator("#by-view tr").count() == result.sizes["view"]
    assert page.locator("article svg[aria-label^='Typical day']").count() == 2 * 3
    assert page.locator("#left-out tr:has-text('O3') td").all_inner_texts() == ["O3", "1", "3"]
    assert column(page, "Status")[0] == "ok, without O3"
    assert "kind goes strongly" in page.inner_text("#separation")
    assert "shelf" in page.inner_text("#unlinked")


def test_the_table_is_searched(visit, second_run):
    page = visit(second_run[1])
    page.fill("input", "S1 TRAFFIC")
    assert column(page, "Series") == ["s10", "s11"]
    assert page.inner_text("output").startswith("2 of 39 rows")
    page.fill("input", "")
    assert len(column(page, "Series")) == 39


def test_the_table_is_sorted_by_value_with_blanks_last(visit, second_run):
    page = visit(second_run[1])
    for heading, descending in itertools.product(["Outlier score", "lon"], [False, True]):
        page.locator(f"#series th button:text-is('{heading}')").click()
        cells = column(page, heading)
        filled = [cell for cell in cells if cell]
        assert cells[: len(filled)] == sorted(filled, key=float, reverse=descending)


def test_hostile_names_stay_text(visit, cluster, sensors, tmp_path):
    ids = [f"{HOSTILE[row % 4]}{row}" for row in range(40)]
    series = sensors[:, :336].assign_coords(series=ids, variable=HOSTILE[1:], kind=("series", HOSTILE * 10))
    result = cluster(series.rename(kind="<u>kind"), n_clusters=2, levels=[0.5], robust="noise")
    qs.write_report(
        result.assign_attrs(source=f"s3://me:hunter2@lake {HOSTILE[0]}"), tmp_path / "report.html"
    )
    page = visit(tmp_path / "report.html")
    assert column(page, "Series") == ids
    assert column(page, "<u>kind") == HOSTILE * 10
    assert page.evaluate("[window.hacked, document.scripts.length]") == [None, 1]
    assert "hunter2" not in page.content()
    page.fill("input", "onerror")
    assert len(column(page, "Series")) == 10


def test_a_large_table_is_capped_and_says_so(visit, large, tmp_path):
    whole = large.isel(level=[1], level2=[1]).assign_attrs(n_used=int((large.label >= 0).sum()))
    qs.write_report(whole, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert "capped at 2,000 of the 30,000 series" in page.inner_text("#series .capped")
    ids = page.locator("#series tbody .id").all_text_contents()
    assert len(set(ids)) == 2000
    assert set(shortlist(page, "Most outlying")) < set(ids)
    assert (tmp_path / "report.html").stat().st_size < 2_000_000


def test_a_bare_array_is_reported_to_a_url(cluster):
    values = qs.simulate("toy", length=200).values[:, :, :1]
    result = cluster(
        values, n_clusters=2, n_components=1, levels=[0.5], method="correlation", robust="trimmed"
    )
    qs.write_report(result, "memory://reports/bare.html")
    page = fsspec.filesystem("memory").cat("reports/bare.html").decode()
    assert "15 series in 2 clusters" in page
    assert "method = correlation" in page
    assert "Location" not in page
    assert "previous run" not in page


def test_bad_arguments_write_nothing(result, tmp_path):
    for source, name, message in [
        (result, "readings.csv", "must end in .html"),
        (result.isel(series=slice(5)), "report.html", "whole result"),
        (result.qcd.members(0), "report.html", "needs 'medoid'"),
        (tmp_path / "absent", "report.html", "absent"),
    ]:
        with pytest.raises(qs.QcdstreamError, match=message):
            qs.write_report(source, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def found():
    """Meters of three kinds, one of them rare. The meter at row 9 is broken."""
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(3), SIZES)
    hours = np.arange(24 * 14) % 24
    values = rng.normal(2, 0.1, (len(truth), len(hours), 2))
    values[..., 0] += np.exp(-((hours - np.array(PEAKS)[truth, None]) ** 2) / 4)
    values[9, :, 0] = rng.normal(size=len(hours)).cumsum() * 100
    ids = [f"{IDS[row % 4]}{row}" for row in range(len(truth))]
    times = pd.date_range("2024-01-01", periods=len(hours), freq="h")
    coordinates = {"series": ids, "time": times, "variable": VARIABLES, "truth": ("series", truth)}
    return qs.discover(xr.DataArray(values, coordinates, ("series", "time", "variable")), n_clusters=3)


@pytest.fixture(scope="module")
def report(found, tmp_path_factory):
    path = tmp_path_factory.mktemp("found") / "report.html"
    qs.write_report(found, path)
    return path


@pytest.fixture(scope="module")
def out(found, tmp_path_factory):
    """The output of `refine`. Five of each kind are known, and one more has the wrong name."""
    truth = found.truth.to_series()
    known = truth.groupby(truth).head(5).map(dict(enumerate(NAMES)))
    known[truth.index[20]] = NAMES[1]
    out = tmp_path_factory.mktemp("named") / "out"
    with pytest.warns(qs.QcdstreamWarning, match="looks? misnamed"):
        qs.refine(found, known=known, output=out)
    return out


@pytest.fixture(scope="module")
def named(out):
    return qs.open_result(out)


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
    assert sorted(rows.locator(".name").all_inner_texts()) == sorted(cluster_names(found).values())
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


@may_warn("looks? misnamed")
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
    code, printed, _ = command("show", out, "--cluster", NAMES[2])
    assert (code, named.series.values[-1] in printed, named.series.values[0] in printed) == (0, True, False)
    legend = qs.plot.typical_day(out, ax=Figure().add_subplot()).get_legend()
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
    fewer = with_examples(found.isel(exemplar=slice(40)))
    readings = ReadingCharts(fewer)
    tiles = Galleries(readings, []).to_name([0])
    assert not set(fewer.qcd.to_label().series.values) <= readings.exemplars.keys()
    assert len({tile.row["id"] for tile in tiles if tile.pictures}) == 20


def test_a_path_stands_for_its_result(named, out):
    xr.testing.assert_identical(qs.explain(out), qs.explain(named))
    xr.testing.assert_identical(qs.scaling(str(out)), qs.scaling(named))
    xr.testing.assert_allclose(qs.distances(out), qs.distances(named))


def test_a_cluster_is_described_from_48_members_or_all(found):
    n_measured = with_examples(found).example_trait.notnull().any(["variable", "trait"]).sum("example")
    assert n_measured.values.tolist() == np.minimum(found.cluster_size.values, 48).tolist()


def test_a_cluster_that_does_not_come_back_is_never_called_distinct(found, tmp_path):
    shaky = found.assign(
        cluster_stability=("cluster", [0.9, 0.4, 0.9]), cluster_overlap=("cluster", [0.1, 0.1, 0.8])
    ).assign_attrs(verdict="continuum")
    assert cluster_verdicts(shaky) == ["distinct", "unstable", "overlapping"]
    assert cluster_verdicts(shaky.assign_attrs(verdict="unrepeatable")) == ["unstable"] * 3
    qs.write_report(shaky, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("it stands apart from") == 1
    assert "Cluster 0 is distinct. Cluster 2 is a slice of a continuum" in page
    assert "Cluster 1 is unstable" in page


def test_a_card_lists_only_coordinates_that_most_members_share(found):
    lots = np.array([f"lot {row % 25}" for row in range(sum(SIZES))], object)
    kinds = np.array(["shop", "home", "school"], object)[found.truth.values]
    listed = composition(found.assign_coords(lot=("series", lots), kind=("series", kinds)))
    assert [list(each) for each in listed.values()] == [["kind"]] * 3
    assert listed[2]["kind"] == {"school": 8}


def test_a_card_shows_a_member_that_bears_out_its_findings(found):
    medoid = found.exemplar_series == found.medoid[0].item()
    odd = found.assign(exemplar_trait=found.exemplar_trait.where(~medoid, 9.0))
    shown = ReadingCharts(with_examples(odd)).typical
    assert shown[0] != found.medoid[0]
    assert found.label.sel(series=shown).values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("overlap", "is_last_across_gap"), [(0.9, False), (0.2, True)])
def test_merges_follow_the_stored_groups_and_agree_with_the_verdicts(overlap, is_last_across_gap):
    groups = [[0, 1, 2, 3], [0, 1, 2, 1], [0, 1, 0, 1], [0, 0, 0, 0]]
    tree = xr.Dataset(
        {
            "merged_group": (("merged_clusters", "cluster"), groups),
            "merged_overlap": ("merged_clusters", [0.9, 0.2, 0.7, np.nan]),
            "cluster_overlap": ("cluster", [0.2, 0.9, overlap, 0.9]),
        }
    )
    assert [(each.parts, each.is_across_gap) for each in merges(tree)] == [
        (([1], [3]), False),
        (([0], [2]), True),
        (([0, 2], [1, 3]), is_last_across_gap),
    ]


def test_the_command_imports_no_heavy_library_for_a_report(out, tmp_path):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "qcdstream",
        "report",
        out,
        "-o",
        tmp_path / "report.html",
    ]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    imported = {line.split()[-1] for line in log.splitlines()}
    assert imported & {"xarray", "matplotlib", "numba", "scipy", "dask", "zarr"} == {"xarray"}
    assert "208 series in 3 clusters" in (tmp_path / "report.html").read_text(encoding="utf-8")
