"""Commit a result to an output that other jobs may share, with the cluster numbers of the previous run."""

import itertools
import json
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import xxhash

from qcdstream import ids
from qcdstream.execution.runner import Runner
from qcdstream.pipeline.encode import Collection
from qcdstream.pipeline.plan import Plan
from qcdstream.schema import CONFIDENT_FROM, NO_CLUSTER, labelled, labels_of
from qcdstream.settings.input import InputOptions
from qcdstream.store.blocks import code_digest
from qcdstream.store.checksums import DamagedResultError
from qcdstream.store.output import Commit, Run
from qcdstream.store.results import read_manifest, read_result
from qcdstream.store.writing import verify_result, write_result

# These show in the labels. A night on which no reading arrived commits nothing, though `as_of` has moved on.
_SHOWN_BY_LABELS = {"start", "end", "last", "as_of", "metadata", "snapshot"}
_FIRM_FROM = 0.7  # of `cluster_stability`
_RECORDED = ("format_version", "n_used", "n_clusters", "n_arrived", "n_left", "n_moved", "recipe")


_NAMES_DROPPED = "The previous run's clusters had names, and this run's have none. Give known to keep them."
_CHANGES = np.array(["none", "left", "arrived", "moved", "stayed"], dtype=object)


def fingerprint(plan: Plan, collection: Collection, coordinates: dict[Hashable, xr.Variable]) -> str:
    """Equal for two jobs only if their values, labels, settings and code are."""
    labels = coordinates | {name: plan.series[name].variable for name in ("time", "variable")}
    digest = xxhash.xxh3_128(collection.content)
    options = plan.chosen | plan.settings.model_dump(
        mode="json", include=set(InputOptions.model_fields) - _SHOWN_BY_LABELS
    )
    digest.update(json.dumps([code_digest("pca", "clustering", "pipeline"), plan.units, options]).encode())
    digest.update(plan.other_inputs)
    for name in sorted(labels, key=str):
        digest.update(f"{name}:{len(labels[name])}".encode())
        digest.update(ids.hashes_of(labels[name]).data)
    return digest.hexdigest()


@dataclass
class Publisher:
    runner: Runner
    run: Run
    fingerprint: str
    _damage: list[str] = field(default_factory=list)

    def unchanged(self) -> xr.Dataset | None:
        """The newest result, if this job would only repeat it."""
        sequences = self.run.output.sequences()
        with suppress(DamagedResultError):
            newest = self.run.output.commit(sequences[-1]) if sequences else None
            if newest and newest["fingerprint"] != self.fingerprint:
                return None  # without reading its every file, which `publish` will do
        return self._repeated(self._previous(sequences))

    def blocks_in_use(self) -> list[str]:
        """Those of the newest run. A run that read no source keeps them for the next one that does."""
        previous = self._previous(self.run.output.sequences())
        return read_manifest(self.run.output, previous)["blocks"] if previous else []

    def publish(self, result: xr.Dataset, block_keys: list[str]) -> tuple[xr.Dataset, bool]:
        """The stored result, and whether it was this job that committed it."""
        output = self.run.output
        while True:
            sequences = output.sequences()
            previous = self._previous(sequences)
            if (repeated := self._repeated(previous)) is not None:
                return repeated, False
            try:
                final = follow(self.runner, result, read_result(output, previous)) if previous else result
                warnings = json.dumps(json.loads(final.attrs["warnings"]) + self._damage)
                final = final.assign_attrs(run=self.run.id, warnings=warnings)
                manifest = write_result(self.runner, final, self.run.folder, block_keys)
            except DamagedResultError:
                if output.sequences() == sequences:
                    raise
                continue  # the previous run was superseded and pruned meanwhile
            details = {
                "manifest": manifest,
                "fingerprint": self.fingerprint,
                "n_series": final.sizes["series"],
                **{name: final.attrs.get(name) for name in _RECORDED},
                "time_end": str(final.indexes["time"][-1]),
            }
            # Pruning frees old places in the sequence, so being able to create one is not enough.
            last = max(sequences, default=0)
            if max(output.sequences(), default=0) == last and (commit := self.run.commit(last + 1, details)):
                return read_result(output, commit), True

    def _previous(self, sequences: list[int]) -> Commit | None:
        """The newest commit whose result is intact."""
        self._damage = []
        for sequence in reversed(sequences):
            try:
                if commit := self.run.output.commit(sequence):
                    verify_result(self.runner, self.run.output, commit)
                    return commit
            except DamagedResultError:
                self._damage.append(f"Run {sequence} is damaged, so cluster numbers were not taken from it.")
        return None

    def _repeated(self, previous: Commit | None) -> xr.Dataset | None:
        if previous and not self._damage and previous["fingerprint"] == self.fingerprint:
            return read_result(self.run.output, previous)
        return None


def follow(runner: Runner, result: xr.Dataset, previous: xr.Dataset) -> xr.Dataset:
    positions = ids.positions(previous.indexes["series"], result.indexes["series"])
    now = da.asarray(result["membership"].data).rechunk({1: -1})
    before = da.asarray(previous["membership"].data)[np.maximum(positions, 0)].rechunk((now.chunks[0], -1))
    before = da.where(da.from_array(positions >= 0, now.chunks[:1])[:, None], before, np.nan)
    old_numbers = previous["cluster"].values

    overlaps = da.blockwise(
        _overlap, "sno", now, "sn", before, "so", adjust_chunks={"s": 1}, meta=np.empty((0, 0, 0))
    )
    overlap = runner.compute(overlaps.sum(axis=0))
    numbers = _match(_by_name(overlap, result, previous), old_numbers)
    label, old_label = _labels(now, numbers), _labels(before, old_numbers)
    change = da.map_blocks(_change, label, old_label, meta=np.empty(0, np.int64))
    # Membership that two runs have in common is the smaller of the two, cluster by cluster.
    _, columns, old_columns = np.intersect1d(numbers, old_numbers, return_indices=True)
    common = da.minimum(now[:, columns], before[:, old_columns]).sum(axis=1)
    shift = da.where((label < 0) | (old_label < 0), np.nan, da.maximum(1 - common, 0))

    absent = np.flatnonzero(ids.positions(result.indexes["series"], previous.indexes["series"]) < 0)
    absent_labels = previous["label"].values[absent]
    departed = absent[absent_labels != NO_CLUSTER]
    _, n_left, n_arrived, n_moved, _ = runner.compute(da.bincount(change, minlength=len(_CHANGES))).tolist()

    result = result.assign_coords(
        cluster=numbers, departed=previous["series"].variable[departed].values
    ).assign(
        labelled(
            label=label,
            change=change.map_blocks(_CHANGES.take, meta=_CHANGES[:0]),
            previous_label=old_label,
            membership_shift=shift,
            departed_label=absent_labels[absent_labels != NO_CLUSTER],
        )
    )
    if "confidence" in result:
        is_real = _beyond_noise(result, before, previous, positions)
        result = result.assign(labelled(change_is_real=is_real))
    result = result.sortby("cluster")
    for name in {"membership", "membership_low", "membership_high"} & set(result):
        result[name] = result[name].chunk({"cluster": -1})
    attributes: dict[str, Any] = {
        "n_arrived": n_arrived,
        "n_left": n_left + len(departed),
        "n_moved": n_moved,
    }
    if "cluster_name" in previous.coords and "cluster_name" not in result.coords:
        result.attrs["warnings"] = json.dumps([*json.loads(result.attrs["warnings"]), _NAMES_DROPPED])
    if not _by_name(overlap, result, previous).any():
        unmatched = "No series is shared with the previous run, so the clusters are numbered afresh."
        attributes["warnings"] = json.dumps([*json.loads(result.attrs["warnings"]), unmatched])
    return result.assign_attrs(previous_run=previous.attrs["run"], **attributes)


def _beyond_noise(
    result: xr.Dataset, before: da.Array, previous: xr.Dataset, positions: np.ndarray
) -> da.Array:
    """Series that are now firmly in a cluster of which they had far less than their interval allows.

    Both clusters must be firm ones that both runs have. Otherwise it may be the border that moved.
    """
    earlier = xr.DataArray(before, {"cluster": previous["cluster"].values}, ("series", "cluster"))
    now = result[
        ["membership_low", "membership_high", "cluster_stability", "label", "previous_label", "confidence"]
    ]
    now = now.reset_coords(drop=True).drop_vars("series").reindex(cluster=earlier["cluster"])
    is_firm = now["cluster_stability"] >= _FIRM_FROM
    low, high = now["membership_low"], now["membership_high"]
    has_jumped = ((now["label"] == now["cluster"]) & is_firm & (earlier < low - (high - low))).any("cluster")
    has_left = ((now["previous_label"] == now["cluster"]) & (now["label"] != now["cluster"]) & is_firm).any(
        "cluster"
    )
    is_real = (has_jumped & has_left & (now["confidence"] >= CONFIDENT_FROM)).data
    if "confidence" in previous:
        is_real = is_real & (previous["confidence"].values[positions] >= CONFIDENT_FROM)
    return da.asarray(is_real).rechunk(before.chunks[:1])


def _labels(membership: da.Array, numbers: np.ndarray) -> da.Array:
    return membership.map_blocks(labels_of, numbers, drop_axis=1, meta=np.empty(0, "i4"))


def _change(label: np.ndarray, old_label: np.ndarray) -> np.ndarray:
    """Positions in `_CHANGES`."""
    cases = [(label < 0) & (old_label < 0), label < 0, old_label < 0, label != old_label]
    return np.select(cases, range(len(cases)), default=len(cases))


def _overlap(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """How many series each new cluster shares with each old one, each counted by its two memberships."""
    new, old = (np.where(shares == shares.max(axis=1, keepdims=True), shares, 0) for shares in (now, before))
    return (new.T @ old)[None]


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
