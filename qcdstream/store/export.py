"""Write memberships to a file for other tools."""

import io
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from qcdstream.analysis.queries import Queries
from qcdstream.errors import InputError, QcdstreamError
from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import ThreadRunner
from qcdstream.redaction import hiding_secrets
from qcdstream.slices import spans
from qcdstream.store.delta import LOG, add_run, check_takes_table
from qcdstream.store.folder import Folder
from qcdstream.store.names import without_spaced_coordinates
from qcdstream.store.results import open_result
from qcdstream.store.zarr_store import read_dataset, write_dataset

ROWS_PER_BATCH = 2**17
_FORMULA_START = r"^(?=\s*[=+\-@]|[\t\r])"


def export(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a result to a file for other tools.

    Parameters
    ----------
    result : xarray.Dataset, path or URL
        A result, or the output location whose newest result is meant.
    path : path or URL
        A .parquet or .csv file gets one row a series. A .nc file or a new .zarr store gets the whole Dataset.
        A Delta table, which is created if the name ends in .delta, gets those rows added once for each run.
    storage_options : dict, optional
        Options for fsspec, such as keys.

    Examples
    --------
    >>> series = qs.simulate("toy", n_per_cluster=10, length=2000)
    >>> result = qs.cluster(series, n_clusters=3)
    >>> qs.export(result, "memberships.csv")
    """
    with hiding_secrets(str(path), storage_options):
        target = Target.at(path, storage_options)
        if isinstance(result, str | os.PathLike):
            result = open_result(result, storage_options=storage_options)
        if not isinstance(result, xr.Dataset) or not (
            target.suffix in (".nc", ".zarr") or ("membership" in result and "series" in result.dims)
        ):
            raise InputError(
                f"This {type(result).__name__} is no result: export needs 'membership' along series. Give what "
                "`cluster`, `assign` or `track` returned, or the output location of a job."
            )
        target.write(ThreadRunner(), _fetched(result))


def open_exported(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> xr.Dataset:
    """The whole Dataset that `export`, `assign` or `track` wrote to a .zarr or .nc."""
    with hiding_secrets(str(path), storage_options):
        place = Folder.at(path, storage_options)
        name, suffix = Path(place.path).name, Path(place.path).suffix.lower()
        problem = f"Cannot open {place}. Give a .zarr or .nc that `track` wrote."
        try:
            if suffix == ".zarr":
                return read_dataset(place)
            if suffix == ".nc" and (content := place.parent.read(name)):
                return xr.load_dataset(io.BytesIO(content), engine="h5netcdf")
        except QcdstreamError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(problem) from error
        raise InputError(problem)


def _fetched(dataset: xr.Dataset) -> xr.Dataset:
    """Values that are persisted on a cluster come here, as its workers may not see the file to write."""
    if "distributed" in sys.modules and dataset.__dask_graph__():
        from distributed import futures_of

        if futures := futures_of(dataset):
            return dataset.compute(scheduler=futures[0].client)
    return dataset


@dataclass(frozen=True)
class Target:
    place: Folder
    suffix: str

    @classmethod
    def at(cls, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Self:
        place = Folder.at(url, storage_options)
        suffix = Path(place.path).suffix.lower()
        if suffix == ".delta" or (suffix not in (*_WRITERS, ".zarr") and LOG in place.names()):
            check_takes_table(place)
            return cls(place, ".delta")
        if suffix not in (*_WRITERS, ".zarr"):
            raise InputError(
                f"Cannot tell what to write to {place}. End the name in .parquet, .csv, .nc, .zarr or .delta."
            )
        if suffix == ".zarr":
            place.check_takes_output()
        if place.names() or (suffix == ".zarr" and place.is_file()):
            raise InputError(f"{place} exists and is not empty. Remove it, or give another name.")
        return cls(place, suffix)

    def check_is_not(self, source: Any) -> None:
        for item in source if isinstance(source, list | tuple) else [source]:
            if isinstance(item, str | os.PathLike):
                path = self.place.filesystem._strip_protocol(os.fspath(item))
                if os.path.realpath(path) == os.path.realpath(self.place.path):
                    raise InputError(f"The output {self.place} is also the input. Give another name.")

    def write(self, runner: Runner, dataset: xr.Dataset) -> xr.Dataset:
        """Returns the dataset, which for a zarr store is read back lazily."""
        if self.suffix == ".zarr":
            try:
                write_dataset(runner, dataset, self.place)
            except BaseException:
                with suppress(QcdstreamError):
                    self.place.remove()  # its missing chunks would read as values
                raise
            return read_dataset(self.place)
        if self.suffix == ".delta":
            # What `assign` or a query made of a run is not that run.
            run = dataset.attrs.get("run") if _is_whole_fit(dataset) else None
            add_run(self.place, lambda: _frames(dataset), run)
            return dataset
        with self.place.drafted() as draft:
            _WRITERS[self.suffix](dataset, draft)
        return dataset


def _is_whole_fit(dataset: xr.Dataset) -> bool:
    if not {"center", "label"} <= set(dataset.data_vars):
        return False
    if dataset.sizes.get("cluster") != dataset.attrs.get("n_clusters"):
        return False
    return bool(dataset["membership"].notnull().any("cluster").sum() >= dataset.attrs.get("n_used", 0))


def _frames(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    n_series = dataset.sizes["series"]
    for span in spans(n_series, max(1, ROWS_PER_BATCH // dataset.sizes.get("window", 1))) or [slice(0)]:
        yield Queries(dataset.isel(series=span)).to_frame()


def _write_parquet(dataset: xr.Dataset, path: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in _frames(dataset))
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table.cast(first.schema))


def _write_csv(dataset: xr.Dataset, path: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(_frames(dataset)):
            # CRLF, as the standard has it, also makes the writer quote a lone carriage return.
            _formulas_as_text(frame).to_csv(file, header=index == 0, index=False, lineterminator="\r\n")


def _formulas_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A leading apostrophe stops a spreadsheet from running a cell."""

    def guarded(text: Any) -> Any:
        return text.astype(object).str.replace(_FORMULA_START, "'", regex=True)

    frame = frame.copy()
    for name in frame.select_dtypes(["object", "string"]):
        frame[name] = guarded(frame[name])
    return frame.set_axis(guarded(frame.columns), axis=1)


def _write_netcdf(dataset: xr.Dataset, path: str) -> None:
    """Computed first, because a cluster's workers cannot write this process's file."""
    dataset = dataset.compute()
    text = {name: array.astype(object) for name, array in dataset.items() if array.dtype.kind == "T"}
    without_spaced_coordinates(dataset.assign(text)).to_netcdf(path, engine="h5netcdf")


_WRITERS = {".parquet": _write_parquet, ".csv": _write_csv, ".nc": _write_netcdf}
