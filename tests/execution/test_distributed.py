"""A real scheduler and two worker processes on 127.0.0.1."""

import gc
import os
import signal
from collections import Counter
from contextlib import chdir, contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster, get_task_stream, wait

import qcdstream as qs
from qcdstream.execution.schedulers import connect
from qcdstream.pipeline import encode
from qcdstream.pipeline.cluster import fitting
from qcdstream.settings.job import ExecutionOptions
from tests.networks import meters
from tests.tolerances import OTHER_ROUTE, REFIT, assert_close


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


@pytest.fixture(scope="module")
def expected(store):
    return qs.cluster(store, n_clusters=3)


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


def test_discover_and_refine_give_on_workers_what_they_give_on_threads(address, tmp_path, monkeypatch):
    monkeypatch.setattr(
        encode, "_MOST_SAMPLED", 300
    )  # so that rare kinds are sought, and the fit passes over blocks
    series = meters([300, 60, 12], days=7)
    options = {"block_size": 100, "stability": True, "views": ["calendar", "shape"]}
    expected = qs.discover(series, **options)
    result = qs.discover(series, scheduler=address, output=tmp_path, **options)
    assert result.cluster_size.values.tolist() == [300, 60, 12]
    for name in ("membership", "confidence"):
        assert_close(result[name], expected[name], OTHER_ROUTE)
    named = qs.refine(
        result.chunk(series=100), known={"m0": "a", "m300": "b", "m371": "c"}, scheduler=address
    )
    assert (named.label == result.label).all()


def test_every_stage_runs_on_the_workers(address, store, expected, tmp_path, caplog):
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


def test_a_worker_killed_mid_run_changes_nothing(address, store, expected, tmp_path, monkeypatch):
    fit_partition = fitting.fit_partition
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


def test_workers_starts_a_local_cluster(store, expected, command, tmp_path):
    assert command("cluster", store, "--n-clusters", 3, "--workers", 2, "-o", tmp_path)[0] == 0
    assert_close(qs.open_result(tmp_path).membership, expected.membership, REFIT)


@pytest.mark.parametrize("opener", ["qcdstream", "xarray", "dask", "netcdf"])
def test_a_worker_that_does_not_see_the_input_stops_the_job(address, three_kinds, fitted, tmp_path, opener):
    """A path through the working folder stands for a mount that one node lacks."""
    here = "/proc/self/cwd" if os.path.exists("/proc/self/cwd") else pytest.skip("there is no /proc")
    qs.ingest(three_kinds, tmp_path / "in.zarr")
    three_kinds.to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    (tmp_path / "elsewhere").mkdir()
    with Client(address) as client, chdir(tmp_path):
        for worker, folder in zip(client.nthreads(), (tmp_path, tmp_path / "elsewhere"), strict=True):
            client.run(os.chdir, folder, workers=[worker])
        source = {
            "qcdstream": lambda: f"{here}/in.zarr",
            "xarray": lambda: xr.open_zarr(f"{here}/in.zarr", consolidated=False).reset_coords(drop=True),
            "dask": lambda: da.from_zarr(f"{here}/in.zarr/readings"),
            "netcdf": lambda: f"{here}/in.nc",
        }[opener]()
        if opener == "netcdf":  # one task reads it, and either worker may get that
            client.run(os.chdir, tmp_path / "elsewhere")
        with pytest.raises(qs.StorageError, match="does not see"):
            qs.cluster(source, n_clusters=3, block_size=5)
        if opener == "xarray":
            with pytest.raises(qs.StorageError, match="does not see"):
                qs.assign(fitted, source)


def test_a_copy_on_the_cluster_does_not_hide_changed_values(address, three_kinds, tmp_path):
    qs.ingest(three_kinds, store := tmp_path / "in.zarr")
    with Client(address):
        held = [qs.open_series(store).persist(), xr.open_zarr(store, consolidated=False).persist()]
        wait(held)
        zarr.open_array(store / "readings", mode="r+")[0] = 7.0
        assert (qs.open_series(store)[0] == 7).all()


def test_a_persisted_result_is_exported(address, fitted, tmp_path):
    with Client(address, set_as_default=False) as client:
        qs.export(client.persist(fitted[["membership", "label"]].chunk()), tmp_path / "a.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr").membership, fitted.membership)


def test_the_configured_scheduler_chooses_for_or_against_a_cluster(address):
    options = ExecutionOptions()
    with (
        Client(address, set_as_default=False) as client,
        dask.config.set(scheduler=client),
        connect(options) as runner,
    ):
        assert runner.run(os.getpid) != os.getpid()
    with Client(address), dask.config.set(scheduler="threads"), connect(options) as runner:
        assert runner.run(os.getpid) == os.getpid()


def test_views_and_stability_give_on_a_cluster_what_they_give_on_threads(address, three_kinds):
    series, options = (
        three_kinds[::2, :400],
        {"n_clusters": 3, "views": "all", "stability": True, "block_size": 8},
    )
    expected, result = (qs.cluster(series, **options, **where) for where in ({}, {"scheduler": address}))
    for name in ("membership", "view_share", "confidence", "cluster_stability"):
        assert_close(result[name], expected[name], REFIT)


def test_a_handle_holds_the_kept_values_that_it_was_given_in_a_list(address):
    with Client(address) as client, connect(ExecutionOptions()) as runner:
        total = runner.task(
            sum, runner.map(abs, runner.keep([runner.task(int, text) for text in ("-1", "2")]))
        )
        gc.collect()
        assert client.submit(abs, -5).result() == 5  # the scheduler has heard of anything that was let go
        assert runner.compute(total) == 3
