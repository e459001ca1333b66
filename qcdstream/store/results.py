"""Read a run's result through its checksums."""

import json
import math
import os
from collections.abc import Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from qcdstream import ids
from qcdstream.errors import InputError
from qcdstream.locations import is_local
from qcdstream.redaction import hiding_secrets
from qcdstream.store.checksums import DamagedResultError, read_verified
from qcdstream.store.folder import Folder
from qcdstream.store.names import with_true_names
from qcdstream.store.output import MANIFEST, STORE, Commit, Output, check_format
from qcdstream.store.plain_arrays import METADATA, ArrayLayout, cf_decoded

MOST_SERIES_LOADED = 10_000
_MOST_BYTES_LOADED = 2**24
_REQUESTS_AT_ONCE = 8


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
    root = json.loads(read_verified(folder, METADATA, checksums[METADATA]))
    documents = root["consolidated_metadata"]["metadata"]
    is_large = documents["series"]["shape"][0] > MOST_SERIES_LOADED
    listed = [each["attributes"].get("coordinates", "") for each in (root, *documents.values())]
    coordinates = {name for name, each in documents.items() if each.get("dimension_names") == [name]}
    coordinates.update(" ".join(listed).split())

    def stays_lazy(name: Hashable, dims: Any, dtype: np.dtype, size: int) -> bool:
        is_too_large = is_large if "series" in dims else size * dtype.itemsize > _MOST_BYTES_LOADED
        # xarray cannot group by, or select with, lazy labels.
        return is_too_large and name not in coordinates and dtype.kind == "f"

    def is_read_now(layout: ArrayLayout) -> bool:
        dims, size = documents[layout.name].get("dimension_names") or (), math.prod(layout.shape)
        is_long_text = layout.data_type == "string" and size > ids.PIECE
        return not is_long_text and not stays_lazy(layout.name, dims, layout.dtype, size)

    def opened(name: Hashable, variable: xr.Variable) -> xr.Variable:
        if ids.is_long_text(variable):
            return ids.loaded(variable) if variable.dims == (name,) else ids.loaded_words(variable)
        variable = variable.to_base_variable()
        is_lazy = stays_lazy(name, variable.dims, variable.dtype, variable.size)
        variable = variable.chunk(variable.encoding["preferred_chunks"]) if is_lazy else variable.compute()
        return variable.astype(object) if variable.dtype.kind == "T" else variable

    layouts = filter(None, (ArrayLayout.stored(name, document) for name, document in documents.items()))
    variables = cf_decoded(_loaded(list(filter(is_read_now, layouts)), folder, checksums), documents)
    if len(variables) < len(documents):
        rest = _through_xarray(folder, checksums, list(variables))
        variables |= {name: opened(name, variable) for name, variable in rest.variables.items()}
    for each in variables.values():
        each.attrs.pop("coordinates", None)
        each.encoding = {}
    root["attributes"].pop("coordinates", None)
    result = xr.Dataset(
        {name: variables[name] for name in documents if name not in coordinates},
        {name: variables[name] for name in documents if name in coordinates},
        root["attributes"],
    )
    return with_true_names(result)


def _loaded(layouts: list[ArrayLayout], folder: Folder, checksums: dict[str, str]) -> dict[str, np.ndarray]:
    def load(layout: ArrayLayout) -> np.ndarray:
        return layout.load(lambda key: read_verified(folder, key, checksums.get(key, "")))

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        arrays = map(load, layouts) if is_local(folder.filesystem) else pool.map(load, layouts)
        return {layout.name: values for layout, values in zip(layouts, arrays, strict=True)}


def _through_xarray(folder: Folder, checksums: dict[str, str], without: list[Hashable]) -> xr.Dataset:
    from qcdstream.store.zarr_store import FolderStore  # late, as a small result needs no zarr

    return xr.open_zarr(
        FolderStore(folder, checksums),
        zarr_format=3,
        chunks=None,
        drop_variables=without,
        decode_timedelta=False,
        decode_coords=False,
        create_default_indexes=False,
    )


def _check_format_of_store(folder: Folder) -> None:
    """Before its checksum, so that a newer format is not mistaken for damage."""
    try:
        check_format(json.loads(folder.read("zarr.json") or b"")["attributes"]["format_version"], folder)
    except (ValueError, KeyError, TypeError):
        raise DamagedResultError(f"{folder / 'zarr.json'} is damaged.") from None
