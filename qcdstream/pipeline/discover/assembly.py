"""The part of a `discover` result that follows from its clusters. `refine` replaces just this part."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream._version import __version__
from qcdstream.clustering.known import UNKNOWN
from qcdstream.clustering.mixture import Mixture
from qcdstream.clustering.partition import Points
from qcdstream.clustering.repeatability import NoiseModel
from qcdstream.execution.blocks import joined
from qcdstream.execution.runner import Runner
from qcdstream.features.method import Method
from qcdstream.pipeline.discover.partitioning import Clusters
from qcdstream.pipeline.discover.scoring import SERIES_PER_CHUNK, Scored
from qcdstream.pipeline.model import on_all_rows, place
from qcdstream.schema import VARIABLES, labelled
from qcdstream.slices import spans
from qcdstream.sources.columns.names import listing

_MOST_PAIRS_NAMED = 4
NO_STRUCTURE = (
    "The collection shows no structure beyond noise: what sets series apart in one half of the record does not show "
    "in the other, so the clusters are arbitrary. Try a transform or longer series."
)


def feature_shares(method: Method, scored: Scored, clusters: Clusters) -> dict[str, np.ndarray]:
    sizes = np.maximum(clusters.arrays["cluster_size"], 1)
    return method.shares(clusters.model.centers @ scored.components.loadings, sizes)


def choose_medoids(clusters: Clusters, rows: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """For each cluster, which of these series is its member nearest the centre, or the nearest of all if none is."""
    distances = np.column_stack(
        [np.linalg.norm(coordinates - center, axis=1) for center in clusters.model.centers]
    )
    is_member = clusters.labels[rows, None] == np.arange(distances.shape[1])
    # Rounded, as the two members of a pair are equally near.
    return np.where(
        is_member | ~is_member.any(axis=0), np.round(distances / clusters.model.typical_distance, 3), np.inf
    ).argmin(axis=0)


def assemble(
    runner: Runner,
    base: xr.Dataset,
    scored: Scored,
    clusters: Clusters,
    exemplars: tuple[np.ndarray, np.ndarray],
    seed: int,
) -> xr.Dataset:
    """`exemplars` are their rows and their scores. The warnings of `base` are those that the clusters do not change."""
    model, index = clusters.model, base.indexes["series"]
    rows, coordinates = exemplars
    shares = _with_names(
        model.memberships(Points.of(coordinates)),
        np.where(np.isin(rows, clusters.overruled), clusters.labels[rows], UNKNOWN),
    )
    arrays = {**_per_series(runner, scored, clusters, seed), **model.arrays, **clusters.arrays}
    arrays |= {"exemplar_membership": shares, "exemplar_largest": shares.max(axis=1)}
    coords: dict[str, Any] = {"cluster": np.arange(len(model.centers))}
    coords |= {name: arrays.pop(name) for name in ("candidate_clusters", "merged_clusters")}
    notes = json.loads(base.attrs["input_warnings"]) + [NO_STRUCTURE] * (not base.attrs["has_structure"])
    attributes = model.attributes | {"verdict": clusters.verdict, "qcdstream_version": __version__}
    if clusters.known and clusters.check and clusters.names:
        coords["cluster_name"] = ("cluster", np.array(clusters.names, object))
        arrays |= _about_known(clusters, len(index))
        accuracy = zip(("accuracy", "accuracy_low", "accuracy_high"), clusters.check.accuracy, strict=True)
        attributes |= {name: value for name, value in accuracy if np.isfinite(clusters.check.accuracy[0])}
        confused = [[clusters.names[at] for at in pair] for pair in clusters.check.confused]
        attributes |= {
            "n_known": len(clusters.known.codes),
            "confused_names": json.dumps(confused, ensure_ascii=False),
        }
        notes += clusters.known.notes + _warnings_about_known(clusters, index, confused)
    added = xr.Dataset(labelled(**arrays), coords)
    variables = {**base.data_vars.variables, **added.data_vars.variables}
    order = dict.fromkeys([*(name for name in VARIABLES if name in variables), *variables])
    result = xr.Dataset({name: variables[name] for name in order}, base.coords)
    return result.assign_coords(added.coords).assign_attrs(
        base.attrs | attributes | {"warnings": json.dumps(notes)}
    )


def _per_series(runner: Runner, scored: Scored, clusters: Clusters, seed: int) -> dict[str, Any]:
    model, width = runner.share(clusters.model), clusters.model.centers.shape[1]
    errors = noise_model(scored.sample_noise, scored.components.loadings, seed) if scored.noise else None
    pieces, shared = spans(len(scored.status), SERIES_PER_CHUNK), runner.share(errors)
    parts = []
    for at, span in enumerate(pieces):
        own = clusters.overruled[(clusters.overruled >= span.start) & (clusters.overruled < span.stop)]
        names, noise = (own - span.start, clusters.labels[own]), scored.noise and scored.noise[at]
        parts.append(
            runner.task(_place, scored.chunks[at], noise, scored.status[span], model, shared, *names)
        )
    nothing, nowhere = Points(np.empty((0, width), "f4"), np.empty(0, "f4")), np.empty(0, np.int64)
    like = _place(nothing, nothing.coordinates, nowhere, clusters.model, errors, nowhere, nowhere)
    return joined(runner, parts, [span.stop - span.start for span in pieces], like)


def noise_model(sample_noise: np.ndarray, loadings: np.ndarray, seed: int) -> NoiseModel:
    return NoiseModel.of(sample_noise.astype(float) @ loadings[:, :-1].T, seed)


def _place(
    points: Points,
    noise: np.ndarray | None,
    status: np.ndarray,
    model: Mixture,
    errors: NoiseModel | None,
    overruled: np.ndarray,
    names: np.ndarray,
) -> dict[str, np.ndarray]:
    placed, more = place(points, status, model, np.arange(len(model.centers))), {"residual": points.missed}
    if errors and noise is not None:
        more |= errors.trust(model, points.coordinates, noise) | {"score_noise": noise}
    placed |= on_all_rows(more, status)
    placed["label"][overruled] = names
    for name in {"membership", "membership_low", "membership_high"} & set(placed):
        placed[name][overruled] = np.eye(len(model.centers))[names]
    return placed


def _with_names(shares: np.ndarray, names: np.ndarray) -> np.ndarray:
    """A known series is in the cluster of its name, even where its readings would put it elsewhere."""
    return np.where(names[:, None] == UNKNOWN, shares, np.eye(shares.shape[1])[names])


def _about_known(clusters: Clusters, n_series: int) -> dict[str, np.ndarray]:
    assert clusters.known
    assert clusters.check
    known, check = clusters.known, clusters.check
    arrays = {"known_name": np.full(n_series, "", object), "looks_misnamed": np.zeros(n_series, bool)}
    arrays["known_name"][known.positions] = np.array(known.names, object)[known.codes]
    arrays["looks_misnamed"][known.positions] = check.looks_misnamed
    arrays["left_out_name"] = np.full(n_series, "", object)
    arrays["left_out_name"][known.positions] = np.array([*(clusters.names or ()), ""], object)[check.guesses]
    return arrays


def _warnings_about_known(clusters: Clusters, index: pd.Index, confused: list[list[str]]) -> list[str]:
    assert clusters.known
    assert clusters.check
    notes = []
    if confused:
        pairs = "; ".join(f"{one!r} from {other!r}" for one, other in confused[:_MOST_PAIRS_NAMED])
        more = f", and {len(confused) - _MOST_PAIRS_NAMED} more pairs" * (len(confused) > _MOST_PAIRS_NAMED)
        notes.append(
            f"The readings cannot tell apart {pairs}{more}: known series that are left out land on either side. "
            "Name more series, or give such kinds one name."
        )
    if len(doubted := clusters.known.positions[clusters.check.looks_misnamed]):
        notes.append(
            f"{len(doubted):,} known series look{'s' * (len(doubted) == 1)} misnamed: "
            f"{listing(map(str, index[doubted[:9]]), most=8)}. looks_misnamed marks them, and left_out_name says "
            "what they resemble."
        )
    return notes
