"""The picture that compares all clusters: a row for each, in the order of the tree by which they would merge."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr
from markupsafe import Markup

from qcdstream.analysis.findings.finding import Finding
from qcdstream.report.reading_charts import CYCLE_RANGES, CYCLE_TICKS, ReadingCharts
from qcdstream.report.svg import Chart, Range, extent
from qcdstream.schema import OVERLAPPING_FROM

_MOST_COLUMNS = 4
_MOST_OTHER_COUNTS = 5
_CELL, _AXIS = (160, 44), (140, 15)
_HEADINGS = {"values": "Spread of values", "stretch": "A typical series"}
# The panel in which a finding on each topic shows. The others show in a stretch of the readings.
_PANELS = {"daily": "day", "width": "day", "weekend": "week", "yearly": "year"} | dict.fromkeys(
    ("level", "range", "off", "floor", "ceiling", "spikes"), "values"
)


@dataclass(frozen=True)
class Column:
    kind: str  # "day", "week", "year", "values" or "stretch"
    heading: str
    variable: str
    axis: Markup
    cells: list[Markup]  # by the cluster's position


@dataclass(frozen=True)
class Merge:
    parts: tuple[list[int], list[int]]  # positions of the clusters on either side
    is_across_gap: bool  # False where the two run into each other


@dataclass(frozen=True)
class Overview:
    order: list[int]
    columns: list[Column]
    merges: list[Merge]
    other_counts: list[int]  # good numbers of clusters, the nearest first
    tree: Markup | None


def overview(readings: ReadingCharts, findings: list[list[Finding]]) -> Overview:
    joins = merges(readings.result)
    order = [*joins[-1].parts[0], *joins[-1].parts[1]] if joins else list(range(len(findings)))
    columns = [_column(readings, *panel) for panel in _panels(readings, findings)]
    result, counts = readings.result, []
    if "candidate_is_good" in result and "known_name" not in result:
        good = set(result["candidate_clusters"].values[result["candidate_is_good"].values].tolist())
        counts = sorted(good - {len(order)}, key=lambda count: (abs(count - len(order)), count))
    return Overview(
        order, columns, joins, counts[:_MOST_OTHER_COUNTS], _tree(joins, order) if joins else None
    )


def merges(result: xr.Dataset) -> list[Merge]:
    """The merges in their order, down to one group. Of two sides, that with the lower numbers comes first."""
    if "merged_group" not in result:
        return []
    groups, joins = [[at] for at in range(result.sizes["cluster"])], []
    # An overlap is that before the merge, so it stands one row above the groups that the merge gives.
    before = np.append(0, result["merged_overlap"].values[:-1])
    for codes, of_groups in zip(result["merged_group"].values, before, strict=True):
        by_code: dict[int, list[int]] = {}
        for group in groups:
            if (code := codes[group[0]]) in by_code:
                parts = (by_code[code], group)
                # So that the tree agrees with the verdicts: a side whose clusters all stand apart lies across a gap,
                # and a lone cluster that does not runs into the other side.
                overlaps = [result["cluster_overlap"].values[part].max() for part in parts]
                if min(map(len, parts)) > 1:
                    overlaps.append(of_groups)
                joins.append(Merge(parts, bool(min(overlaps) < OVERLAPPING_FROM)))
            by_code[code] = [*by_code.get(code, []), *group]
        groups = list(by_code.values())
    return joins


def _tree(joins: list[Merge], order: list[int]) -> Markup:
    """The dendrogram. It shows only the order of the merges: a joint lies one step left of its later branch."""
    tips, joints = {cluster: (0, float(row)) for row, cluster in enumerate(order)}, []
    for join in joins:
        (x0, y0), (x1, y1) = (tips[part[0]] for part in join.parts)
        depth = max(x0, x1) + 1
        joints.append(np.array([[x0, depth, depth, x1], [y0, y0, y1, y1]]))
        tips[join.parts[0][0]] = (depth, (y0 + y1) / 2)
    chart = Chart((70, 10 * len(order)), (depth, 0), (len(order) - 0.5, -0.5), (3, 0, 0, 0))
    for join, (x, y) in zip(joins, joints, strict=True):
        chart.line(x, y, "#59636e", 1.3, "dotted" * join.is_across_gap)
    return chart.markup("How the clusters would merge", stretches=True)


def _panels(readings: ReadingCharts, findings: list[list[Finding]]) -> list[tuple[str, int]]:
    """The kinds of panel and the variables that show most of the clusters' first findings."""
    kinds, votes = [*readings.cycles, "values", "stretch"], Counter[tuple[str, int]]()
    for own in findings:
        for rank, finding in enumerate(own):
            kind = _PANELS.get(finding.topic, "stretch")
            votes[kind if kind in kinds else "stretch", finding.variables[0]] += 100 // (1 + rank) ** 2
    spare = [(kind, variable) for variable in range(len(readings.titles)) for kind in kinds]
    chosen = list(dict.fromkeys([*(panel for panel, _ in votes.most_common()), *spare]))[:_MOST_COLUMNS]
    return sorted(chosen, key=lambda panel: (panel[1], kinds.index(panel[0])))


def _column(readings: ReadingCharts, kind: str, variable: int) -> Column:
    heading, label = _HEADINGS.get(kind, f"Typical {kind}"), readings.titles[variable]
    axis, cells = Chart(_AXIS, (0, 1), (0, 1)), []
    if kind == "values":
        places, limits, ticks = readings.value_axis(variable)
        axis = Chart(_AXIS, limits, (0, 1), (2, 0, 2, _AXIS[1]))
        axis.x_axis(ticks)
        for own, ink in zip(places, readings.colors, strict=True):
            cells.append(cell := Chart(_CELL, limits, (-1, 1)))
            if np.isfinite(own).all():
                for end, width in ((0, 1), (1, 3), (2, 11)):
                    cell.line(own[[end, -1 - end]], np.zeros(2), ink, width, "box")
                cell.line(own[[3, 3]], np.array([-0.5, 0.5]), "#1f2328", 1.5, "box")
    elif kind == "stretch":
        label = readings.raw_titles[variable]
        for cluster, ink in enumerate(readings.colors):
            values = readings.of_typical(cluster)[1][variable]
            cells.append(cell := Chart(_CELL, (0, len(values)), _from_zero_if_near(extent(values))))
            cell.line(np.arange(len(values)), values, ink, 0.7)
    else:
        shapes = _shapes(readings.cycle(kind, variable)[:, 1], readings.values(variable))
        axis = Chart(_AXIS, CYCLE_RANGES[kind], (0, 1), (2, 0, 2, _AXIS[1]))
        axis.x_axis(CYCLE_TICKS[kind])
        for shape, ink in zip(shapes, readings.colors, strict=True):
            cells.append(cell := Chart(_CELL, CYCLE_RANGES[kind], extent(np.append(shapes, [-0.15, 0.15]))))
            if kind == "week":
                cell.shade(5 * 24, 7 * 24)
            readings.draw_cycle(cell, kind, shape, ink, 1.6 if kind != "week" else 1.1)
    pictures = [cell.markup(f"{heading} of {label}", stretches=True) for cell in cells]
    return Column(kind, heading, label, axis.markup(""), pictures)


def _from_zero_if_near(limits: Range) -> Range:
    """These panels have no axis, so a steady series that filled one would look as wild as one that is often off."""
    low, high = limits
    return (0, high) if 0 < low <= 2 * (high - low) else limits


def _shapes(curves: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Each cycle as a share of its cluster's spread, so that levels do not matter and a faint cycle looks flat."""
    highest, lowest = (extreme.reduce(curves, axis=1) for extreme in (np.fmax, np.fmin))
    spread = np.fmax(quantiles[:, -1] - quantiles[:, 0], highest - lowest)
    return (curves - (highest + lowest)[:, None] / 2) / np.where(spread > 0, spread, 1)[:, None]
