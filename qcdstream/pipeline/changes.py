"""Compare a run with the one before: which cluster is which, which series moved, and whether by more than noise."""

import itertools

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream import ids
from qcdstream.clustering.mixture import Mixture
from qcdstream.execution.runner import Runner
from qcdstream.schema import CONFIDENT_FROM, NO_CLUSTER, labelled, labels_of, with_warnings

_FIRM_FROM = 0.7  # of `cluster_stability`
_CHANGES = np.array(["none", "left", "arrived", "moved", "stayed"], dtype=object)
_NAMES_DROPPED = "The previous run's clusters had names, and this run's have none. Give known to keep them."
_NONE_SHARED = "No series is shared with the previous run, so the clusters are numbered afresh."


def follow(runner: Runner, result: xr.Dataset, previous: xr.Dataset) -> xr.Dataset:
    """The result with the cluster numbers of the previous one, and with what has changed for each series."""
    positions = ids.positions(previous.indexes["series"], result.indexes["series"])
    now = da.asarray(result["membership"].data).rechunk({1: -1})
    before = da.asarray(previous["membership"].data)[np.maximum(positions, 0)].rechunk((now.chunks[0], -1))
    before = da.where(da.from_array(positions >= 0, now.chunks[:1])[:, None], before, np.nan)
    old_numbers = previous["cluster"].values

    overlaps = da.blockwise(
        _overlap, "sno", now, "sn", before, "so", adjust_chunks={"s": 1}, meta=np.empty((0, 0, 0))
    )
    overlap = _by_name(runner.compute(overlaps.sum(axis=0)), result, previous)
    numbers = _match(overlap, old_numbers)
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
        if "sample_feature" in result:
            is_real &= _outside_old_borders(result, previous, old_label)
        result = result.assign(labelled(change_is_real=is_real))
    result = result.isel(cluster=np.argsort(numbers))  # sortby would copy every id
    for name in {"membership", "membership_low", "membership_high"} & set(result):
        result[name] = result[name].chunk({"cluster": -1})
    if "cluster_name" in previous.coords and "cluster_name" not in result.coords:
        result = with_warnings(result, _NAMES_DROPPED)
    if not overlap.any():
        result = with_warnings(result, _NONE_SHARED)
    counts = {"n_arrived": n_arrived, "n_left": n_left + len(departed), "n_moved": n_moved}
    return result.assign_attrs(previous_run=previous.attrs["run"], **counts)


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


def _outside_old_borders(result: xr.Dataset, previous: xr.Dataset, old_label: da.Array) -> da.Array:
    """Series that the earlier clusters would not hold now either.

    Two runs may cut the same collection in different places, so that a whole group changes its label and none its
    behaviour. So the earlier clusters are fitted again on the present scores of their members in the sample.
    """
    rows = ids.positions(previous.indexes["series"], result["sample_series"].to_index())
    earlier = np.where(rows >= 0, previous["label"].values[rows], NO_CLUSTER)
    if not (is_shared := earlier != NO_CLUSTER).any():
        return da.zeros_like(old_label, bool)
    features = np.pad(result["sample_feature"].values[is_shared], ((0, 0), (0, 1)))
    sampled = (features - result["feature_mean"].values).astype(float) @ result["loading"].values.T
    numbers, labels = np.unique(earlier[is_shared], return_inverse=True)
    scores = da.asarray(result["score"].data).rechunk((old_label.chunks[0], -1))
    places = scores.map_blocks(Mixture.of_labels(sampled, labels).labels, drop_axis=1, meta=labels[:0])
    return places.map_blocks(numbers.take, meta=numbers[:0]) != old_label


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
