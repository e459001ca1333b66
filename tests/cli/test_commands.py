import contextlib
import json
import os
import pty
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.settings.job import Settings


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "sensors.zarr"
    qs.ingest(qs.simulate("sensors", n_per_cluster=15), path)
    return path


@pytest.fixture(scope="module")
def out(store, tmp_path_factory):
    path = tmp_path_factory.mktemp("out")
    with pytest.warns(qs.QcdstreamWarning, match="Left out"):
        qs.cluster(store, n_clusters=3, output=path)
    return path


def test_cluster_prints_a_summary_and_logs_plain_lines(store, command, tmp_path):
    code, printed, logged = command("cluster", store, "--n-clusters", 3, "-o", tmp_path)
    result = qs.open_result(tmp_path)
    assert code == 0
    for expected in (
        *result.medoid.values,
        result.membership.max("cluster").idxmin().item(),
        f"{result.run}/result.zarr",
    ):
        assert expected in printed
    assert "Clustering: done" in logged
    assert "Warning: Left out" in logged
    assert "\x1b" not in logged
    assert "nothing was committed" in command("cluster", store, "--n-clusters", 3, "-o", tmp_path)[1]


def test_a_terminal_gets_bars(store, command, monkeypatch):
    def read_all():
        drawn = b""
        with contextlib.suppress(OSError):  # how Linux ends a terminal's output
            while piece := os.read(reader, 4096):
                drawn += piece
        return drawn

    monkeypatch.setenv("TERM", "xterm")
    reader, terminal = pty.openpty()
    with ThreadPoolExecutor(1) as pool:
        drawn = pool.submit(read_all)
        with open(terminal, "w", encoding="utf-8") as screen, contextlib.redirect_stderr(screen):
            code, _, _ = command("cluster", store, "--n-clusters", 3, "--n-init", 2, "--block-size", 10)
    os.close(reader)
    assert code == 0
    assert "━".encode() in drawn.result()


def test_help_imports_nothing_heavy_and_lists_every_option():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qcdstream", "cluster", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"numpy", "pandas", "xarray", "dask", "numba"}
    assert all(f"--{name.replace('_', '-')}" in done.stdout for name in Settings.model_fields)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--n-clusters", 200], "200 clusters need at least 200 usable series"),
        (["--n-clusters", 1], "at least 2 clusters"),
        (["--n-clusters", "many"], "n_clusters='many'"),
        (["--fuzziness", 1], "greater than 1"),
        (["--fuzziness", "nan"], "fuzziness='nan'"),
        (["--levels", "0.5,1"], "between 0 and 1"),
        (["--method", "magic"], "'adaptive', 'paper'"),
        (["--transform", "seasonal-difference"], "needs period"),
        (["--variables", "NO3"], "NO3"),
        (["--min-coverage", 1], "min_coverage"),
        (["--memory-limit", "lots"], "such as 2GiB"),
    ],
)
def test_bad_options_exit_2_with_one_message_and_commit_nothing(store, command, tmp_path, flags, message):
    code, printed, logged = command("cluster", store, "-o", tmp_path / "out", *flags)
    assert (code, printed, logged.count("Error:")) == (2, "", 1)
    assert message in logged.splitlines()[-1]
    assert not list(tmp_path.glob("out/commits/*")) + list(tmp_path.glob("out/runs/*"))


def test_missing_files_exit_2(command, tmp_path):
    for name in ("cluster", "run", "show", "runs"):
        code, _, logged = command(name, tmp_path / "absent.csv")
        assert code == 2
        assert "absent.csv" in logged


def test_a_dry_run_writes_nothing(store, command, tmp_path):
    plan = json.loads(
        command("cluster", store, "-o", tmp_path / "out", "--dry-run", "--json", "--block-size", 20)[1]
    )
    assert (plan["n_features"], plan["n_blocks"]) == (3924, 3)
    assert "Memory" in command("cluster", store, "-o", tmp_path / "out", "--dry-run")[1]
    assert not list(tmp_path.iterdir())
    command("cluster", store, "-o", tmp_path, "--block-size", 20)
    assert sum(path.stat().st_size for path in tmp_path.glob("features/*")) == pytest.approx(
        plan["scratch_bytes"], rel=0.1
    )


def test_show_answers_queries(out, command):
    result = qs.open_result(out)
    medoid = result.medoid.values[1]

    def shown(*flags):
        return json.loads(command("show", out, "--json", *flags)[1])

    assert [item["size"] for item in shown()["clusters"]] == result.cluster_size.values.tolist()
    assert len(shown("--cluster", 1, "--cutoff", 0.9)) == (result.membership[:, 1] > 0.9).sum()
    assert len(shown("--ambiguous")) == (result.membership.max("cluster") <= 0.7).sum()
    assert [row["label"] for row in shown("--similar", medoid, "--limit", 3)] == [1, 1, 1]
    assert shown("--outliers")[0]["series"] == result.outlier_score.idxmax()
    assert shown("--series", medoid)[0]["label"] == 1
    assert {row["cluster"] for row in shown("--explain")} == {0, 1, 2}
    assert medoid in command("show", out, "--cluster", 1)[1]
    assert (
        command("show", out, "--series", "nobody")[0]
        == command("show", out, "--ambiguous", "--outliers")[0]
        == 2
    )


def test_the_other_commands(out, command, tmp_path):
    new = tmp_path / "new.zarr"
    assert command("simulate", "sensors", "--n-per-cluster", 2, "--seed", 4, "-o", new)[0] == 0
    assert "membership_2" in command("assign", out, new)[1]
    assert command("track", out, new, "--window", "30d", "-o", tmp_path / "track.csv")[0] == 0
    assert pd.read_csv(tmp_path / "track.csv").window.nunique() == 3
    assert command("export", out, "-o", tmp_path / "table.csv")[0] == 0
    assert pd.read_csv(tmp_path / "table.csv").label.tolist() == qs.open_result(out).label.values.tolist()
    assert command("report", out, "-o", tmp_path / "page.html")[0] == 0
    assert qs.open_result(out).medoid.values[0] in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("suffix", ["zarr", "nc", "parquet", "csv"])
def test_simulate_writes_what_the_name_suggests(command, tmp_path, suffix):
    path, expected = tmp_path / f"series.{suffix}", qs.simulate("sensors", n_per_cluster=2, length=100)
    assert command("simulate", "sensors", "--n-per-cluster", 2, "--length", 100, "-o", path)[0] == 0
    assert path.is_dir() == (suffix == "zarr")
    found = qs.open_series(path)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(found.truth, expected.truth)
    assert command("ingest", path, "-o", tmp_path / "copy.nc")[0] == 2


def test_a_damaged_input_is_named(store, out, command, tmp_path):
    copy = shutil.copytree(store, tmp_path / "damaged.zarr")
    (copy / "readings/c/0/0/0").write_text("junk")
    for arguments in (["cluster", copy], ["cluster", copy, "--block-size", 9], ["assign", out, copy]):
        code, _, logged = command(*arguments)
        assert code == 2
        assert "Error: Cannot read" in logged
        assert "damaged.zarr" in logged.splitlines()[-1]
