"""A user's program that calls the public functions, commands and job keys of each release, on simulated data.

`<commit>.json` holds what the parts that a release added returned there. To record one, run this with it installed:

    python tests/promises/program.py <commit> > tests/promises/<commit>.json
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import qcdstream as qs

N_VALUES_KEPT = 6
# These name a moment, a place or the code, or are prose.
NOT_RESULTS = {"run", "previous_run", "committed_at", "source", "output", "store", "qcdstream_version"}
NOT_RESULTS |= {"warnings", "sentence", "description", "metadata"}
# The step at which a fit stops, and what a job is thought to cost, depend on the machine.
NOT_RESULTS |= {"iterations", "memory_bytes", "scratch_bytes", "result_bytes"}
JSON_ATTRIBUTES = {"settings", "rule", "variables"}


def digest(value):
    """Plain values that stand for `value`: of an array, its shape, a few entries and their total size."""
    if isinstance(value, xr.Dataset):
        return digest({**value.variables, "attrs": attributes(value)})
    if isinstance(value, xr.DataArray):
        return digest({"name": value.name, "data": value.variable, **value.coords.variables})
    if isinstance(value, xr.Variable):
        return {"dims": " ".join(value.dims), **digest(value.values)}
    if isinstance(value, pd.DataFrame):
        return digest({str(name): column.to_numpy() for name, column in value.items()})
    if isinstance(value, dict):
        return {name: digest(item) for name, item in value.items() if name not in NOT_RESULTS}
    if isinstance(value, np.ndarray):
        return array_digest(value)
    if isinstance(value, list | tuple):
        return [digest(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def attributes(dataset):
    return {
        name: json.loads(item) if name in JSON_ATTRIBUTES else item for name, item in dataset.attrs.items()
    }


def array_digest(array):
    flat = (
        np.concatenate([array.real.ravel(), array.imag.ravel()]) if array.dtype.kind == "c" else array.ravel()
    )
    kept = flat[np.linspace(0, flat.size - 1, min(flat.size, N_VALUES_KEPT)).astype(int)]
    outline = {"shape": " ".join(map(str, array.shape))}
    if flat.dtype.kind not in "fiub":
        return outline | {
            "values": [str(item) for item in (kept.astype("M8[s]") if flat.dtype.kind == "M" else kept)]
        }
    numbers = [float(f"{number:.7g}") for number in (*kept, np.nansum(np.abs(flat.astype(float))))]
    return outline | {"values": numbers[:-1], "size": numbers[-1]}


def command(*arguments):
    """What the installed command prints."""
    (script,) = entry_points(group="console_scripts", name="qcdstream")
    printed = io.StringIO()
    with (
        mock.patch("sys.argv", ["qcdstream", *map(str, arguments)]),
        mock.patch("gc.set_threshold"),
        mock.patch("gc.freeze"),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(io.StringIO()) as errors,
    ):
        try:
            script.load()()
        except SystemExit as stopped:
            if stopped.code:
                raise RuntimeError(errors.getvalue()) from None
    return printed.getvalue()


def answer(*arguments):
    return json.loads(command(*arguments, "--json"))


def uneven(scenario, length, seed=3):
    """Clusters of 9, 7 and 5, so that their numbers do not hang on a tie."""
    series = qs.simulate(scenario, n_per_cluster=9, length=length, seed=seed)
    return series.isel(series=[*range(9), *range(9, 16), *range(18, 23)])


def network():
    return qs.simulate("sensors", n_per_cluster=10, length=600, seed=2).drop_isel(series=[0, 1, 2, 3, 10, 11])


def simulations(folder):
    found = {str(name): qs.simulate(name, n_per_cluster=2, length=64) for name in ("toy", *range(1, 7))}
    return found | {"flawed": qs.simulate("sensors", length=96, innovations="t3", faulty=0.2, seed=4)}


def methods(folder):
    series = uneven(1, 300)
    names = ("adaptive", "paper", "wavelet", "correlation", "structure", "vpca")
    return {name: qs.cluster(series, n_clusters=3, method=name) for name in names}


def fits(folder):
    series = uneven(2, 800)
    choices = {
        "auto": {},
        "search": {"n_clusters": [2, 3, 4], "fuzziness": [1.5, 2.0]},
        "medoids": {"n_clusters": 3, "algorithm": "cmedoids"},
        **{robust: {"n_clusters": 3, "robust": robust} for robust in ("noise", "trimmed", "metric")},
    }
    found = {name: qs.cluster(series, **options) for name, options in choices.items()}
    return found | {"gaps": qs.cluster(network(), n_clusters=3)}


def reading_a_result(folder):
    series = uneven(2, 800)
    result, paper = (qs.cluster(series, n_clusters=3, method=name) for name in ("adaptive", "paper"))
    queries, other = result.qcd, uneven(2, 500, seed=8)
    return {
        "assign": qs.assign(result, other),
        "track": qs.track(result, other, window=300, stride=100),
        "explain": qs.explain(result, n=2),
        "scaling": [qs.scaling(result), qs.scaling(paper).attrs],
        "distances": qs.distances(result),
        "members": [queries.members(0).series, queries.members(1, cutoff=0.9).series],
        "ambiguous": queries.ambiguous(cutoff=0.95).series,
        "similar": queries.similar("s03", n=4).distance,
        "outliers": queries.outliers(n=3).outlier_score,
        "to_frame": queries.to_frame(),
    }


def spectra(folder):
    series = network()[:4, :128]
    smooth = {"kernel": "epanechnikov", "bandwidth": 0.3, "levels": [0.25, 0.75]}
    return [qs.spectrum(series), qs.coherency(series, **smooth), qs.distances(series, transform="difference")]


def partitions_and_metrics(folder):
    from qcdstream.estimators import FuzzyCMeans, FuzzyCMedoids, QCDTransformer

    series = uneven(2, 800)
    transformer = QCDTransformer(n_components=2, levels=(0.2, 0.8), lags=[1, 2]).fit(series)
    points = transformer.transform(series)
    fit = qs.fuzzy_partition(points, n_clusters=3, fuzziness=1.8)
    found = {"points": points, "ratios": transformer.explained_variance_ratio_, "fit": fit}
    for kind in (FuzzyCMeans, FuzzyCMedoids):
        fitted = kind(n_clusters=3, random_state=1).fit(points)
        found[kind.__name__] = [fitted.predict_proba(points), fitted.cluster_centers_, fitted.medoid_indices_]
    truth, shares = series.truth.values, fit.membership.values
    indices = ("adjusted_rand", "fuzzy_rand", "fuzzy_adjusted_rand", "fuzzy_jaccard", "fuzzy_fowlkes_mallows")
    found |= {name: getattr(qs.metrics, name)(truth, shares) for name in (*indices, "cutoff_success")}
    return found | {"cutoff_labels": qs.metrics.cutoff_labels(shares, cutoff=0.9)}


def plots(folder):
    from matplotlib.figure import Figure

    series = network()
    result = qs.cluster(series, n_clusters=[2, 3])
    drawn = {"windows": qs.track(result, series, window="10d")}
    names = ("memberships", "scaling", "locations", "spectra", "medoids", "explained_variance", "search")
    drawn |= dict.fromkeys(names, result)
    shapes = {
        name: np.shape(getattr(qs.plot, name)(what, ax=Figure().add_subplot()))
        for name, what in drawn.items()
    }
    return shapes | {"color": qs.plot.color(0)}


def outputs(folder):
    series, out = network(), folder / "out"
    stored = qs.ingest(series, folder / "series.zarr")
    qs.cluster(stored[1:], n_clusters=3, output=out)
    qs.cluster(folder / "series.zarr", n_clusters=3, output=out, end="2024-01-20")
    for name in ("a.parquet", "a.csv", "a.nc", "a.zarr"):
        qs.export(out, folder / name)
    qs.write_report(out, folder / "report.html")
    return {
        "ingest": stored,
        "first": qs.open_result(out, run=1).membership,
        "second": qs.open_result(out),
        "runs": qs.runs(out).drop(columns="committed").astype(str),
        "tables": [pd.read_parquet(folder / "a.parquet"), pd.read_csv(folder / "a.csv")],
        "arrays": [xr.load_dataset(folder / "a.nc").membership, xr.open_zarr(folder / "a.zarr").membership],
        "report": "<html" in (folder / "report.html").read_text(encoding="utf-8"),
        "pruned": len(qs.prune(out, keep=1)),
    }


def commands(folder):
    table, store, out = folder / "in.csv", folder / "in.zarr", folder / "out"
    command("simulate", 2, "--n-per-cluster", 7, "--length", 600, "--seed", 5, "-o", table)
    command("ingest", table, "--series", "series", "--variables", "x1,x2", "-o", store)
    found = {
        "plan": answer("cluster", store, "--n-clusters", 3, "--block-size", 8, "--dry-run"),
        "cluster": answer("cluster", store, "--n-clusters", 2, "--block-size", 8, "-o", out),
    }
    (folder / "job.toml").write_text('source = "in.zarr"\noutput = "out"\nblock_size = 8\nn_clusters = 2')
    found["run"] = answer("run", folder / "job.toml", "--fuzziness", 1.7)
    queries = (
        ["--run", 1],
        ["--cluster", 0, "--cutoff", 0.8, "--limit", 2],
        ["--ambiguous", "--cutoff", 0.99, "--limit", 2],
        ["--similar", "s03", "--limit", 2],
        ["--outliers", "--limit", 2],
        ["--series", "s04"],
    )
    found["show"] = [answer("show", out, *query) for query in queries]
    found["explain"] = sorted({row["cluster"] for row in answer("show", out, "--explain")})
    command("assign", out, store, "-o", folder / "assigned.parquet")
    command("track", out, store, "--window", 300, "--stride", 150, "-o", folder / "tracked.parquet")
    command("export", out, "--run", 1, "-o", folder / "exported.parquet")
    command("report", out, "-o", folder / "report.html")
    found["files"] = [
        pd.read_parquet(folder / f"{name}.parquet") for name in ("assigned", "tracked", "exported")
    ]
    found["runs"] = [run["sequence"] for run in answer("runs", out)]
    return found | {"pruned": len(answer("prune", out, "--keep", 1)["removed"])}


JOBS = {
    "text": """
        source = "european.csv"
        series = "site"
        time = "when"
        variable_column = "what"
        value_column = "reading"
        variables = ["NO2", "O3"]
        metadata = "sites.csv"
        encoding = "cp1252"
        delimiter = ";"
        decimal = ","
        header_row = 2
        date_order = "dmy"
        timezone = "Europe/Madrid"
        missing_values = [-999]
        duplicates = "first"
        start = "2024-01-02"
        end = "2024-01-24"
        transform = "seasonal-difference"
        period = 24
        levels = [0.25, 0.5]
        lags = "1-6,12"
        min_coverage = 0.6
        keep_zero_variables = false
        n_clusters = 2
        fuzziness = 1.6
        n_components = 3
        robust = "noise"
        trim = 0.15
        outlier_distance = 2.0
        n_init = 20
        max_iter = 500
        tol = 1e-9
        seed = 7
        memory_limit = "256MiB"
        block_size = 10
        scratch = "scratch"
        output = "out"
        [storage_options]
        anon = true
    """,
    "workbooks": """
        source = "wide_*.xlsx"
        layout = "wide"
        file_pattern = "wide_{variable}"
        sheet = "hours"
        time_format = "%Y/%m/%d %Hh"
        last = "20d"
        as_of = "2024-01-23"
        resample = "2h"
        consecutive = true
        method = "paper"
        kernel = "epanechnikov"
        bandwidth = 0.2
        n_clusters = 2
        algorithm = "cmedoids"
    """,
    "workers": 'source = "series.nc"\nn_clusters = 3\nworkers = 1',
    "scheduler": 'source = "series.nc"\nn_clusters = 3\nscheduler = "$SCHEDULER"',
}


def write_job_inputs(folder):
    series = network().round(2)
    series.to_netcdf(folder / "series.nc")
    rows = series.reset_coords(drop=True).fillna(-999).to_series().reset_index()
    rows.columns = ["site", "when", "what", "reading"]
    text = pd.concat([rows, rows[500:501].assign(reading=1.5)]).to_csv(
        sep=";", decimal=",", index=False, date_format="%d/%m/%Y %H:%M"
    )
    (folder / "european.csv").write_bytes(f"Qualité de l'air\n{text}".encode("cp1252"))
    series.kind.to_series().rename_axis("site").to_csv(folder / "sites.csv")
    for name in ("NO2", "O3"):
        wide = series[::2].sel(variable=name).to_pandas().T
        wide.set_axis(wide.index.strftime("%Y/%m/%d %Hh")).to_excel(
            folder / f"wide_{name}.xlsx", sheet_name="hours"
        )


def jobs(folder):
    from distributed import LocalCluster

    write_job_inputs(folder)
    found = {"open_series": qs.open_series(folder / "wide_O3.xlsx", time_format="%Y/%m/%d %Hh")}
    local = LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with local, mock.patch.dict("os.environ", SCHEDULER=local.scheduler_address):
        for name, keys in JOBS.items():
            (folder / "job.toml").write_text(keys)
            found[name] = qs.run(folder / "job.toml")[["membership", "score", "status", "medoid_series"]]
    del found["scheduler"].attrs["settings"], found["workers"].attrs["settings"]
    return found


def errors(folder):
    try:
        qs.cluster(np.zeros((4, 32)), n_clusters=1)
    except qs.QcdstreamError:
        return [issubclass(qs.StorageError, qs.QcdstreamError), issubclass(qs.QcdstreamWarning, UserWarning)]


def with_holes():
    """Two sensors lack a variable, and one has a stuck one."""
    series = network().copy()
    series[2, :, 0] = series[9, :, 2] = np.nan
    series[15, :, 1] = 7.0
    return series


def views(folder):
    series = with_holes()
    choices = {
        "all": {"views": "all", "n_clusters": 3},
        "some": {"views": ["roughness", "calendar"], "n_clusters": [2, 3], "calendar_zone": "Asia/Tokyo"},
        "robust": {
            "views": ["dynamics", "level"],
            "n_clusters": 3,
            "robust": "noise",
            "algorithm": "cmedoids",
        },
    }
    found = {name: qs.cluster(series, n_init=20, **options) for name, options in choices.items()}
    result, other = found["all"], qs.simulate("sensors", n_per_cluster=2, length=600, seed=9)
    return found | {
        "auto": qs.cluster(uneven(2, 800), views="all")[["membership", "validity_mean"]],
        "assign": qs.assign(result, other),
        "track": qs.track(result, other, window="10d", stride="7d"),
        "explain": qs.explain(result, n=1)[["spectrum", "coordinate_strength"]],
    }


def trust(folder):
    series = with_holes()
    plain = qs.cluster(series, n_clusters=3, missing_variables="use_rest", n_init=20)
    return {
        "use_rest": plain,
        "use_rest_assign": qs.assign(plain, series[:4].isel(variable=[0, 1])),
        "stability": qs.stability(plain, series),
        "views": qs.cluster(series, n_clusters=3, views=["dynamics", "calendar"], n_init=20, stability=True),
        "bands": qs.confidence_bands(series[:2, :256], confidence=0.8),
    }


def appends(folder):
    """A store takes new times, a new sensor and a correction, and is then clustered."""
    rows = network().round(2).reset_coords(drop=True).to_dataset("variable").to_dataframe().reset_index()
    is_late = (rows["time"] >= "2024-01-20") | (rows["series"] == rows["series"].iloc[-1])
    rows[~is_late].to_csv(folder / "first.csv", index=False)
    pd.concat([rows[is_late], rows[5:6].assign(NO2=1.5)]).to_csv(folder / "second.csv", index=False)
    store, reading = folder / "series.zarr", {"series": "series", "time": "time", "timezone": "Europe/Madrid"}
    found = {"first": qs.ingest(folder / "first.csv", store, **reading).load()}
    found["second"] = qs.ingest(folder / "second.csv", store, append=True, **reading).load()
    rows[-3:].assign(O3=2.5).to_csv(folder / "third.csv", index=False)
    command("ingest", folder / "third.csv", "--timezone", "Europe/Madrid", "--append", "-o", store)
    found["third"] = qs.open_series(store).load()
    summary = answer("cluster", store, "--views", "calendar,shape", "--n-clusters", 3, "-o", folder / "out")
    found["sizes"] = [each["size"] for each in summary["clusters"]]
    return found | {"view_share": summary["view_share"], "result": qs.open_result(folder / "out").membership}


RELEASES = {
    "7741d79": (
        *(simulations, methods, fits, reading_a_result, spectra, partitions_and_metrics),
        *(plots, outputs, commands, jobs, errors),
    ),
    "4bc07d4": (views, trust, appends),
}
PARTS = {part.__name__: part for parts in RELEASES.values() for part in parts}


def outcome(name):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", qs.QcdstreamWarning)  # what a run warns of may improve
        return digest(PARTS[name](Path(folder)))


if __name__ == "__main__":
    names = [part.__name__ for part in RELEASES[sys.argv[1]]]
    lines = (f"{json.dumps(name)}: {json.dumps(outcome(name), separators=(',', ':'))}" for name in names)
    print("{\n" + ",\n".join(lines) + "\n}")
