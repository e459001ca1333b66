"""Find the kinds in a large store, on a SLURM cluster.

NOT RUN HERE: the project has no SLURM cluster to test on. Its tests cover the same call on a local scheduler.

    pip install dask-jobqueue
    python slurm.py /shared/readings.zarr /shared/clusters
    qcdstream report /shared/clusters -o report.html

Every node must see both paths, and have the same version of qcdstream.
"""

import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import qcdstream as qs

if __name__ == "__main__":
    source, output = sys.argv[1:]
    nodes = SLURMCluster(
        cores=16,
        processes=4,
        memory="32GiB",
        walltime="02:00:00",
        job_script_prologue=["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )
    with nodes, Client(nodes) as client:
        nodes.scale(jobs=8)
        client.wait_for_workers(4)  # the block size follows from a worker's threads
        result = qs.discover(source, output=output, memory_limit="4GiB")
        print(result.verdict, result.cluster_size.to_series())
