"""Job files: the options of `discover` or `cluster`, in TOML."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.pipeline.job import run_job
from qcdstream.redaction import redact
from qcdstream.settings.discover import DiscoverSettings
from qcdstream.settings.job import JobSettings, Settings
from qcdstream.settings.keywords import RunKeywords, takes

_JOBS: dict[str, type[JobSettings]] = {"discover": DiscoverSettings, "cluster": Settings}
_PATH_KEYS = ("source", "output", "scratch", "metadata")
_RIVALS = ({"start", "last"}, {"end", "as_of"}, {"scheduler", "workers"})  # giving one replaces either
_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)(?::-([^}]*))?\})")


@takes(Settings, DiscoverSettings)
def run(job_file: str | os.PathLike[str], **overrides: Unpack[RunKeywords]) -> xr.Dataset:
    """Run the job in a TOML file.

    Parameters
    ----------
    job_file : path
        A file with `source`, `job = "discover"`, and any options of that job. Without `job`, it is one of `cluster`.
    source : path, URL, frame or array, optional
        Replaces the file's source. Each option below, if given, replaces the file's too.
    job : {'discover', 'cluster'}, optional
        Replaces the file's job.
    **overrides
        Options of the job.

    Returns
    -------
    xarray.Dataset
        The result, as from the job.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = qs.ingest(qs.simulate("toy", n_per_cluster=10, length=2000), "toy.zarr")
    >>> _ = Path("job.toml").write_text('source = "toy.zarr"')
    >>> qs.run("job.toml", n_clusters=3).cluster_size.values
    array([10, 10, 10])
    """
    return run_job(*read_job(job_file, overrides)).result


def read_job(job_file: str | os.PathLike[str], overrides: Mapping[str, Any]) -> tuple[Any, JobSettings]:
    if "://" in os.fspath(job_file):
        raise InputError(f"A job file must be on this machine, so copy {redact(os.fspath(job_file))} here.")
    path = Path(job_file)
    try:
        keys = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise QcdstreamError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"The job file {path} is not TOML in UTF-8: {error}.") from None
    try:
        _check_nothing_strays(keys)
        replaced = {*overrides, *(rival for pair in _RIVALS if overrides.keys() & pair for rival in pair)}
        keys = {name: _expanded(value) for name, value in keys.items() if name not in replaced}
        for name in keys.keys() & _PATH_KEYS:
            keys[name] = _resolved(keys[name], path.absolute().parent)
        if isinstance(known := keys.get("known"), str) and (
            Path(known).suffix or "/" in known
        ):  # or a coordinate
            keys["known"] = _resolved(known, path.absolute().parent)
        keys |= overrides
        source = keys.pop("source", None)
        if source is None:
            near = "".join(
                f" Is {key!r} meant to be it?"
                for key in difflib.get_close_matches("source", keys, n=1, cutoff=0.8)
            )
            raise InputError(f"The key 'source' is required: a path, URL or glob, or a list of them.{near}")
        if not isinstance(job := keys.pop("job", "cluster"), str) or job not in _JOBS:
            raise InputError(f"Invalid job={job!r}: give 'discover' or 'cluster'.")
        if job == "cluster" and (
            stray := sorted(keys.keys() & DiscoverSettings.model_fields - Settings.model_fields.keys())
        ):
            raise InputError(f'The key {stray[0]!r} is an option of discover. Add job = "discover".')
        return source, _JOBS[job].parse(keys)
    except InputError as error:
        raise InputError(redact(f"In {path}: {error}")) from None


def _check_nothing_strays(keys: dict[str, Any]) -> None:
    table = keys.get("storage_options")
    for name, value in table.items() if isinstance(table, dict) else ():
        if name in ("source", "job", *Settings.model_fields, *DiscoverSettings.model_fields):
            raise InputError(f"The key {name!r} stands under [storage_options]. Move it above that line.")
        _check_nothing_strays({"storage_options": value})


def _expanded(value: Any) -> Any:
    """Replace $NAME, ${NAME} and ${NAME:-default} from the environment. $$ is a dollar sign."""
    if isinstance(value, dict):
        return {name: _expanded(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item) for item in value]
    return _VARIABLE.sub(_lookup, value) if isinstance(value, str) else value


def _lookup(match: re.Match[str]) -> str:
    name, default = match[1] or match[2], match[3]
    if name is None:
        return "$"
    # An empty value counts as unset: "$LAKE/readings" must not quietly become "/readings".
    if value := os.environ.get(name):
        return value
    if default is None:
        raise InputError(
            f"The environment variable {name} is not set. Set it, or write $$ for a dollar sign."
        )
    return default


def _resolved(location: Any, folder: Path) -> Any:
    if isinstance(location, list):
        return [_resolved(item, folder) for item in location]
    if not isinstance(location, str) or not location or "://" in location:
        return location
    return os.path.normpath(folder / os.path.expanduser(location))
