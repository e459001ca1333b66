import socket
import threading

import dask
import pytest

import qcdstream as qs
from tests.tolerances import REFIT, assert_close


@pytest.mark.parametrize("block_size", [None, 20])
def test_a_configured_scheduler_runs_the_job(three_kinds, fitted, block_size):
    graphs = []

    def counting(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        result = qs.cluster(three_kinds, n_clusters=3, block_size=block_size)
    assert len(graphs) > 3
    assert_close(result.membership, fitted.membership, REFIT)


def test_the_synchronous_scheduler_starts_no_thread(three_kinds):
    readers = set()

    def noted(block):
        readers.add(threading.get_ident())
        return block

    series = three_kinds.chunk(series=10)
    with dask.config.set(scheduler="synchronous"):
        qs.cluster(series.copy(data=series.data.map_blocks(noted)), n_clusters=3, block_size=10)
    assert readers == {threading.get_ident()}


def test_a_scheduler_that_is_down_is_worth_a_retry(command, tmp_path):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "100ms"}):
        ours.bind(("127.0.0.1", 0))  # it does not listen, so it refuses
        code, _, errors = command(
            "cluster", tmp_path, "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        )
    assert (code, "No dask scheduler answers" in errors) == (1, True)
