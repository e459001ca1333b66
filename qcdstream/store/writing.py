"""Write a run's result with checksums, and check a stored one against them."""

import json

import xarray as xr

from qcdstream.execution.runner import Runner
from qcdstream.store.checksums import DamagedResultError, checksum
from qcdstream.store.folder import Folder
from qcdstream.store.output import MANIFEST, STORE, Commit, Output
from qcdstream.store.results import read_manifest
from qcdstream.store.zarr_store import read_checksums, write_dataset


def write_result(runner: Runner, result: xr.Dataset, run_folder: Folder, block_keys: list[str]) -> str:
    """Write the store and its manifest. Returns the manifest's checksum, for the commit."""
    folder = run_folder / STORE
    folder.remove()  # what an attempt that lost a race wrote
    manifest = json.dumps({"checksums": write_dataset(runner, result, folder), "blocks": block_keys}).encode()
    run_folder.write(MANIFEST, manifest, durable=True)
    return checksum(manifest)


def verify_result(runner: Runner, output: Output, commit: Commit) -> None:
    folder = output.run_folder(commit["run"]) / STORE
    expected = read_manifest(output, commit)["checksums"]
    for name, found in read_checksums(runner, folder, list(expected)).items():
        if found != expected[name]:
            raise DamagedResultError(f"{folder / name} is missing or damaged.")
