"""The docs' examples run, and their tables keep up with the code."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import qcdstream as qs
from docs.tools import reference, tutorial
from qcdstream.features.multiview import views
from qcdstream.features.multiview.view import all_parts
from qcdstream.settings.discover import DiscoverSettings
from qcdstream.settings.job import Settings
from tests.incidental import may_leave_out, may_warn

ROOT = Path(__file__).parent.parent
NUMBER = re.compile(r"(\d+(?:\.\d+)?)(%?)")


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL))


def assert_says_the_same(found, quoted):
    """Decimals and percentages are rounded, so another machine may print the next number."""
    assert NUMBER.sub("#", found).split() == NUMBER.sub("#", quoted).split()
    for (ours, percent), (theirs, _) in zip(NUMBER.findall(found), NUMBER.findall(quoted), strict=True):
        tolerance = 2 if percent else 2.5 * 10.0 ** -len(theirs.partition(".")[2]) * ("." in theirs)
        assert float(ours) == pytest.approx(float(theirs), abs=tolerance)


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    def run(page):
        names = {}
        exec(examples(page, "python"), names)
        return names

    monkeypatch.chdir(tmp_path)
    yield run
    pyplot.close("all")


def commands(text):
    return [shlex.split(line, comments=True) for line in re.findall(r"^ *qcdstream (.*)", text, re.MULTILINE)]


def test_the_readme(run_page, capsys):
    names = run_page("README.md")
    result, sound = names["result"], names["result"].truth >= 0
    assert qs.metrics.adjusted_rand(result.truth[sound], result.membership[sound]) == pytest.approx(1)
    assert capsys.readouterr().out.startswith("distinct")
    named = names["named"].qcd.to_frame()[sound.values]
    assert named.cluster_name.tolist() == named.kind.tolist()


def test_the_tutorial(run_page, command, tmp_path):
    """If its output has changed, run `python -m docs.tools.tutorial`, and reread the prose."""
    page, names = read("docs/tutorial.md"), {}
    assert_says_the_same(tutorial.with_output(page, names), page)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(images/tutorial/(.+?)\)", page))
    assert [name for name in names["named"].attrs if f"`{name}`" not in read("docs/reference.md")] == []

    lines = commands(examples("docs/tutorial.md", "sh"))
    assert lines[:4] == commands(examples("README.md", "sh")) == commands(command("--help")[1])
    lines.remove(
        ["report", "out", "-o", "report.html"]
    )  # the page has drawn one, and tests/cli runs the command
    assert [command(*line)[0] for line in lines] == [0] * 4
    exported = pd.read_csv("memberships.csv")
    assert exported.cluster_name.tolist() == names["named"].qcd.to_frame().cluster_name.tolist()


def test_the_page_on_refining(run_page):
    names = run_page("docs/refine.md")
    assert names["coarse"].n_clusters == 2
    assert set(names["named"].cluster_name.values) == {"road", "works", "field"}


def test_the_page_on_views(run_page):
    names = run_page("docs/views.md")
    assert "level" not in names["result"]["view"]
    assert names["regions"].view_share.idxmax() == "facts"


def test_the_page_on_cluster(run_page):
    result = run_page("docs/cluster.md")["result"]
    assert result.cluster_size.values.tolist() == [5, 5, 5]
    assert [name for name in result.attrs if f"`{name}`" not in read("docs/reference.md")] == []


def test_a_view_takes_one_file(tmp_path, monkeypatch, request):
    """The example in architecture.md, in a folder that is searched as if it were the package's."""
    (tmp_path / "time_above.py").write_text(examples("docs/architecture.md", "python"))
    monkeypatch.setattr(views, "__path__", [*views.__path__, str(tmp_path)])
    all_parts.cache_clear()
    request.addfinalizer(all_parts.cache_clear)
    skews = np.repeat([1, -1], 10)
    series = skews[:, None, None] * np.random.default_rng(0).exponential(size=(20, 1000, 1))
    result = qs.discover(series, views=["time_above"], n_clusters=2)
    assert qs.metrics.adjusted_rand(skews > 0, result.membership) == pytest.approx(1)
    assert result.view_repeatability.item() > 0.5


@may_leave_out
@may_warn("Placed")
def test_the_results_page_quotes_what_it_prints(run_page, tmp_path, capsys):
    run_page("docs/results.md")
    printed = capsys.readouterr().out.strip()
    quoted = " ".join(re.findall(r"^> (.*)", read("docs/results.md"), re.MULTILINE))
    assert_says_the_same(printed, quoted)
    assert {path.name for path in tmp_path.iterdir()} == {"report.html", "scaling.png"}


def test_the_estimators_page(run_page):
    assert run_page("docs/estimators.md")["memberships"].shape == (15, 3)


def test_the_reference_is_what_the_code_generates():
    page = read("docs/reference.md")
    assert page == reference.filled(page), "Run `python -m docs.tools.reference`."


def test_every_public_name_is_in_the_reference():
    page = read("docs/reference.md")
    names = [*qs.__all__, *qs.metrics.__all__, *qs.plot.__all__, *Settings.model_fields]
    names += DiscoverSettings.model_fields
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def test_links_lead_to_files():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_lists_every_page():
    """The site's navigation is made from its tables."""
    listed = re.findall(r"^\| \[.+?\]\(docs/(\S+\.md)\) \|", read("README.md"), re.MULTILINE)
    assert sorted(listed) == sorted(page.name for page in ROOT.glob("docs/*.md"))
