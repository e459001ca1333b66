"""The docs' examples run, and their tables keep up with the code."""

import json
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import qcdstream as qs
from docs.tools import reference, tutorial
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


@may_leave_out
def test_the_readme(run_page, capsys):
    result = run_page("README.md")["result"]
    sound = result.truth >= 0
    assert qs.metrics.adjusted_rand(result.truth[sound], result.membership[sound]) == pytest.approx(1)
    assert "daily cycle" in capsys.readouterr().out


@may_leave_out
def test_the_tutorial(run_page, command, tmp_path):
    """If its output has changed, run `python -m docs.tools.tutorial`, and reread the prose."""
    page, names = read("docs/tutorial.md"), {}
    assert_says_the_same(tutorial.with_output(page, names), page)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(images/tutorial/(.+?)\)", page))
    assert [name for name in names["result"].attrs if f"`{name}`" not in read("docs/reference.md")] == []

    lines = [shlex.split(line)[1:] for line in examples("docs/tutorial.md", "sh").splitlines()]
    assert [command(*line)[0] for line in lines] == [0, 0, 0]
    assert {"report.html", "memberships.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert len(qs.runs("out")) == 2
    assert qs.open_result("out").n_moved == 0
    assert json.loads(command(*lines[0], "--json")[1])["committed"] is False


@may_leave_out
def test_the_how_to_page(run_page, capsys):
    assert run_page("docs/how-to.md")["result"].lag.values.tolist() == [*range(7), 12, 24, 168]
    assert "\n3 " in capsys.readouterr().out  # the number of clusters that the search chose


@may_leave_out
@may_warn("Placed")
def test_the_results_page_quotes_what_it_prints(run_page, tmp_path, capsys):
    run_page("docs/results.md")
    printed = capsys.readouterr().out.strip()
    quoted = " ".join(re.findall(r"^> (.*)", read("docs/results.md"), re.MULTILINE))
    assert_says_the_same(printed, quoted)
    assert {path.name for path in tmp_path.iterdir()} == {"report.html", "scaling.png"}


def test_the_estimators_page(run_page):
    assert run_page("docs/estimators.md")["memberships"].shape == (30, 3)


def test_the_reference_is_what_the_code_generates():
    page = read("docs/reference.md")
    assert page == reference.filled(page), "Run `python -m docs.tools.reference`."


def test_every_public_name_is_in_the_reference():
    page = read("docs/reference.md")
    names = [*qs.__all__, *qs.metrics.__all__, *qs.plot.__all__, *Settings.model_fields]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def test_links_lead_to_files():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
