"""A reader sees the previous whole result or the new one, whatever happens to a job."""

import errno
import itertools
import json
import multiprocessing
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.store import folder
from qcdstream.store.folder import Folder
from qcdstream.store.output import Run
from tests.store import killed_jobs
from tests.tolerances import REFIT


@pytest.fixture(scope="module")
def first_output(three_kinds, tmp_path_factory):
    path = tmp_path_factory.mktemp("first")
    qs.cluster(three_kinds[:50], n_clusters=3, output=path)
    return path


@pytest.fixture
def out(first_output, tmp_path):
    return shutil.copytree(first_output, tmp_path / "out")


def store_of(out):
    return out / "runs" / qs.runs(out).run.iloc[-1] / "result.zarr"


def test_plain_xarray_opens_the_store(out):
    stored, result = xr.open_zarr(store_of(out)), qs.open_result(out)
    xr.testing.assert_equal(stored.membership, result.membership)
    assert stored.label.dtype == np.int32
    assert json.loads((store_of(out) / "label" / "zarr.json").read_text())["fill_value"] == -1
    assert stored.status.values.tolist() == ["ok"] * 50


def test_a_stored_result_is_the_one_in_memory(three_kinds, fitted, tmp_path):
    stored = qs.cluster(three_kinds, n_clusters=3, output=tmp_path)
    xr.testing.assert_allclose(stored, fitted, atol=REFIT)
    assert stored.attrs.keys() == {*fitted.attrs, "run"}


def test_sigkill_at_any_write_loses_nothing(three_kinds, first_output, out, tmp_path):
    options = {"n_clusters": 3, "block_size": 20}
    killed = shutil.copytree(first_output, tmp_path / "killed")
    process = multiprocessing.get_context("forkserver").Process(
        target=killed_jobs.die_half_way, args=(three_kinds, killed, options)
    )
    process.start()
    with killed_jobs.snapshots(out, tmp_path) as stages:
        whole = qs.cluster(three_kinds, output=out, **options)
    process.join()
    assert process.exitcode == -signal.SIGKILL
    before, outputs = qs.open_result(first_output), [killed, *stages]
    assert len(outputs) > 10
    assert whole.sizes["series"] == 60
    assert [qs.open_result(stage).run for stage in stages[-2:]] == [before.run, whole.run]
    for output in outputs:
        seen = qs.open_result(output)
        xr.testing.assert_allclose(seen, before if seen.run == before.run else whole, atol=REFIT)
    for output in (killed, stages[0], stages[3], *stages[-2:]):
        xr.testing.assert_allclose(qs.cluster(three_kinds, output=output, **options), whole, atol=REFIT)


def test_a_run_that_failed_picks_up_its_blocks(three_kinds, command, tmp_path, monkeypatch):
    qs.ingest(three_kinds, tmp_path / "in.zarr")
    arguments = (
        "cluster",
        tmp_path / "in.zarr",
        "-o",
        tmp_path / "out",
        "--n-clusters",
        3,
        "--block-size",
        20,
        "--json",
    )
    with monkeypatch.context() as patch:
        patch.setattr(Run, "commit", lambda *_: sys.exit(9))
        assert command(*arguments)[0] == 9
    summary = json.loads(command(*arguments)[1])
    assert (summary["committed"], summary["n_blocks"], summary["n_blocks_reused"]) == (True, 3, 3)


@pytest.mark.parametrize(
    ("failure", "place"),
    [
        (errno.ENOSPC, "features"),
        (errno.ENOSPC, "membership"),
        (errno.EIO, "score/c"),
        (errno.ENOSPC, "commits"),
    ],
)
def test_a_full_disk_or_a_failing_write_loses_nothing(three_kinds, out, monkeypatch, failure, place):
    def failing_open(path, mode):
        if place not in path:
            return open(path, mode)
        Path(path).write_bytes(b"half")
        raise OSError(failure, os.strerror(failure))

    before = qs.open_result(out)
    with monkeypatch.context() as patch:
        patch.setattr(folder, "open", failing_open, raising=False)
        with pytest.raises(qs.StorageError, match=os.strerror(failure)):
            qs.cluster(three_kinds, n_clusters=3, output=out)
    xr.testing.assert_identical(qs.open_result(out), before)
    assert not list(out.rglob(".partial-*"))
    assert qs.cluster(three_kinds, n_clusters=3, output=out).previous_run == before.run


@pytest.mark.parametrize("same_job", [False, True])
def test_a_job_that_loses_a_race_follows_the_winner(three_kinds, out, monkeypatch, same_job):
    create, rival = Folder.create, []

    def overtaken(*args):
        monkeypatch.setattr(Folder, "create", create)
        rival.append(qs.cluster(three_kinds if same_job else three_kinds[5:], n_clusters=3, output=out))
        return create(*args)

    monkeypatch.setattr(Folder, "create", overtaken)
    result = qs.cluster(three_kinds, n_clusters=3, output=out)
    assert (result.run if same_job else result.previous_run) == rival[0].run
    assert len(qs.runs(out)) == len(list((out / "runs").iterdir())) == (2 if same_job else 3)


def test_jobs_racing_into_a_new_output_all_commit(three_kinds, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda n: qs.cluster(three_kinds[n:], n_clusters=3, output=tmp_path), range(3)))
    results = [qs.open_result(tmp_path, run=run) for run in qs.runs(tmp_path).run]
    assert sorted(result.sizes["series"] for result in results) == [58, 59, 60]
    assert all(later.previous_run == earlier.run for earlier, later in itertools.pairwise(results))


@pytest.mark.parametrize("name", ["thesis.tex", "runs/experiment-1/events", "commits/1.json"])
def test_someone_elses_folder_is_refused(three_kinds, tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(qs.QcdstreamError, match="not qcdstream's"):
        qs.cluster(three_kinds, n_clusters=3, output=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-1] + b"\x07")]
)
@pytest.mark.parametrize("name", ["membership/c/0/0", "label/c/0", "zarr.json", "../manifest.json"])
def test_damage_is_an_error(out, name, harm):
    harm(store_of(out) / name)
    with pytest.raises(qs.StorageError, match=r"is (missing|damaged)"):
        qs.open_result(out)


def test_a_large_result_is_lazy_and_checked_as_it_is_read(out, monkeypatch):
    monkeypatch.setattr("qcdstream.store.results.MOST_SERIES_LOADED", 10)
    result = qs.open_result(out)
    assert result.membership.groupby("truth").mean().chunks
    assert result.where(result.status == "ok", drop=True).outlier_score.groupby(result.label).mean().size == 3
    (store_of(out) / "membership/c/0/0").unlink()
    with pytest.raises(qs.QcdstreamError, match="membership/c/0/0 is missing"):
        result.membership.load()


def test_running_again_replaces_a_damaged_result(three_kinds, out):
    (store_of(out) / "score/c/0/0").unlink()
    with pytest.warns(qs.QcdstreamWarning, match="Run 1 is damaged"):
        qs.cluster(three_kinds[:50], n_clusters=3, output=out)
    assert qs.open_result(out).score.notnull().all()


def test_a_newer_format_is_neither_read_nor_written_to(three_kinds, out):
    (commit,) = (out / "commits").iterdir()
    commit.write_text(json.dumps({"format_version": 999}))
    for attempt in (lambda: qs.open_result(out), lambda: qs.cluster(three_kinds, n_clusters=3, output=out)):
        with pytest.raises(qs.QcdstreamError, match=r"format_version 999.*Upgrade"):
            attempt()


def test_a_damaged_result_is_worth_a_retry(out, command):
    (store_of(out) / "label/c/0").unlink()
    assert command("show", out)[0] == 1


@pytest.mark.parametrize("when", ["before its commit", "during its commit", "before its manifest"])
def test_a_job_that_was_pruned_while_suspended_commits_nothing(three_kinds, out, monkeypatch, when):
    owner, method = {"before its commit": (Run, "commit"), "during its commit": (Folder, "create")}.get(
        when, (Folder, "write")
    )
    original, before = getattr(owner, method), qs.open_result(out)

    def suspended(self, first, *args, **kwargs):
        if method != "write" or first == "manifest.json":
            monkeypatch.setattr(owner, method, original)
            for heartbeat in out.glob("runs/*/heartbeat"):
                heartbeat.write_text("2020-01-01T00:00:00+00:00")
            assert len(qs.prune(out, keep=5)) == 1
        return original(self, first, *args, **kwargs)

    monkeypatch.setattr(owner, method, suspended)
    with pytest.raises(qs.StorageError, match="removed before it was committed"):
        qs.cluster(three_kinds, n_clusters=3, output=out)
    assert qs.open_result(out).run == before.run


def test_prune_spares_a_job_that_wakes_and_commits_meanwhile(three_kinds, out, monkeypatch):
    run = qs.cluster(three_kinds, n_clusters=3, output=out).run
    commit, remove = out / "commits/00000002.json", Folder.remove
    content = commit.read_bytes()
    commit.unlink()
    (out / "runs" / run / "heartbeat").write_text("2020-01-01T00:00:00+00:00")
    monkeypatch.setattr(Folder, "remove", lambda self: (commit.write_bytes(content), remove(self)))
    assert qs.prune(out, keep=5) == []
    assert qs.open_result(out).run == run


def test_names_that_a_store_cannot_keep_come_back_as_they_were(three_kinds, tmp_path):
    facts = {
        name: ("series", [f"{name}{n}" for n in range(60)]) for name in ("Status", "STATUS", "logger id")
    }
    series = qs.ingest(
        three_kinds.assign_coords(facts | {"Time": ("series", range(60))}), tmp_path / "in.zarr"
    )
    result = qs.cluster(series, n_clusters=3, output=tmp_path / "out")
    for name in ("a.zarr", "a.nc"):
        qs.export(result, tmp_path / name)
    assert {name: result.coords[name].values[7] for name in facts} == {name: f"{name}7" for name in facts}
    assert (result.status.values[7], result.Time.values[7]) == ("ok", 7)
    paths = [str(path) for path in tmp_path.rglob("*")]
    assert len({path.casefold() for path in paths}) == len(paths)


def test_other_options_or_other_code_commit_anew(three_kinds, tmp_path, monkeypatch):
    data = three_kinds.reset_coords(drop=True).to_dataset("variable").rename(series="a")
    run = qs.cluster(data, series="a", n_clusters=3, output=tmp_path).run
    assert qs.cluster(data, series="a", as_of=5000, n_clusters=3, output=tmp_path).run == run
    job = {"source": data.rename(a="b"), "series": "b", "n_clusters": 3, "output": tmp_path}
    assert json.loads(qs.cluster(**job).settings)["series"] == ["b"]
    monkeypatch.setattr("qcdstream.pipeline.publish.code_digest", lambda *_: "other code")
    qs.cluster(**job)
    assert len(qs.runs(tmp_path)) == 3
