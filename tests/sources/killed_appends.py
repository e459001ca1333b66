"""Run one append into copies of a store, killing it with SIGKILL at a later write each time, until it finishes.

Each append is a fork of this process, which has imported everything and started no thread.
"""

import gc
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import dask.dataframe  # noqa: F401
import distributed  # noqa: F401
import pandas as pd
import xarray as xr

import qcdstream as qs
import qcdstream.sources.tables.assemble
from qcdstream.sources.arrays import tiles


def die_at(step):
    """Dies before the commit or before that many files have been moved after it. Or, with -2, while drafting."""
    link, replace, steps = os.link, os.replace, itertools.count()

    def die_if(is_due):
        if is_due:
            os.kill(os.getpid(), signal.SIGKILL)

    def linking(source, target):
        die_if(step == -1 and "after-" in target)
        link(source, target)

    def replacing(source, target):
        is_drafted = "/new/" in target or target.endswith("barrier")
        die_if(step == -2 and "readings/c" in target if is_drafted else next(steps) == step)
        replace(source, target)

    os.link, os.replace = linking, replacing


if __name__ == "__main__":
    gc.disable()  # the libraries are a million objects, which each fork would search and copy
    xr.backends.list_engines()  # which imports them all
    first, batch, folder = map(Path, sys.argv[1:4])
    rows, ingest, tiles.TILE_BYTES = pd.read_pickle(batch), qs.ingest, int(sys.argv[4])
    for number, step in enumerate(itertools.chain([-2, -1, 0, 1], itertools.count(3, 6))):
        store = shutil.copytree(first, folder / f"{number:03d}.zarr")
        if not (child := os.fork()):
            die_at(step)
            ingest(rows, store, append=True)
            os._exit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if code != -signal.SIGKILL:
            sys.exit(code)
