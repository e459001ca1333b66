import json
import shutil

import pytest

import qcdstream as qs
from qcdstream.pipeline.cluster import plan as cluster_plan


@pytest.fixture(scope="module")
def three_runs(three_kinds, tmp_path_factory):
    path = tmp_path_factory.mktemp("history")
    for first in range(3):
        qs.cluster(three_kinds[first:], n_clusters=3, output=path)
    return path


@pytest.fixture
def out(three_runs, tmp_path):
    return shutil.copytree(three_runs, tmp_path / "out")


def test_runs_lists_the_history(out, command):
    listed = json.loads(command("runs", out, "--json")[1])
    assert [(run["sequence"], run["n_series"], run["n_left"]) for run in listed] == [
        (1, 60, None),
        (2, 59, 1),
        (3, 58, 1),
    ]
    assert qs.open_result(out, run=2).run == qs.open_result(out, run=listed[1]["run"]).run == listed[1]["run"]
    with pytest.raises(qs.QcdstreamError, match="no run '7'"):
        qs.open_result(out, run=7)


def test_prune_keeps_the_newest_runs_and_their_blocks(out):
    ids = qs.runs(out).run.tolist()
    dead = out / "runs" / "20200101T000000Z-0123abcd"
    dead.mkdir()
    (out / "notes.txt").write_text("mine")
    assert qs.prune(out, keep=2) == [ids[0], dead.name]
    assert qs.runs(out).run.tolist() == ids[1:]
    assert {path.name for path in (out / "runs").iterdir()} == set(ids[1:])
    assert len(list((out / "features").iterdir())) == 1
    assert (out / "notes.txt").exists()
    assert qs.open_result(out, run=2).sizes["series"] == 59
    with pytest.raises(qs.QcdstreamError, match="at least 1"):
        qs.prune(out, keep=0)


def test_prune_leaves_a_run_in_progress_alone(three_kinds, out, monkeypatch):
    fit_collection, seen = cluster_plan.fit_collection, []

    def prune_meanwhile(*args):
        blocks = set((out / "features").iterdir())
        seen.append((len(qs.prune(out, keep=1)), len(list((out / "runs").iterdir()))))
        assert set((out / "features").iterdir()) == blocks
        return fit_collection(*args)

    monkeypatch.setattr(cluster_plan, "fit_collection", prune_meanwhile)
    qs.cluster(three_kinds[5:], n_clusters=3, output=out, block_size=20)
    assert seen == [(2, 2)]
    assert qs.runs(out).index.tolist() == [3, 4]


def test_prune_keeps_older_runs_while_the_newest_is_damaged(out):
    next((out / "runs" / qs.runs(out).run[3]).rglob("score/c/0/0")).write_bytes(b"")
    with pytest.raises(qs.QcdstreamError, match="damaged"):
        qs.prune(out, keep=1)
    assert len(qs.runs(out)) == 3


def test_a_damaged_old_commit_blocks_nothing(out):
    (out / "commits" / "00000002.json").write_text("")
    with pytest.warns(qs.QcdstreamWarning, match="00000002.json is damaged"):
        assert qs.runs(out).index.tolist() == [1, 3]
    with pytest.warns(qs.QcdstreamWarning, match="is skipped"):
        assert qs.prune(out, keep=2) == []
    with pytest.warns(qs.QcdstreamWarning, match="is skipped"):
        qs.prune(out, keep=1)
    assert [path.name for path in (out / "commits").iterdir()] == ["00000003.json"]
