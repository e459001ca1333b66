"""Pictures of the readings that a result keeps: stretches of single series, and the clusters' typical cycles."""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from qcdstream.analysis.display import MONTH_NAMES, axis_titles, color, variable_names
from qcdstream.analysis.examples import (
    cycles_shown,
    linear_limit,
    typical_cycle,
    typical_exemplars,
    typical_values,
)
from qcdstream.features.timeline import Timeline
from qcdstream.report.svg import Chart, Range, extent, round_ticks, tick_label
from qcdstream.schema import stored_settings, zone_of

GREY = "#b6bec7"
CYCLE_TICKS = {
    "day": [(hour, f"{hour:02}:00") for hour in (6, 12, 18)],
    "week": [(12 + 24 * day, name) for day, name in enumerate(("Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"))],
    "year": [(month, MONTH_NAMES[month][:3]) for month in range(0, 12, 3)],
}
CYCLE_RANGES = {"day": (0, 23), "week": (0, 168), "year": (0, 11)}
MARGINS = (46, 18, 6, 16)
_STRETCH_STEPS = 14 * 24


class ReadingCharts:
    """Draws the readings that a result `with_examples` keeps. Clusters and variables are given by their positions."""

    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.cycles = result, cycles_shown(result)
        self.colors = [color(number) for number in result["cluster"].values]
        self.titles = axis_titles(result)
        # Stretches are of the readings themselves, where cycles and spreads are of what was clustered.
        is_transformed = stored_settings(result)["transform"] != "none"
        self.raw_titles = variable_names(result) if is_transformed else self.titles
        ids = result["exemplar_series"].values.tolist() if "exemplar_series" in result else []
        self.exemplars = {series: at for at, series in enumerate(ids)}
        # The series that stands for each cluster.
        self.typical = result["medoid"].values.tolist()
        for cluster, at in enumerate(typical_exemplars(result) if ids else []):
            if at is not None:
                self.typical[cluster] = ids[at]
        self.cycle = cache(lambda cycle, variable: typical_cycle(result, cycle, variable))
        self.values = cache(lambda variable: typical_values(result, variable))
        self.of_typical = cache(self._of_typical)
        self._timeline = Timeline(result["time"].values, zone_of(result))
        self._times = cache(self._spelled_times)

    def of_series(self, series: Any) -> tuple[int, np.ndarray]:
        """An exemplar's stretch: its first step, and (variable, step)."""
        at = self.exemplars[series]
        stored = self.result.variables  # a DataArray takes long to make, and this runs for every picture
        return int(stored["exemplar_start"].values[at]), stored["exemplar_excerpt"].values[at]

    def variables_of(self, series: Any, variables: list[int]) -> list[int]:
        """Those of `variables` in which the result keeps readings of the series."""
        if series not in self.exemplars:
            return []
        return [at for at in variables if np.isfinite(self.of_series(series)[1][at]).any()]

    def _of_typical(self, cluster: int) -> tuple[int, np.ndarray]:
        if self.typical[cluster] in self.exemplars:
            return self.of_series(self.typical[cluster])
        values = self.result["medoid_series"][cluster].values.astype(float)
        start = _usual_stretch(values)
        return start, values[start : start + _STRETCH_STEPS].T

    def stretch_chart(
        self, stretch: tuple[int, np.ndarray], variable: int, ink: str, width: int = 350
    ) -> Markup:
        start, values = stretch[0], stretch[1][variable]
        steps, has_title = np.arange(len(values)), len(self.titles) > 1
        margins = (MARGINS[0], 18 if has_title else 5, *MARGINS[2:])
        chart = Chart((width, 74 + margins[1]), (0, max(1, len(values) - 1)), extent(values), margins)
        if has_title:
            chart.title(self.raw_titles[variable])
        if np.isfinite(values).any():
            chart.y_axis(round_ticks(extent(values), 3))
        else:
            chart.text(width / 2, 50, "No readings in this stretch")
        chart.line(steps, values, ink, 1)
        ticks = np.unique(np.linspace(0, len(values) - 1, 2 + (width > 300)).astype(int))
        chart.x_axis(zip(ticks.tolist(), self._times(*(start + ticks).tolist()), strict=True))
        return chart.markup(f"Readings of {self.raw_titles[variable]}")

    def series_charts(self, series: Any, variable: int, ink: str) -> list[Markup]:
        """An exemplar's stretch and, as that may miss its habit, its mean day over the whole record."""
        if "day" not in self.cycles:
            return [self.stretch_chart(self.of_series(series), variable, ink)]
        day = self.result.variables["exemplar_day"].values[self.exemplars[series], variable]
        top = 18 if len(self.titles) > 1 else 5
        chart = Chart((100, 74 + top), CYCLE_RANGES["day"], extent(day), (34, top, 2, MARGINS[3]))
        chart.y_axis(round_ticks(extent(day), 2))
        self.draw_cycle(chart, "day", day, ink, 1.5)
        chart.x_axis([(11.5, "mean day")])
        stretch = self.stretch_chart(self.of_series(series), variable, ink, 250)
        return [stretch, chart.markup(f"Mean day of {self.titles[variable]}")]

    def _spelled_times(self, *steps: int) -> list[str]:
        if not self._timeline.has_dates:
            return [tick_label(float(time)) for time in self._timeline.times[list(steps)]]
        times = self._timeline.local[list(steps)]
        days = (times[-1] - times[0]).total_seconds() / 86400
        pattern = "%d %b %Y" if days > 4 else "%d %b %H:%M" if days > 0.01 else "%H:%M:%S"
        return [time.strftime(pattern).lstrip("0" * (days > 0.01)) for time in times]

    def draw_cycle(self, chart: Chart, cycle: str, curve: np.ndarray, ink: str, width: float) -> None:
        """Draw a mean day, week or year. The line passes over the hours that steps longer than one leave empty."""
        cells = np.flatnonzero(np.isfinite(curve))
        chart.line(self._places(cycle, cells), curve[cells], ink, width)

    def _places(self, cycle: str, cells: np.ndarray) -> np.ndarray:
        return cells + 12 * (cycle == "week" and "day" not in self.cycles)

    def cycle_charts(self, cluster: int, variable: int) -> list[Markup]:
        """The typical day, week and year, on one scale. Otherwise a flat day would look like a strong season."""
        curves = {cycle: self.cycle(cycle, variable)[cluster] for cycle in self.cycles}
        heights, charts = extent(np.hstack([np.empty((3, 0)), *curves.values()])), []
        for cycle, (low, middle, high) in curves.items():
            chart = Chart((260, 110), CYCLE_RANGES[cycle], heights, MARGINS)
            chart.title(f"Typical {cycle}")
            if cycle == "week":
                chart.shade(5 * 24, 7 * 24)
            chart.y_axis()
            chart.band(self._places(cycle, np.arange(len(low))), low, high, self.colors[cluster])
            self.draw_cycle(chart, cycle, middle, self.colors[cluster], 1.5)
            chart.x_axis(CYCLE_TICKS[cycle])
            charts.append(chart.markup(f"Typical {cycle} of {self.titles[variable]}"))
        return charts

    def value_axis(self, variable: int) -> tuple[np.ndarray, Range, list[tuple[float, str]]]:
        """Every cluster's quantiles as places on one axis, with its range and ticks. It is logarithmic if need be."""
        values = self.values(variable)
        if not (limit := linear_limit(values)):
            return values, extent(values), round_ticks(extent(values))
        powers = 10 ** np.arange(np.log10(limit), np.log10(np.nanmax(values)))
        places, ticks = np.arcsinh(3 * values / powers[0]), [0, *powers[:: -(-len(powers) // 3)]]
        limits = extent(np.append(places, 0))
        return places, limits, [(np.arcsinh(3 * tick / powers[0]), tick_label(tick)) for tick in ticks]

    def spread_chart(self, cluster: int, variable: int) -> Markup:
        """A box plot of the readings of every cluster, with this one in colour."""
        places, limits, ticks = self.value_axis(variable)
        chart = Chart((260, 110), (-0.6, len(places) - 0.4), limits, MARGINS)
        chart.title("Spread of values, by cluster")
        chart.y_axis(ticks)
        width = min(12, 130 / len(places))
        for at, own in enumerate(places):
            ink = self.colors[at] if at == cluster else GREY
            for end, share in ((0, 0.1), (1, 0.3), (2, 1)) if at == cluster or width > 6 else ((1, 0.5),):
                chart.line(np.full(2, at), own[[end, -1 - end]], ink, round(share * width, 1), "box")
            chart.line(
                at + np.array([-1, 1]) * 0.7 * width * len(places) / (chart.right - chart.left),
                own[[3, 3]],
                "#1f2328",
                1,
                "box",
            )
        numbers = list(enumerate(map(str, self.result.variables["cluster"].values)))
        chart.x_axis(numbers if len(numbers) <= 12 else [numbers[cluster]])
        return chart.markup(f"Spread of {self.titles[variable]}")


def _usual_stretch(values: np.ndarray) -> int:
    """Of the stretches with few gaps, the start of the one nearest the usual level. A whole year would be a smear."""
    length, is_seen = min(_STRETCH_STEPS, len(values)), np.isfinite(values)
    running = np.pad(
        np.array([is_seen, np.where(is_seen, values, 0)]).cumsum(axis=1), ((0, 0), (1, 0), (0, 0))
    )
    counts, totals = running[:, length:] - running[:, :-length]
    offsets = np.abs(totals / np.maximum(counts, 1) - running[1, -1] / np.maximum(running[0, -1], 1))
    distances = (offsets / np.maximum(offsets.mean(axis=0), 1e-300)).sum(axis=1)
    observed = counts.sum(axis=1)
    return int(np.where(observed >= 0.98 * observed.max(), distances, np.inf).argmin())
