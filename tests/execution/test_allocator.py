import os
import platform
import subprocess
import sys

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
