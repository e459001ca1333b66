"""Random collections, written in random shapes and dialects, are read back as the same array."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.sources.formats import base, text

IDS = [["S1", "S2", "S3", "S4"], ["007", "08", "10", "0"], ["São Paulo", "a,b", 'the "old" mill', "x;y"]]
TIMES = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M"]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def collection(random):
    ids, variables = (
        pick(random, IDS)[: random.integers(2, 5)],
        ["temp", "flow", "no2"][: random.integers(1, 4)],
    )
    first = pd.Timestamp(random.integers(1990, 2030), random.integers(1, 13), random.integers(13, 26))
    times = pd.date_range(
        first, first + pd.Timedelta(days=2), freq=pick(random, ["1h", "30min"]), inclusive="left"
    )
    shape = len(ids), len(times), len(variables)
    values = random.normal(pick(random, [0, 5000]), pick(random, [3, 900]), shape).round(
        pick(random, [1, 2, 4])
    )
    values[random.random(shape) < pick(random, [0, 0.1])] = np.nan
    return xr.DataArray(values, {"station": ids, "time": times, "variable": variables})


def shaped(truth, random):
    """Frames by the names of their files, and the options that they need."""
    tidy = truth.to_dataframe("value").reset_index()
    long = truth.to_dataset("variable").to_dataframe().reset_index()
    shape = pick(random, ["long", "tidy", "wide", "files", "days", "rows", "levels", "periods"])
    if shape == "long":
        flags = {f"{name}_qc": random.integers(0, 3, len(long)) for name in truth["variable"].values}
        return {"a": long.assign(**pick(random, [flags, {}])).sample(frac=1, random_state=random)}, {}
    if shape == "tidy":
        return {"a": tidy.sample(frac=1, random_state=random)}, {}
    if shape == "wide":
        frames = {
            name: truth.sel(variable=name).to_pandas().T.reset_index() for name in truth["variable"].values
        }
        return frames, {"file_pattern": "{variable}"}
    if shape == "files":
        frames = {f"{n}": rows for n, (_, rows) in enumerate(long.groupby("station"))}
        return {name: rows[random.permutation(rows.columns)] for name, rows in frames.items()}, {}
    if shape == "periods":
        return {f"{day:%F}": rows for day, rows in long.groupby(long.time.dt.floor("12h").dt.date)}, {}
    if shape == "days":
        tidy = tidy.assign(date=tidy.time.dt.strftime("%F"), clock=tidy.time.dt.strftime("%H:%M"))
        return {
            "a": tidy.pivot(
                index=["station", "variable", "date"], columns="clock", values="value"
            ).reset_index()
        }, {}
    if shape == "rows":
        tidy = tidy.assign(time=tidy.time.dt.strftime(pick(random, TIMES[:2])))
        frame = tidy.pivot(index=["station", "variable"], columns="time", values="value").reset_index()
        return {"a": frame}, pick(random, [{}, {"layout": "rows"}])
    return {"a": long.pivot(index="time", columns="station").rename_axis(columns=["variable", "station"])}, {}


def as_csv(frames, random):
    """The bytes of each frame. The frames of a long table may be joined into one file."""
    delimiter, decimal = pick(
        random, [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]
    )
    dialect = {
        "sep": delimiter,
        "decimal": decimal,
        "na_rep": pick(random, ["", "NaN", "null", "#N/A"]),
        "date_format": pick(random, TIMES),
        "lineterminator": pick(random, ["\n", "\r\n"]),
    }
    above = pick(random, ["", "Export of readings\n\n", "# made by a logger\n"])
    texts = {
        n: above + frame.to_csv(index=frame.columns.nlevels > 1, **dialect) for n, frame in frames.items()
    }
    if all("station" in frame.columns for frame in frames.values()) and random.random() < 0.5:
        texts = {"joined": "".join(texts.values())}
    encoding = pick(random, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return {name: content.encode(encoding) for name, content in texts.items()}


def save(frames, folder, random):
    container = pick(random, ["csv"] * 5 + ["parquet", "feather", "jsonl"])
    if container == "csv" or (container == "jsonl" and next(iter(frames.values())).columns.nlevels > 1):
        for name, content in as_csv(frames, random).items():
            (folder / f"{name}.csv").write_bytes(content)
        return
    for name, frame in frames.items():
        if container == "jsonl":
            frame.to_json(folder / f"{name}.jsonl", orient="records", lines=True, date_format="iso")
        else:
            frame = frame if frame.columns.nlevels > 1 else frame.reset_index(drop=True)
            getattr(frame, f"to_{container}")(folder / f"{name}.{container}")


@pytest.mark.parametrize("seed", range(80))
def test_round_trip(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    if random.random() < 0.3:
        monkeypatch.setattr(base, "BATCH_CELLS", 400)
        monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", 3000)
        monkeypatch.setattr(text, "BLOCK_BYTES", 3000)
    truth = collection(random)
    frames, options = shaped(truth, random)
    save(frames, tmp_path, random)
    array = qs.open_series(tmp_path, **options)
    assert array.shape == truth.shape
    np.testing.assert_array_equal(array.time.values, truth.time.values)
    found = array.sel(series=truth.station.values)
    if truth.sizes["variable"] > 1:  # a header that names one variable throughout is a title
        found = found.sel(variable=truth["variable"].values)
    np.testing.assert_allclose(found.values, truth.values, rtol=1e-12)
