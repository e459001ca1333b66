"""The docs' examples run, and their tables keep up with the code."""

import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import qcdstream as qs
from docs.tools import reference
from qcdstream.settings.job import Settings
from tests.incidental import may_leave_out, may_warn

ROOT = Path(__file__).parent.parent
RATE = re.compile(r"([\d.]+)%")  # rounded, so another machine may print the next number


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL))


def rates(sentence):
    return [float(rate) for rate in RATE.findall(sentence)]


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
    assert run_page("docs/tutorial.md")["result"].n_clusters == 3
    outcomes = [command(*shlex.split(line)[1:]) for line in examples("docs/tutorial.md", "sh").splitlines()]
    assert [code for code, _, _ in outcomes] == [0, 0, 0]
    assert "in 3 clusters" in outcomes[0][1]
    assert {"report.html", "memberships.csv"} <= {path.name for path in tmp_path.iterdir()}


@may_leave_out
@may_warn("Placed")
def test_the_results_page_quotes_what_it_prints(run_page, tmp_path, capsys):
    run_page("docs/results.md")
    printed = capsys.readouterr().out.strip()
    quoted = " ".join(re.findall(r"^> (.*)", read("docs/results.md"), re.MULTILINE))
    assert RATE.sub("", printed) == RATE.sub("", quoted)
    assert rates(printed) == pytest.approx(rates(quoted), abs=2)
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
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
