"""A real scheduler and two worker processes on 127.0.0.1."""

import os
import signal
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream

import qcdstream as qs
from qcdstream.pipeline import fitting
from tests.tolerances import REFIT, assert_close


@pytest.fixture(scope="module")
def address():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """More series than the sample holds, so that every stage runs over blocks."""
    path = tmp_path_factory.mktemp("input") / "series.zarr"
    series = qs.simulate(2, n_per_cluster=700, length=256)
    series.assign_coords(series=np.arange(2100)).chunk(series=300).to_dataset(name="value").to_zarr(
        path, zarr_format=2
    )
    return path


@contextmanager
def counting_tasks(client, caplog):
    """How many tasks the workers ran in each stage whose end was logged."""
    counts = Counter()

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def count(record):
        stage, is_done, _ = record.getMessage().partition(": done")
        if is_done:
            counts[stage] += executed() - at_start - counts.total()
        return True

    at_start = executed()
    with caplog.at_level("INFO", "qcdstream"), caplog.filtering(count):
        yield counts


def test_every_stage_runs_on_the_workers(address, store, tmp_path, caplog):
    expected = qs.cluster(store, n_clusters=3)
    with (
        Client(address) as client,
        get_task_stream() as stream,
        counting_tasks(client, caplog) as tasks_by_stage,
    ):
        result = qs.cluster(store, n_clusters=3, output=tmp_path)
        tracked = qs.track(result, store, window=128)
        again = qs.cluster(store, n_clusters=4, output=tmp_path)
    assert_close(result.membership, expected.membership, REFIT)
    assert_close(tracked.membership, qs.track(expected, store, window=128).membership, REFIT)
    assert again.previous_run == result.run
    assert len(tasks_by_stage) >= 7
    assert [stage for stage, n_tasks in tasks_by_stage.items() if not n_tasks] == []
    assert len({task["worker"] for task in stream.data}) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 3, "algorithm": "cmedoids", "robust": "trimmed"},
        {"n_clusters": [2, 3], "robust": "noise"},
    ],
)
def test_a_scheduler_address_gives_the_threaded_result(address, store, options):
    found = qs.cluster(store, scheduler=address, **options)
    assert_close(found.membership, qs.cluster(store, **options).membership, REFIT)


def test_a_matrix_is_partitioned_on_the_workers(address):
    points = np.random.default_rng(0).standard_normal((60, 2)) + np.repeat([[0], [5]], [40, 20], axis=0)
    expected = qs.fuzzy_partition(points, n_clusters=2)
    with Client(address):
        xr.testing.assert_allclose(qs.fuzzy_partition(points, n_clusters=2), expected)


def test_scratch_that_workers_cannot_reach(address, store):
    with pytest.raises(qs.QcdstreamError, match=r"workers cannot reach memory://here.*Set scratch"):
        qs.cluster(store, n_clusters=3, scheduler=address, scratch="memory://here")


def test_an_error_on_a_worker_reaches_the_user(address, three_kinds):
    with pytest.raises(qs.QcdstreamError, match="cannot take gaps"):
        qs.cluster(
            three_kinds.where(three_kinds.time != 5), n_clusters=3, method="wavelet", scheduler=address
        )


def test_a_worker_killed_mid_run_changes_nothing(address, store, tmp_path, monkeypatch):
    expected, fit_partition = qs.cluster(store, n_clusters=3), fitting.fit_partition
    with Client(address) as client:

        def kill_then_fit(runner, blocks, *args):
            holder = next(iter(client.who_has(blocks).values()))[0]
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
            return fit_partition(runner, blocks, *args)

        before = set(client.run(os.getpid).values())
        monkeypatch.setattr(fitting, "fit_partition", kill_then_fit)
        result = qs.cluster(store, n_clusters=3, output=tmp_path)
        assert set(client.run(os.getpid).values()) != before
    assert_close(result.membership, expected.membership, REFIT)


def test_workers_starts_a_local_cluster(store, command, tmp_path):
    assert command("cluster", store, "--n-clusters", 3, "--workers", 2, "-o", tmp_path)[0] == 0
    assert_close(qs.open_result(tmp_path).membership, qs.cluster(store, n_clusters=3).membership, REFIT)
