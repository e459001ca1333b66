"""List an output's runs, and remove old ones."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.execution.schedulers import ThreadRunner
from qcdstream.redaction import hiding_secrets
from qcdstream.store.blocks import SUFFIX, BlockStore
from qcdstream.store.folder import PARTIAL, Folder
from qcdstream.store.output import MANIFEST, RUN_ID, Output
from qcdstream.store.results import read_manifest
from qcdstream.store.writing import verify_result

_ABANDONED_AFTER = timedelta(hours=1)
_COLUMNS = [
    "run",
    "committed",
    "n_series",
    "n_used",
    "n_clusters",
    "n_arrived",
    "n_left",
    "n_moved",
    "time_end",
]


def runs(output: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """List the committed runs of an output.

    Parameters
    ----------
    output : path or URL
        The output location of a job.
    storage_options : dict, optional
        Options for fsspec, such as keys.

    Returns
    -------
    pandas.DataFrame
        A row for each run, oldest first, indexed by sequence number.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3, output="out")
    >>> qs.runs("out").n_used.tolist()
    [30]
    """
    with hiding_secrets(str(output), storage_options):
        place = Output(Folder.at(output, storage_options))
        if not place.sequences():
            place.latest()  # says that there is no result
        return (
            pd.DataFrame(place.commits(), columns=["sequence", *_COLUMNS])
            .set_index("sequence")
            .convert_dtypes()
        )


def prune(
    output: str | os.PathLike[str], *, keep: int, storage_options: Mapping[str, Any] | None = None
) -> list[str]:
    """Remove all but the newest runs of an output.

    Also removes runs that died over an hour ago, and blocks that the newest run did not use. A run in progress is
    left alone, and so are all blocks while there is one.

    Parameters
    ----------
    output : path or URL
        The output location of a job.
    keep : int
        How many runs to keep, at least 1.
    storage_options : dict, optional
        Options for fsspec, such as keys.

    Returns
    -------
    list of str
        The ids of the runs removed.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3, output="out")
    >>> qs.prune("out", keep=5)
    []
    """
    if not isinstance(keep, Integral) or keep < 1:
        raise InputError(f"Invalid keep={keep!r}: keep at least 1 run.")
    with hiding_secrets(str(output), storage_options):
        place = Output(Folder.at(output, storage_options))
        place.folder.check_takes_output()
        # Listed in the order in which a job creates them, last first, so that a job's files are never seen
        # without the job, and a job that ends meanwhile is seen as committed.
        scratch = (place.folder / "features").names()
        present = [name for name in (place.folder / "runs").names() if re.fullmatch(RUN_ID, name)]
        alive = {
            run for run in present if datetime.now(UTC) - place.last_sign_of_life(run) < _ABANDONED_AFTER
        }
        place.latest()
        sequences, commits = place.sequences(), place.commits()
        uncommitted = set(present) - {commit["run"] for commit in commits}
        verify_result(ThreadRunner(), place, commits[-1])  # or the older runs are all that is left
        used_blocks = {key + SUFFIX for key in read_manifest(place, commits[-1])["blocks"]}

        kept = [commit["sequence"] for commit in commits[-keep:]]
        for sequence in sequences:
            if sequence < kept[0] and len(commits) >= keep:
                place.commit_file(sequence).remove()  # first, so that no commit outlives its run
        # Behind a damaged commit that stays is a run that looks abandoned, and is not.
        is_certain = set(place.sequences()) <= set(kept)
        abandoned = _disowned(place, sorted(uncommitted - alive)) if is_certain else []
        removed = [commit["run"] for commit in commits[:-keep]] + abandoned
        for run in removed:
            place.run_folder(run).remove()
        if not uncommitted & alive:
            for name in scratch:
                is_ours = name.endswith(SUFFIX) or name.startswith(PARTIAL) or re.fullmatch(RUN_ID, name)
                if is_ours and name not in used_blocks:
                    (place.folder / "features" / name).remove()
        return removed


def ledger_key(job: str) -> str:
    """Of the block that lists the blocks which the last run of a rolling job used."""
    return xxhash.xxh3_128_hexdigest(f"blocks of {job}".encode())


def drop_earlier_blocks(scratch: Folder, job: str, used: set[str]) -> None:
    """Once a window has moved on, the blocks that only the run before used are of no more use."""
    store, key = BlockStore(scratch), ledger_key(job)
    with suppress(QcdstreamError):  # a job needs no right to delete
        (earlier,) = store.find(key) or [np.zeros(0, "S32")]
        for name in set(earlier.astype(str).tolist()) - used:
            if re.fullmatch(r"[0-9a-f]{32}", name):
                (scratch / (name + SUFFIX)).remove()
        store.save(key, np.array(sorted(used), "S32"))


def _disowned(output: Output, run_ids: list[str]) -> list[str]:
    """Those of the runs that can no longer commit. One may only have been suspended, and wake up just now."""
    manifests = {run: output.run_folder(run).read(MANIFEST) for run in run_ids}
    manifests_taken = {run: content for run, content in manifests.items() if content is not None}
    for run in manifests_taken:
        (output.run_folder(run) / MANIFEST).remove()
    committed = {commit["run"] for commit in output.commits()} if run_ids else set()
    for run in committed & manifests_taken.keys():
        output.run_folder(run).write(MANIFEST, manifests_taken[run], durable=True)
    return [run for run in run_ids if run not in committed]
