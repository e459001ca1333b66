"""Fit the mixture to series whose kinds the user has named, and say how far to trust the outcome.

The names first spread over the sample: a discriminant, helped by `KernelRidge`, and the neighbour graph take turns to
label it. The mixture is then fitted to those labels, so that placing a series needs no graph. Accuracy is estimated by
leaving known series out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.clustering.graph import Graph, group_means
from qcdstream.clustering.kernel_ridge import KernelRidge
from qcdstream.clustering.mixture import Mixture, Sums
from qcdstream.clustering.partition import Points
from qcdstream.execution.blocks import add
from qcdstream.slices import spans

UNKNOWN = -1
MOST_IN_GRAPH = 1000  # of the known series
_SHRINKAGE, _FINAL_SHRINKAGE = 0.25, 0.12
_WEIGHT_OF_OTHERS, _FINAL_WEIGHT = 1.5, 0.08  # of all the others, in known series; and at last of each
_N_ROUNDS, _N_SPREADS = 4, 4
_SMOOTHING, _SPREADING = 0.7, 0.5  # how much of its neighbours a point takes on, and a point's label
_MOST_FOLDS, _FOLD_BUDGET = 20, 5000  # known series × folds
_TEMPERATURES = 2.0 ** np.arange(0, 12, 0.25)
# A few known series that are all placed rightly prove little, and less where the kinds shade into each other.
_ASSUMED_ERRORS, _ASSUMED_WITH_GAPS = 1.25, 0.5
_MISNAMED_FROM, _MISNAMED_WITH_GAPS = (
    1.0,
    0.7,
)  # of the way from the centre of its own name to that of another
_TRUSTED_FROM = 0.7  # the share of the other known series that must be placed rightly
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
    # (other,): the cluster without a name in which each starts, numbered from 0, or UNKNOWN
    unnamed: np.ndarray
    affinity: Any  # of the `nodes`
    ridge: KernelRidge  # likewise

    @property
    def n_names(self) -> int:
        return int(self.names.max()) + 1

    @property
    def count(self) -> int:
        return self.n_names + int(self.unnamed.max(initial=UNKNOWN)) + 1

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.vstack([self.known[:MOST_IN_GRAPH], self.others])

    @cached_property
    def _smooth(self) -> np.ndarray:
        return self._spread(self.nodes, _SMOOTHING, np.empty(0, np.int64))

    @cached_property
    def _local_covariance(self) -> np.ndarray:
        """How neighbours differ. It tells which directions are noise long before the known series can."""
        offsets = self.nodes - self.affinity @ self.nodes / self.affinity.sum(axis=1)[:, None]
        return offsets.T @ offsets / max(np.vecdot(offsets, offsets).sum(), 1e-100)

    def _spread(self, values: np.ndarray, share: float, fixed: np.ndarray) -> np.ndarray:
        spread, degrees = values, self.affinity.sum(axis=1)[:, None]
        for _ in range(_N_SPREADS):
            spread = (1 - share) * values + share * (self.affinity @ spread) / degrees
            spread[fixed] = values[fixed]
        return spread

    def _doubts(self, is_used: np.ndarray) -> np.ndarray:
        """(node, cluster): how far each name is behind the one that the node is most like. 0 where there is no name."""
        scores = self._spread(self.ridge.scores(is_used, self.n_names), _SMOOTHING, np.empty(0, np.int64))
        behind = (scores.max(axis=1, keepdims=True) - scores) / (_spread_of(scores) or 1.0)
        return np.pad(behind, ((0, 0), (0, self.count - self.n_names)))

    def fit(self, is_used: np.ndarray) -> Mixture:
        """From the known series that are used, of which each name must have one."""
        fixed, scale = np.flatnonzero(is_used[:MOST_IN_GRAPH]), np.sqrt(self.nodes.var(axis=0).sum()) or 1.0
        start = np.concatenate(
            [self.names[:MOST_IN_GRAPH], np.where(self.unnamed < 0, UNKNOWN, self.n_names + self.unnamed)]
        )
        start[np.flatnonzero(~is_used[:MOST_IN_GRAPH])] = UNKNOWN
        shares = first = (start[:, None] == np.arange(self.count)).astype(float)
        weights = np.full(
            (len(shares), 1), min(1.0, _WEIGHT_OF_OTHERS * len(fixed) / max(1, len(shares) - len(fixed)))
        )
        weights[fixed] = 1
        even = np.full(self.count, 1 / self.count)
        doubts = self._doubts(is_used)
        for _ in range(_N_ROUNDS):
            # A trace of the start keeps a cluster that has no name from emptying.
            model = Mixture.of_sums(
                Sums.of(self._smooth, (shares + 1e-6 * first) * weights, start.clip(0)), scale, _SHRINKAGE
            )
            local = (1 - _SHRINKAGE) * self._local_covariance + _SHRINKAGE * np.eye(
                self.nodes.shape[1]
            ) / self.nodes.shape[1]
            covariance = (model.covariance + np.trace(model.covariance) * local) / 2
            logits = replace(model, weights=even, covariance=covariance).logits(self._smooth)
            shares = _softmax(logits - _spread_of(logits) * doubts)
            shares[fixed] = first[fixed]
            shares = self._spread(shares, _SPREADING, fixed)
        # Where the sample was divided, its neighbours' doubt should not draw the centres together.
        shares = np.where(shares < 0.05, 1e-6 * first, shares) * np.where(weights == 1, 1, _FINAL_WEIGHT)
        further = MOST_IN_GRAPH + np.flatnonzero(is_used[MOST_IN_GRAPH:])
        batches = (further[span] for span in spans(len(further), 2**13))
        parts = [
            Sums.of(self.known[rows], np.eye(self.count)[self.names[rows]], self.names[rows])
            for rows in batches
        ]
        sums = Sums(*add(*map(tuple, [Sums.of(self.nodes, shares, start.clip(0)), *parts])))
        return replace(Mixture.of_sums(sums, scale, _FINAL_SHRINKAGE), weights=even, iterations=_N_ROUNDS)

    def left_out_logits(self) -> np.ndarray:
        """(known, cluster), from fits without each series. NaN for one whose name would then have no series."""
        n_folds = int(np.clip(_FOLD_BUDGET // len(self.names), 3, _MOST_FOLDS))
        folds = np.argsort(np.argsort(self.names, kind="stable")) % n_folds
        logits = np.full((len(self.names), self.count), np.nan)
        for fold in np.unique(folds):
            remaining = np.bincount(
                self.names[:MOST_IN_GRAPH][folds[:MOST_IN_GRAPH] != fold], minlength=self.n_names
            )
            if (is_out := (folds == fold) & (remaining[self.names] > 0)).any():
                logits[is_out] = self.fit(~is_out).logits(self.known[is_out])
        return logits


def fit_known(
    known: np.ndarray,
    names: np.ndarray,
    others: np.ndarray,
    unnamed: np.ndarray,
    unfamiliar: np.ndarray,
    to_parts: np.ndarray,
    part_width: int,
    has_gaps: bool,
) -> tuple[NamedMixture, Check]:
    """The first `MOST_IN_GRAPH` known series must hold every name.

    For each of the `others`, `unnamed` gives the further cluster in which it starts, and `unfamiliar` its clear kind
    if that gets no cluster; both are otherwise UNKNOWN. `to_parts` turns a point into the parts' scores side by side.
    `has_gaps` says that the sample falls into clear kinds.
    """
    is_familiar = unfamiliar == UNKNOWN
    everything = np.vstack([known[:MOST_IN_GRAPH], others[is_familiar]])
    by_part = everything @ to_parts
    ridge = KernelRidge.of(by_part, part_width, names)
    affinity = Graph.of(by_part, part_width).affinity(names.max() + unnamed.max(initial=UNKNOWN) + 2)
    problem = _Problem(known, names, others[is_familiar], unnamed[is_familiar], affinity, ridge)
    logits = problem.left_out_logits()
    is_tried = ~np.isnan(logits[:, 0])
    tried, truth = logits[is_tried], names[is_tried]
    looks_misnamed = np.zeros(len(names), bool)
    model = problem.fit(~looks_misnamed)
    if is_tried.any():
        looks_misnamed[is_tried] = _look_misnamed(tried, truth, model, has_gaps)
        # Between clear kinds, a series that lands in another is misnamed. Elsewhere it is as often an unusual member,
        # which teaches more than any other.
        is_wrong = looks_misnamed & has_gaps
        model, is_fair = problem.fit(~is_wrong) if is_wrong.any() else model, ~is_wrong[is_tried]
        assumed = _ASSUMED_WITH_GAPS if has_gaps else _ASSUMED_ERRORS
        temperature = _temperature(tried[is_fair], truth[is_fair], assumed)
    else:  # then only the distance between the kinds speaks
        margins = np.diff(np.sort(model.logits(everything), axis=1)[:, -2:], axis=1)
        temperature = max(1.0, float(np.median(margins)) / (6 if has_gaps else 0.75))

    distances = model.distances(Points.of(everything))
    typical = float(max(np.median(distances), 1e-3 * model.typical_distance))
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


def _look_misnamed(logits: np.ndarray, truth: np.ndarray, model: Mixture, has_gaps: bool) -> np.ndarray:
    """Series that lie well inside another cluster, where the others of both names are mostly placed rightly."""
    guesses, count = logits.argmax(axis=1), logits.shape[1]
    way = (
        0.5 + (logits.max(axis=1) - logits[np.arange(len(truth)), truth]) / model.separations[guesses, truth]
    )
    n_tried, n_right = (
        np.bincount(truth, minlength=count),
        np.bincount(truth[guesses == truth], minlength=count),
    )
    share = (n_right[truth] + n_right[guesses]) / np.maximum(n_tried[truth] + n_tried[guesses] - 1, 1)
    is_far = way >= (_MISNAMED_WITH_GAPS if has_gaps else _MISNAMED_FROM)
    return (guesses != truth) & is_far & (share >= _TRUSTED_FROM) & (n_right[truth] > 0)


def _spread_of(scores: np.ndarray) -> float:
    """The usual deviation of a point's scores from one cluster to another."""
    return float(np.sqrt(scores.var(axis=1).mean()))


def _softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -100))
    return odds / odds.sum(axis=1, keepdims=True)


def _temperature(logits: np.ndarray, truth: np.ndarray, assumed_errors: float) -> float:
    """The one under which the names of the series that were left out are likeliest."""
    logits, truth = logits[:2000], truth[:2000]
    rows, runners_up = np.arange(len(truth)), np.argsort(logits, axis=1)[:, -2]

    def cost(temperature: float) -> float:
        surprise = -np.log(_softmax(logits / temperature))
        return surprise[rows, truth].sum() + assumed_errors * surprise[rows, runners_up].mean()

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
