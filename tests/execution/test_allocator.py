import os
import platform
import subprocess
import sys

from distributed import Client, LocalCluster

from qcdstream.execution import allocator

SCRIPT = """
import resource, numpy
from qcdstream.execution.allocator import set_reuse

for is_on in (True, False):
    set_reuse(is_on)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        numpy.ones(2**17)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def test_a_worker_reuses_its_pages_during_a_job_only():
    as_dask_does = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=as_dask_does, capture_output=True, check=True)
    during, after = map(int, run.stdout.split())
    assert platform.libc_ver()[0] != "glibc" or 10 * during < after


def test_a_worker_that_joins_later_is_set_up_and_the_last_job_restores_it(monkeypatch):
    calls = []
    monkeypatch.setattr(allocator, "set_reuse", calls.append)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    cluster = LocalCluster(n_workers=0, processes=False, protocol="tcp", **loopback)
    with cluster, Client(cluster, set_as_default=False) as client:
        with allocator.reusing_memory(client):
            cluster.scale(1)
            client.wait_for_workers(1)
            assert calls == [True]
            with allocator.reusing_memory(client):
                pass
            assert calls == [True, True]
        assert calls == [True, True, False]
