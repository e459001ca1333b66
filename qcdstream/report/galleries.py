"""Single series with their readings: rare kinds, outliers, the series to name, and the known ones in doubt."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from qcdstream import ids
from qcdstream.analysis.display import color
from qcdstream.analysis.examples import OUTLYING_FROM, exemplars_by_cluster
from qcdstream.analysis.nanstats import median
from qcdstream.analysis.to_label import rows_to_label
from qcdstream.report import tables
from qcdstream.report.cards import Card
from qcdstream.report.reading_charts import ReadingCharts

_TO_NAME = (20, 60)  # the fewest and the most; between them, one for each cluster
_RARE_SHARE, _RARE_OF_EVEN_SHARE = 0.05, 0.25
_MOST_RARE, _MOST_IN_GALLERY, _N_OF_A_KIND = 8, 6, 3
_MOST_VARIABLES = 2


@dataclass(frozen=True)
class GalleryItem:
    row: dict[str, Any]  # as in `tables.series_list`
    pictures: list[list[Markup]]  # by variable; none if the result keeps no readings of the series


class Galleries:
    """Chooses the series to show, and draws each. Only a result of `discover` keeps the readings for that."""

    def __init__(self, readings: ReadingCharts, cards: list[Card]) -> None:
        self._readings, self._result, self._cards = readings, readings.result, cards
        # The row of each exemplar among the series.
        self._rows = ids.positions(self._result.indexes["series"], self._result["exemplar_series"].to_index())
        self._members = exemplars_by_cluster(self._result)

    def rare_kinds(self) -> list[tuple[Card, list[GalleryItem]]]:
        """The smallest clusters with a few members each, if they are far smaller than an even share."""
        most = self._result.attrs["n_used"] * min(_RARE_SHARE, _RARE_OF_EVEN_SHARE / len(self._cards))
        rare = sorted((card.size, at) for at, card in enumerate(self._cards) if 0 < card.size <= most)
        return [(self._cards[at], self.members(at, self._cards[at].variables)) for _, at in rare[:_MOST_RARE]]

    def members(self, cluster: int, variables: list[int]) -> list[GalleryItem]:
        """A few members of a cluster: those with the lowest outlier scores."""
        rows = self._rows[self._members[cluster]]
        scores = self._result["outlier_score"].variable[rows].values
        return self._tiles(rows[np.argsort(scores, kind="stable")[:_N_OF_A_KIND]], variables)

    def outliers(self) -> tuple[list[GalleryItem], int]:
        """The worst outliers, each drawn in the variables in which it is oddest, and how many there are in all."""
        scores = self._result["outlier_score"].values
        rows = np.flatnonzero(scores >= OUTLYING_FROM)
        worst = rows[np.argsort(-scores[rows], kind="stable")[:_MOST_IN_GALLERY]]
        return [self._tiles([row], self._oddest_variables(row))[0] for row in worst], len(rows)

    def _oddest_variables(self, row: int) -> list[int]:
        traits = self._result["exemplar_trait"].values
        distances = np.abs(traits - median(traits))
        usual = median(distances)
        oddness = np.nan_to_num(distances[self._rows == row] / np.where(usual > 0, usual, np.nan))
        return np.argsort(-np.log1p(oddness).sum(axis=(0, 2)), kind="stable").tolist()

    def to_name(self, variables: list[int]) -> list[GalleryItem]:
        """The series of `to_label`. One whose readings were not kept gives way to the nearest whose were."""
        count = int(np.clip(self._result.sizes["cluster"], *_TO_NAME))
        rows, scores = rows_to_label(self._result, count), self._result["score"].variable
        spare = np.setdiff1d(self._rows, rows)
        if "known_name" in self._result:
            spare = spare[self._result["known_name"].values[spare] == ""]
        if len(lacking := np.flatnonzero(~np.isin(rows, self._rows))[: len(spare)]):
            points = scores[spare].values
            for at, point in zip(lacking, scores[rows[lacking]].values, strict=True):
                nearest = np.linalg.norm(points - point, axis=1).argmin()
                rows[at], points[nearest] = spare[nearest], np.inf
        return self._tiles(rows, variables)

    def marked(self, flag: str, variables: list[int]) -> tuple[list[GalleryItem], int]:
        """Some series for which a result variable is true, those with readings first, and how many there are."""
        rows = np.flatnonzero(self._result[flag].values)
        first = np.argsort(~np.isin(rows, self._rows), kind="stable")[: 2 * _MOST_IN_GALLERY]
        return self._tiles(rows[first], variables), len(rows)

    def _tiles(self, rows: Iterable[int], variables: list[int]) -> list[GalleryItem]:
        tiles = []
        for row in tables.series_list(self._result, np.array(list(rows), int)).rows:
            shown = self._readings.variables_of(row["id"], variables)[:_MOST_VARIABLES]
            pictures = [self._readings.series_charts(row["id"], at, color(row["label"])) for at in shown]
            tiles.append(GalleryItem(row, pictures))
        return tiles


def known_series(result: xr.Dataset) -> list[tuple[str, str]]:
    """Every id that has a name already. The saved file must hold them too, as `known` replaces what was known."""
    if "known_name" not in result:
        return []
    names = result["known_name"].values
    rows = np.flatnonzero(names != "")
    return list(zip(map(str, result.indexes["series"][rows]), names[rows].tolist(), strict=True))
