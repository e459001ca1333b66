import functools
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.cli.main import main

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def reference():
    """The folder of right answers from independent implementations and from the paper."""
    return ROOT / "tests" / "reference"


@pytest.fixture(scope="session")
def three_kinds():
    """60 series from three processes that are easy to tell apart."""
    return qs.simulate(2, n_per_cluster=20, length=1000, seed=1)


@pytest.fixture(scope="session")
def fitted(three_kinds):
    return qs.cluster(three_kinds, n_clusters=3)


@pytest.fixture(scope="session")
def cluster():
    """`qs.cluster` with few starts, for tests of what is done with a result. It may leave gappy sensors out."""

    def quickly(source, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Left out", qs.QcdstreamWarning)
            return qs.cluster(source, **{"n_init": 10, **options})

    return quickly


@pytest.fixture(scope="session")
def sensors():
    return qs.simulate("sensors", n_per_cluster=12)


@pytest.fixture(scope="session")
def result(cluster, sensors):
    """Forty sensors in three clusters. One is left out."""
    return cluster(sensors, n_clusters=3)


@pytest.fixture(scope="session")
def discovered(sensors):
    return qs.discover(sensors)


@pytest.fixture(scope="session")
def unequal_meters():
    from tests.networks import meters  # late, as no worker starts until this file has been imported

    return meters([120, 20, 8], days=14)


@pytest.fixture(scope="session")
def unequal(unequal_meters):
    return qs.discover(unequal_meters, stability=True)


@pytest.fixture(scope="session")
def renumbered(result):
    """The same, as a later run may number it."""
    numbers = np.array([0, 2, 3])
    label = result.label.copy(data=np.where(result.label < 0, -1, numbers[result.label]))
    return result.assign_coords(cluster=numbers).assign(label=label)


@pytest.fixture(scope="session")
def large(result):
    """As `open_result` gives 30,000 series: lazy, but for the coordinates."""
    rng = np.random.default_rng(0)
    large = result.isel(series=rng.integers(result.sizes["series"], size=30_000))
    large["score"] = large.score + rng.normal(0, 0.05, large.score.shape)
    large = large.assign_coords(series=np.arange(30_000), lat=large.lat + rng.normal(0, 0.02, 30_000))
    return large.assign(
        {name: large[name].chunk(series=8000) for name in large if "series" in large[name].dims}
    )


@pytest.fixture(scope="session")
def tracked(result):
    """Five windows, in the last two of which the first series has moved on to the next cluster."""
    starts = pd.date_range("2024-01-01", periods=5, freq="10D")
    membership = result.membership.expand_dims(window=starts + pd.Timedelta("5D"), axis=1).copy()
    membership[0, 3:] = np.roll(membership.values[0, 3:], 1, axis=1)
    label = membership.fillna(0).argmax("cluster").where(membership.notnull().all("cluster"), -1)
    ends = {"window_start": ("window", starts), "window_end": ("window", starts + pd.Timedelta("10D"))}
    return xr.Dataset({"membership": membership, "label": label}, ends)


@pytest.fixture
def command(capsys):
    """Runs the command in this process, and returns its exit code, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def no_examples(monkeypatch):
    """`cluster` measures no members to describe its clusters by. That is up to half of a small fit's time."""
    monkeypatch.setattr("qcdstream.pipeline.cluster.result.examples", lambda *_: {})


@pytest.fixture
def no_diagnostics(monkeypatch, no_examples):
    """Nor does `cluster` look for reasons to doubt its clusters: noise, gaps, or a kind that it passed over."""
    for name, finding in {"shows_structure": True, "clusters_drawn_by_gaps": [], "clear_kinds": None}.items():
        monkeypatch.setattr(f"qcdstream.pipeline.cluster.fitting.{name}", lambda *_, finding=finding: finding)


@pytest.fixture
def few_starts(monkeypatch):
    """For scripts that call `qs.cluster` with its default of 200 starts."""
    monkeypatch.setattr(qs, "cluster", functools.partial(qs.cluster, n_init=20))


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def computed_sizes():
    """How many values each dask computation in the test returned."""
    sizes = []

    def schedule(graph, keys, **options):
        values = dask.get(graph, keys)
        sizes.append(sum(np.size(value) for value in dask.core.flatten(list(values))))
        return values

    with dask.config.set(scheduler=schedule):
        yield sizes
