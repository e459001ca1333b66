"""What a job leaves in its output when it is killed."""

import itertools
import os
import shutil
import signal
import threading
from contextlib import contextmanager
from unittest import mock

import qcdstream as qs


def die_half_way(series, output, options):
    """Kills this process when 30 files have taken their final names."""
    replace, steps = os.replace, itertools.count()

    def fatal(*paths):
        if str(paths[1]).startswith(str(output)) and next(steps) == 30:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(*paths)

    os.replace = fatal
    qs.cluster(series, output=output, **options)


@contextmanager
def snapshots(output, folder):
    """Copies of `output` as a kill would leave it, at far less cost than a process for each.

    They are taken before the first few files take their final names, before every eleventh of the others, and just
    before and after the commit, which is a link.
    """
    replace, link, steps, lock, copies = os.replace, os.link, itertools.count(), threading.Lock(), []

    def copy():
        copies.append(shutil.copytree(output, folder / f"stage-{len(copies)}"))

    def replacing(*paths):
        with lock:  # so that no file is renamed while it is copied
            if (step := next(steps)) < 4 or step % 11 == 4:
                copy()
            replace(*paths)

    def linking(*paths):
        copy()
        link(*paths)
        copy()

    with mock.patch("os.replace", replacing), mock.patch("os.link", linking):
        yield copies
