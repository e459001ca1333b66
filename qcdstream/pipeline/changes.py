"""Compare a run with the one before: which cluster is which, which series moved, and whether by more than noise."""

import itertools
import operator
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream import ids
from qcdstream.clustering.mixture import Mixture
from qcdstream.execution.blocks import add, joined
from qcdstream.execution.runner import Handle, Runner
from qcdstream.pipeline.model import stored_components
from qcdstream.schema import (
    CONFIDENT_FROM,
    NO_CLUSTER,
    VARIABLES,
    from_discover,
    labelled,
    labels_of,
    with_warnings,
)

Block = dict[str, np.ndarray]  # arrays along the same series

_CHANGE_VARIABLES = ("label", "change", "previous_label", "membership_shift")
_FIRM_FROM = 0.7  # of `cluster_stability`
_CHANGES = np.array(["none", "left", "arrived", "moved", "stayed"], dtype=object)
_NAMES_DROPPED = "The previous run's clusters had names, and this run's have none. Give known to keep them."
_NONE_SHARED = "No series is shared with the previous run, so the clusters are numbered afresh."


def follow(runner: Runner, result: xr.Dataset, previous: xr.Dataset) -> xr.Dataset:
    """The result with the cluster numbers of the previous one, and with what has changed for each series."""
    positions = ids.positions(previous.indexes["series"], result.indexes["series"])
    sizes = list((result["membership"].chunks or [[len(positions)]])[0])
    earlier = previous["membership"].data[np.maximum(positions, 0)]
    arrays = {"membership": result["membership"].data, "earlier": earlier, "is_new": positions < 0}
    blocks = _in_blocks(runner, arrays, sizes)
    overlap, moves = runner.compute(runner.reduce(add, runner.map(_overlap_and_moves, blocks)))
    overlap, old_numbers = _by_name(overlap, result, previous), previous["cluster"].values
    numbers = _match(overlap, old_numbers)

    noise_test = _NoiseTest.of(result, previous, numbers) if "confidence" in result else None
    if noise_test:
        arrays = {name: result[name].data for name in noise_test.needs}
        if "confidence" in previous:
            arrays["earlier_confidence"] = previous["confidence"].values[positions]
        pairs = zip(blocks, _in_blocks(runner, arrays, sizes), strict=True)
        blocks = [runner.task(operator.or_, *pair) for pair in pairs]
    parts = runner.map(_changes, blocks, numbers, old_numbers, runner.share(noise_test))
    names = [*_CHANGE_VARIABLES, *["change_is_real"] * bool(noise_test)]
    like = {name: np.empty(0, VARIABLES[name].dtype) for name in names}

    absent = np.flatnonzero(ids.positions(result.indexes["series"], previous.indexes["series"]) < 0)
    absent_labels = previous["label"].values[absent]
    departed = absent[absent_labels != NO_CLUSTER]
    result = result.assign_coords(cluster=numbers, departed=previous["series"].variable[departed].values)
    result = result.assign(
        labelled(
            **joined(runner, parts, sizes, like), departed_label=absent_labels[absent_labels != NO_CLUSTER]
        )
    )
    result = result.isel(cluster=np.argsort(numbers))  # sortby would copy every id
    for name in {"membership", "membership_low", "membership_high"} & set(result):
        if result[name].chunks:
            result[name] = result[name].chunk({"cluster": -1})
    if "cluster_name" in previous.coords and "cluster_name" not in result.coords:
        result = with_warnings(result, _NAMES_DROPPED)
    if not overlap.any():
        result = with_warnings(result, _NONE_SHARED)
    return result.assign_attrs(
        previous_run=previous.attrs["run"],
        n_arrived=int(moves[:-1, NO_CLUSTER].sum()),
        n_left=int(moves[NO_CLUSTER, :-1].sum()) + len(departed),
        n_moved=int(moves[:-1, :-1][numbers[:, None] != old_numbers].sum()),
    )


def _in_blocks(runner: Runner, arrays: dict[str, Any], sizes: list[int]) -> list[Handle]:
    """A `Block` for each run of so many series. Lazy arrays stay where they are."""

    def cut(array: Any) -> list[Handle]:
        if isinstance(array, da.Array):
            return runner.chunks(array.rechunk((tuple(sizes), *array.shape[1:])))
        return [runner.share(part) for part in np.split(array, np.cumsum(sizes)[:-1])]

    return [
        runner.task(_named, tuple(arrays), *parts) for parts in zip(*map(cut, arrays.values()), strict=True)
    ]


def _named(names: tuple[str, ...], *arrays: np.ndarray) -> Block:
    return dict(zip(names, arrays, strict=True))


def _now_and_before(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The memberships in both runs, with NaN for a series that a run does not have."""
    return block["membership"], np.where(block["is_new"][:, None], np.nan, block["earlier"])


def _overlap_and_moves(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """How many series each new cluster shares with each old one.

    In the first table each series counts by its two memberships. In the second it counts once, and the last row and
    column stand for no cluster.
    """
    both = _now_and_before(block)
    new, old = (np.where(shares == shares.max(axis=1, keepdims=True), shares, 0) for shares in both)
    moves = np.zeros((new.shape[1] + 1, old.shape[1] + 1), np.int64)
    np.add.at(moves, tuple(labels_of(shares, np.arange(shares.shape[1])) for shares in both), 1)
    return new.T @ old, moves


@dataclass(frozen=True)
class _NoiseTest:
    """Tells a series that has changed from one that noise, or a border that moved, has given another label."""

    numbers: np.ndarray
    old_numbers: np.ndarray
    firm: np.ndarray  # the numbers of the clusters that both runs have, and that are stable
    # For `discover`: the earlier clusters, fitted again on the present scores of their members, and their numbers.
    refit: tuple[Mixture, np.ndarray] | None

    @classmethod
    def of(cls, result: xr.Dataset, previous: xr.Dataset, numbers: np.ndarray) -> Self:
        old_numbers, is_firm = previous["cluster"].values, result["cluster_stability"].values >= _FIRM_FROM
        test = cls(numbers, old_numbers, np.intersect1d(numbers[is_firm], old_numbers), None)
        if not from_discover(result):
            return test
        rows = ids.positions(previous.indexes["series"], result["sample_series"].to_index())
        earlier = np.where(rows >= 0, previous["label"].values[rows], NO_CLUSTER)
        if not (is_shared := earlier != NO_CLUSTER).any():
            return test
        features = np.pad(result["sample_feature"].values[is_shared], ((0, 0), (0, 1)))
        scores = stored_components(result).project(features)[0]
        sampled_numbers, labels = np.unique(earlier[is_shared], return_inverse=True)
        return replace(test, refit=(Mixture.of_labels(scores, labels), sampled_numbers))

    @property
    def needs(self) -> list[str]:
        return ["membership_low", "membership_high", "confidence", *["score"] * bool(self.refit)]

    def is_real(self, block: Block, label: np.ndarray, old_label: np.ndarray) -> np.ndarray:
        """Series that went from one firm cluster to another, of which they had far less than their interval allows."""
        is_real = (label != old_label) & np.isin(label, self.firm) & np.isin(old_label, self.firm)
        for name in {"confidence", "earlier_confidence"} & set(block):
            is_real &= block[name] >= CONFIDENT_FROM
        rows = np.flatnonzero(is_real)
        column, old_column = (
            (label[rows, None] == each).argmax(axis=1) for each in (self.numbers, self.old_numbers)
        )
        low, high = block["membership_low"][rows, column], block["membership_high"][rows, column]
        is_real[rows] = block["earlier"][rows, old_column] < low - (high - low)
        # Two runs may cut one collection in different places, so that a whole group changes its label.
        if self.refit:
            model, sampled_numbers = self.refit
            is_real[rows] &= sampled_numbers[model.labels(block["score"][rows])] != old_label[rows]
        return is_real


def _changes(
    block: Block, numbers: np.ndarray, old_numbers: np.ndarray, noise_test: _NoiseTest | None
) -> Block:
    """The result's variables on what has changed for these series."""
    now, before = _now_and_before(block)
    label, old_label = labels_of(now, numbers), labels_of(before, old_numbers)
    cases = [(label < 0) & (old_label < 0), label < 0, old_label < 0, label != old_label]
    # Membership that two runs have in common is the smaller of the two, cluster by cluster.
    _, columns, old_columns = np.intersect1d(numbers, old_numbers, return_indices=True)
    common = np.minimum(now[:, columns], before[:, old_columns]).sum(axis=1)
    found = {
        "label": label,
        "change": _CHANGES[np.select(cases, range(len(cases)), default=len(cases))],
        "previous_label": old_label,
        "membership_shift": np.where((label < 0) | (old_label < 0), np.nan, np.maximum(1 - common, 0)),
    }
    if noise_test:
        found["change_is_real"] = noise_test.is_real(block, label, old_label)
    return {name: values.astype(VARIABLES[name].dtype, copy=False) for name, values in found.items()}


def _by_name(overlap: np.ndarray, result: xr.Dataset, previous: xr.Dataset) -> np.ndarray:
    """A name keeps its number, whichever series have it."""
    if "cluster_name" not in result.coords or "cluster_name" not in previous.coords:
        return overlap
    names = result["cluster_name"].values[:, None]
    return overlap + ((names == previous["cluster_name"].values) & (names != "")) * (overlap.sum() + 1)


def _match(overlap: np.ndarray, old_numbers: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    if not overlap.any():
        return np.arange(len(overlap))
    pairs = zip(*linear_sum_assignment(overlap, maximize=True), strict=True)
    matched = {new: old_numbers[old] for new, old in pairs if overlap[new, old] > 0}
    unused = (number for number in itertools.count() if number not in old_numbers)
    return np.array([matched[new] if new in matched else next(unused) for new in range(len(overlap))])
