"""Write a run's result with checksums, and read it back through them."""

import json
import os
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from qcdstream import ids
from qcdstream.errors import InputError
from qcdstream.execution.runner import Runner
from qcdstream.redaction import hiding_secrets
from qcdstream.slices import spans
from qcdstream.store.folder import Folder
from qcdstream.store.output import MANIFEST, STORE, Commit, Output, check_format
from qcdstream.store.zarr_store import (
    DamagedResultError,
    FolderStore,
    checksum,
    read_verified,
    with_true_names,
    write_dataset,
)

_FILES_PER_TASK = 64
MOST_SERIES_LOADED = 10_000
_MOST_BYTES_LOADED = 2**24


def open_result(
    output: str | os.PathLike[str],
    *,
    run: str | int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a committed result. Every chunk is checked as it is read.

    Parameters
    ----------
    output : path or URL
        The output location of a job.
    run : str or int, optional
        The id or sequence number of a run. Default: the newest.
    storage_options : dict, optional
        Options for fsspec, such as keys.

    Returns
    -------
    xarray.Dataset
        The result. Beyond 10,000 series, memberships and scores stay lazy.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3, output="out")
    >>> qs.open_result("out").n_clusters
    3
    """
    with hiding_secrets(str(output), storage_options):
        place = Output(Folder.at(output, storage_options))
        return read_result(place, place.latest() if run is None else _named(place, str(run)))


def _named(output: Output, run: str) -> Commit:
    if run.isdecimal():
        commit = output.commit(int(run))
    else:
        commit = next((commit for commit in output.commits() if commit["run"] == run), None)
    if commit is None:
        raise InputError(f"{output.folder} has no run {run!r}. `qcdstream runs {output.folder}` lists them.")
    return commit


def read_manifest(output: Output, commit: Commit) -> dict[str, Any]:
    return json.loads(read_verified(output.run_folder(commit["run"]), MANIFEST, commit["manifest"]))


def read_result(output: Output, commit: Commit) -> xr.Dataset:
    folder = output.run_folder(commit["run"]) / STORE
    checksums = read_manifest(output, commit)["checksums"]
    if missing := checksums.keys() - folder.files():
        raise DamagedResultError(f"{folder / min(missing)} is missing.")
    _check_format_of_store(folder)
    store = FolderStore(folder, checksums)
    result = xr.open_zarr(
        store, zarr_format=3, chunks=None, decode_timedelta=False, create_default_indexes=False
    )
    result = with_true_names(result)
    is_large = result.sizes["series"] > MOST_SERIES_LOADED

    def opened(name: Hashable, variable: xr.Variable, is_coordinate: bool) -> xr.Variable:
        if ids.is_long_text(variable):
            return ids.loaded(variable) if variable.dims == (name,) else ids.loaded_words(variable)
        stays_lazy = is_large if "series" in variable.dims else variable.nbytes > _MOST_BYTES_LOADED
        variable = variable.to_base_variable()
        # xarray cannot group by, or select with, lazy labels.
        lazy = stays_lazy and not is_coordinate and variable.dtype.kind == "f"
        variable = variable.chunk(variable.encoding["preferred_chunks"]) if lazy else variable.compute()
        return (variable.astype(object) if variable.dtype.kind == "T" else variable).drop_encoding()

    return xr.Dataset(
        {name: opened(name, array.variable, False) for name, array in result.data_vars.items()},
        {name: opened(name, array.variable, True) for name, array in result.coords.items()},
        result.attrs,
    )


def _check_format_of_store(folder: Folder) -> None:
    """Before its checksum, so that a newer format is not mistaken for damage."""
    try:
        check_format(json.loads(folder.read("zarr.json") or b"")["attributes"]["format_version"], folder)
    except (ValueError, KeyError, TypeError):
        raise DamagedResultError(f"{folder / 'zarr.json'} is damaged.") from None


def write_result(runner: Runner, result: xr.Dataset, run_folder: Folder, block_keys: list[str]) -> str:
    """Write the store and its manifest. Returns the manifest's checksum, for the commit."""
    folder = run_folder / STORE
    folder.remove()  # what an attempt that lost a race wrote
    names = write_dataset(runner, result, folder)
    manifest = json.dumps({"checksums": _checksums(runner, folder, names), "blocks": block_keys}).encode()
    run_folder.write(MANIFEST, manifest, durable=True)
    return checksum(manifest)


def verify_result(runner: Runner, output: Output, commit: Commit) -> None:
    folder = output.run_folder(commit["run"]) / STORE
    expected = read_manifest(output, commit)["checksums"]
    for name, found in _checksums(runner, folder, list(expected)).items():
        if found != expected[name]:
            raise DamagedResultError(f"{folder / name} is missing or damaged.")


def _checksums(runner: Runner, folder: Folder, names: list[str]) -> dict[str, str]:
    groups = [names[span] for span in spans(len(names), _FILES_PER_TASK)]
    parts = runner.gather(runner.map(_read_checksums, groups, runner.share(folder)))
    return {name: value for part in parts for name, value in part.items()}


def _read_checksums(names: list[str], folder: Folder) -> dict[str, str]:
    return {name: checksum(folder.read(name) or b"") for name in names}
