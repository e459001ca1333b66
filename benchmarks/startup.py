"""How long `qcdstream --help` takes, and a small job where no kernel has been compiled."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from harness import COMMAND, Cost, compare, in_turns, process

import qcdstream as qs

JOBS = {
    "the paper's settings": ["--method", "paper", "--n-clusters", 6, "--fuzziness", 1.9],
    "the defaults": [],
    "all views": ["--views", "all"],
}


def asking_for_help() -> None:
    rivals = {
        "qcdstream --help": partial(process, COMMAND, "--help"),
        "python": partial(process, sys.executable, "-c", ""),
    }
    compare(in_turns(rivals, 11), *rivals, "under 0.5 s")


def with_kernels_in(folder: Path | str, *arguments: object) -> Cost:
    return process("env", f"NUMBA_CACHE_DIR={folder}", COMMAND, *arguments)


def without_kernels(*arguments: object) -> Cost:
    with tempfile.TemporaryDirectory() as empty:
        return with_kernels_in(empty, *arguments)


def small_job(folder: Path) -> None:
    """A table with the shape of the paper's S&P 500 data: 20 series × 654 days × 2."""
    series = qs.simulate(3, n_per_cluster=7, length=654)[:20].drop_vars("truth")
    series.to_dataset("variable").to_dataframe().to_csv(table := folder / "series.csv")
    with_kernels_in(folder / "kernels", "compile")
    for name, flags in JOBS.items():
        rivals = {
            f"{name}, no kernels on disk": partial(without_kernels, "cluster", table, *flags),
            "all compiled": partial(with_kernels_in, folder / "kernels", "cluster", table, *flags),
        }
        compare(in_turns(rivals, 3), *rivals, "at most 1.5")


asking_for_help()
with tempfile.TemporaryDirectory() as scratch:
    small_job(Path(scratch))
