"""Fit the mixture to series whose kinds the user has named, and say how far to trust the outcome.

The known series fix the centres, and the others together count three times as much, which mostly teaches the
covariance. Accuracy is estimated by leaving known series out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcdstream.clustering.graph import group_means, squared_distances
from qcdstream.clustering.mixture import Mixture, Sums
from qcdstream.clustering.partition import Points
from qcdstream.execution.blocks import add
from qcdstream.slices import spans

UNKNOWN = -1
_SHRINKAGE = 0.5
_WEIGHT_OF_OTHERS = 3.0
_N_ROUNDS = 3
_MOST_FOLDS, _FOLD_BUDGET = 20, 50_000  # known series × folds
_TEMPERATURES = 2.0 ** np.arange(0, 12, 0.25)
_ASSUMED_ERRORS = 0.5  # as a few known series that are all placed rightly prove little
_MISNAMED_BELOW = 0.15  # of the probability of its own name
_CONFUSED_UP_TO, _FEWEST_COMPARED = 0.7, 4
_UNFAMILIAR_MARGIN, _LEAST_UNFAMILIAR = 1.25, 2.0
_Z = 1.645  # of a 90% interval


@dataclass(frozen=True)
class NamedMixture(Mixture):
    """It also says which series resemble no cluster."""

    familiar_up_to: float = np.inf  # of the outlier score
    unfamiliar_centers: np.ndarray | None = None  # of clear kinds that nobody has named

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray], attributes: Mapping[Any, Any]) -> Self:
        own = {
            "familiar_up_to": attributes["familiar_up_to"],
            "unfamiliar_centers": arrays.get("unfamiliar_center"),
        }
        return replace(super().restore(arrays, attributes), **own)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays | (
            {} if self.unfamiliar_centers is None else {"unfamiliar_center": self.unfamiliar_centers}
        )

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | {"familiar_up_to": self.familiar_up_to}

    def describe(self, points: Points) -> dict[str, np.ndarray]:
        described = super().describe(points)
        is_unfamiliar = described["outlier_score"] > self.familiar_up_to
        if self.unfamiliar_centers is not None:
            centers = np.vstack([self.centers, self.unfamiliar_centers])
            wider = Mixture(centers, np.ones(len(centers)), self.covariance, self.typical_distance)
            is_unfamiliar |= wider.labels(points.coordinates) >= len(self.centers)
        return described | {"is_unfamiliar": is_unfamiliar}


@dataclass(frozen=True)
class Check:
    """What leaving known series out has shown. One that is alone with its name cannot be left out."""

    guesses: np.ndarray  # (known,): the cluster that each gets when it is left out, or UNKNOWN
    looks_misnamed: np.ndarray
    accuracy: tuple[float, float, float]  # with the ends of its interval
    confused: list[tuple[int, int]]  # pairs of names that the readings cannot tell apart


@dataclass(frozen=True)
class _Problem:
    known: np.ndarray  # (known, dimension)
    names: np.ndarray  # (known,): numbered from 0
    others: np.ndarray  # a sample of the rest
    extra_centers: np.ndarray  # where the clusters that have no name start
    typical_distance: float

    @property
    def n_names(self) -> int:
        return int(self.names.max()) + 1

    def fit(self, is_used: np.ndarray) -> Mixture:
        """From the known series that are used, of which each name must have one."""
        known, names, count = self.known[is_used], self.names[is_used], self.n_names + len(self.extra_centers)
        parts = (Sums.of(known[at], np.eye(count)[names[at]], names[at]) for at in spans(len(known), 2**13))
        fixed, width = Sums(*add(*map(tuple, parts))), known.shape[1]
        centers = np.vstack([group_means(known, names, self.n_names), self.extra_centers])
        # Until the others have taught the covariance, their own stands in for as many series as it has dimensions.
        offsets = known - centers[names]
        covariance = offsets.T @ offsets / len(known)
        covariance += (
            (1 + width / len(known))
            * (np.trace(covariance) or self.typical_distance**2)
            / width
            * np.eye(width)
        )
        model = Mixture(centers, np.full(count, 1 / count), covariance, self.typical_distance)
        share = min(1.0, _WEIGHT_OF_OTHERS * len(known) / max(1, len(self.others)))
        for step in range(1, _N_ROUNDS + 1):
            loose = model.sums(self.others) if len(self.others) else Sums(*(0 * each for each in fixed))
            sums = Sums(*(own + share * theirs for own, theirs in zip(fixed, loose, strict=True)))
            following = Mixture.of_sums(sums, self.typical_distance, _SHRINKAGE)
            centers = np.where(sums.mass[:, None] > 1e-6, following.centers, model.centers)
            model = replace(
                model, centers=centers, covariance=following.covariance, iterations=step, converged=True
            )
        return model

    def left_out_logits(self, is_used: np.ndarray) -> np.ndarray:
        """(known, cluster), from fits without each series. NaN for one whose name would then have no series."""
        n_folds = int(np.clip(_FOLD_BUDGET // len(self.names), 3, _MOST_FOLDS))
        folds = np.argsort(np.argsort(self.names, kind="stable")) % n_folds
        logits = np.full((len(self.names), self.n_names + len(self.extra_centers)), np.nan)
        for fold in np.unique(folds):
            remaining = np.bincount(self.names[is_used & (folds != fold)], minlength=self.n_names)
            if (is_out := (folds == fold) & (remaining[self.names] > 0)).any():
                logits[is_out] = self.fit(is_used & ~is_out).logits(self.known[is_out])
        return logits


def fit_known(
    known: np.ndarray,
    names: np.ndarray,
    others: np.ndarray,
    extra_centers: np.ndarray,
    unfamiliar: np.ndarray,
) -> tuple[NamedMixture, Check]:
    """`unfamiliar` gives each of the `others` the number of a clear kind that nobody has named, or UNKNOWN."""
    is_familiar, everything = (
        unfamiliar == UNKNOWN,
        np.vstack([known[: len(others) + 1000], others[unfamiliar == UNKNOWN]]),
    )
    centers = np.vstack([group_means(known, names, names.max() + 1), extra_centers])
    typical = Mixture.of_labels(
        everything, squared_distances(everything, centers).argmin(axis=1)
    ).typical_distance
    problem, is_used = (
        _Problem(known, names, others[is_familiar], extra_centers, typical),
        np.ones(len(names), bool),
    )

    logits = problem.left_out_logits(is_used)
    is_tried = ~np.isnan(logits[:, 0])
    tried, truth = logits[is_tried], names[is_tried]
    temperature = _temperature(tried, truth) if is_tried.any() else None
    looks_misnamed = np.zeros(len(names), bool)
    if temperature:
        probabilities = _softmax(tried / temperature)
        looks_misnamed[is_tried] = probabilities[
            np.arange(len(truth)), truth
        ] < _MISNAMED_BELOW * probabilities.max(axis=1)
        # Where half of a name's series are placed elsewhere, it is the readings that fail.
        doubted = np.bincount(names, looks_misnamed) / np.bincount(names)
        looks_misnamed &= doubted[names] < 0.5
    model = problem.fit(~looks_misnamed)
    if temperature is None:  # then only the distance between the kinds speaks
        margins = np.diff(np.sort(model.logits(everything), axis=1)[:, -2:], axis=1)
        temperature = max(1.0, float(np.median(margins)) / 2)

    distances = model.distances(Points.of(everything))
    typical = float(np.median(distances)) or typical
    named = NamedMixture(
        model.centers,
        model.weights,
        model.covariance,
        typical,
        temperature,
        model.iterations,
        converged=True,
        familiar_up_to=max(
            _LEAST_UNFAMILIAR, _UNFAMILIAR_MARGIN * float(np.quantile(distances, 0.95)) / typical
        ),
        unfamiliar_centers=None
        if is_familiar.all()
        else group_means(others, unfamiliar, unfamiliar.max() + 1),
    )
    guesses = np.where(is_tried, np.nan_to_num(logits).argmax(axis=1), UNKNOWN)
    accuracy = _wilson(int((guesses == names).sum()), len(truth))
    return named, Check(guesses, looks_misnamed, accuracy, _confused(tried, truth))


def _softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -100))
    return odds / odds.sum(axis=1, keepdims=True)


def _temperature(logits: np.ndarray, truth: np.ndarray) -> float:
    """The one under which the names of the series that were left out are likeliest."""
    logits, truth = logits[:2000], truth[:2000]
    rows, runners_up = np.arange(len(truth)), np.argsort(logits, axis=1)[:, -2]

    def cost(temperature: float) -> float:
        surprise = -np.log(_softmax(logits / temperature))
        return surprise[rows, truth].sum() + _ASSUMED_ERRORS * surprise[rows, runners_up].mean()

    return float(min(_TEMPERATURES, key=cost))


def _wilson(n_right: int, n_tried: int) -> tuple[float, float, float]:
    if not n_tried:
        return np.nan, 0.0, 1.0
    middle = (n_right + _Z**2 / 2) / (n_tried + _Z**2)
    margin = _Z * np.sqrt(n_right * (n_tried - n_right) / n_tried + _Z**2 / 4) / (n_tried + _Z**2)
    share = n_right / n_tried
    return share, min(share, max(0.0, middle - margin)), max(share, min(1.0, middle + margin))


def _confused(logits: np.ndarray, truth: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of names between which a series that was left out is placed little better than by a coin."""
    names, counts = np.unique(truth, return_counts=True)
    beats = logits[np.arange(len(truth)), truth][:, None] > logits[:, names]
    rates = np.array([beats[truth == name].mean(axis=0) for name in names]).reshape(len(names), len(names))
    is_confused = ((rates + rates.T) / 2 <= _CONFUSED_UP_TO) & (counts[:, None] + counts >= _FEWEST_COMPARED)
    return [(int(names[one]), int(names[other])) for one, other in np.argwhere(np.triu(is_confused, 1))]
