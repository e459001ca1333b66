"""Whether the workers of a cluster share a folder with this process."""

import uuid
from contextlib import suppress

from qcdstream.errors import QcdstreamError
from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import ClusterRunner
from qcdstream.store.folder import Folder


def check_workers_see(runner: Runner, folder: Folder, option: str) -> None:
    """Fail now if a worker does not see what this process writes to `folder`."""
    if not isinstance(runner, ClusterRunner):
        return
    name = f"probe-{uuid.uuid4().hex}"
    folder.write(name, b"1")
    try:
        failing = runner.failing(_sees, folder, name)
    finally:
        with suppress(QcdstreamError):  # a job needs no right to delete
            (folder / name).remove()
    if failing:
        raise QcdstreamError(
            f"The workers cannot reach {folder} ({failing[0]} does not see a file written there). "
            f"Set {option} to a shared file system or an object store."
        )


def _sees(folder: Folder, name: str) -> bool:
    try:
        return folder.read(name) is not None
    except QcdstreamError:
        return False
