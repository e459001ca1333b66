import fsspec
import numpy as np
import pytest

import qcdstream as qs
from qcdstream.analysis.summary import summarise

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
    page = visit(path)
    assert page.inner_text("h1") == f"{result.n_used} series in 3 clusters"
    assert page.inner_text("#warnings .warning").startswith("Left out 2 of 39 series")
    assert page.locator("article li:first-child").all_inner_texts() == list(
        qs.explain(result).sentence[:, 0].values
    )
    assert page.locator("article .id").all_inner_texts() == list(result.medoid.values)
    assert shortlist(page, "Ambiguous") == list(result.qcd.ambiguous().series.values)
    assert shortlist(page, "Most outlying") == list(result.qcd.outliers().series.values)
    assert shortlist(page, "Left out") == list(result.series.values[result.label < 0])
    firsts = [shortlist(page, title)[0] for title in ("Gone", "Moved", "Now left out", "Arrived")]
    assert firsts == ["s00", "s01", "s02", "s39"]
    labels = page.locator("figure svg").evaluate_all("(all) => all.map((svg) => svg.ariaLabel)")
    assert labels == ["Behaviour", "Location", "Search"]
    assert page.locator("#spectra svg").count() == 9
    assert page.locator("article .name").all_inner_texts() == list(qs.explain(result)["name"].values)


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
    series = sensors.copy()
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


def test_the_table_is_searched(visit, second_run):
    page = visit(second_run[1])
    page.fill("input", "S1 TRAFFIC")
    assert column(page, "Series") == ["s10", "s11"]
    assert page.inner_text("output").startswith("2 of 39 rows")
    page.fill("input", "")
    assert len(column(page, "Series")) == 39


@pytest.mark.parametrize("heading", ["Outlier score", "lon"])
def test_the_table_is_sorted_by_value_with_blanks_last(visit, second_run, heading):
    page = visit(second_run[1])
    for descending in (False, True):
        page.get_by_role("button", name=heading).click()
        cells = column(page, heading)
        filled = [cell for cell in cells if cell]
        assert cells[: len(filled)] == sorted(filled, key=float, reverse=descending)


def test_hostile_names_stay_text(visit, cluster, sensors, tmp_path):
    ids = [f"{HOSTILE[row % 4]}{row}" for row in range(40)]
    series = sensors.assign_coords(series=ids, variable=HOSTILE[1:], kind=("series", HOSTILE * 10))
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
