"""An inspection as text for a terminal, and as HTML for a notebook."""

import html
import itertools
import textwrap
from typing import TYPE_CHECKING

import numpy as np
from rich.cells import cell_len

from qcdstream.inspection.sampling import spread
from qcdstream.inspection.survey import Doubt
from qcdstream.timestep import spell

if TYPE_CHECKING:
    from qcdstream.inspection.inspection import Inspection

_WIDTH = 110
_SHADES = "▁▂▃▄▅▆▇█"
_LONGEST_NAME = 44
_MOST_ALIKE, _MOST_ROWS, _MOST_FIRST_COLUMNS = 4, 40, 5
_ROWS_OF_TEXT, _ROWS_OF_PICTURE = 8, 60


def as_text(found: "Inspection") -> str:
    parts = [found.source, _aligned([[name, text] for name, text in found.form.items()])]
    parts += [f"{title}\n{_aligned(rows)}" for title, rows in _tables(found).items()]
    if not found.coverage.empty:
        strips = [[name, "".join(map(_shade, shares))] for name, shares in _strips(found, _ROWS_OF_TEXT)]
        legend = "█ all readings, ▁ few, blank none" + ", · not sampled" * any(
            "·" in strip for _, strip in strips
        )
        parts.append(f"Coverage, {_span(found)} ({legend})\n{_aligned([[n, f'|{s}|'] for n, s in strips])}")
    for title, doubts in _doubts(found).items():
        items = (
            textwrap.fill(text, _WIDTH, initial_indent="  - ", subsequent_indent="    ") for text in doubts
        )
        parts.append("\n".join([title, *items]))
    return "\n\n".join(filter(None, parts))


def as_html(found: "Inspection") -> str:
    parts = [f"<p><b>{html.escape(found.source)}</b></p>"]
    for title, doubts in _doubts(found).items():
        items = "".join(f"<li>{html.escape(text)}</li>" for text in doubts)
        parts.append(f"<p><b>{title}</b></p><ul>{items}</ul>")
    parts.append(_html_table([[name, text] for name, text in found.form.items()], has_header=False))
    parts += [f"<p><b>{title}</b></p>{_html_table(rows)}" for title, rows in _tables(found).items()]
    if not found.coverage.empty:
        legend = "Darker is more complete; grey was not sampled."
        parts.append(f"<p><b>Coverage</b>, {html.escape(_span(found))}. {legend}</p>{_picture(found)}")
    return f"<div>{''.join(parts)}</div>"


def _tables(found: "Inspection") -> dict[str, list[list[str]]]:
    """Each begins with its header."""
    tables = {}
    if len(found.columns):
        rows = [["column", *found.columns.columns]]
        for _, alike in itertools.groupby(found.columns.itertuples(name=None), lambda row: row[1:3]):
            group = [[_short(str(row[0])), *row[1:]] for row in alike]
            most = _MOST_ALIKE if group[0][1] in ("series", "readings") else _MOST_ROWS
            rows += (
                group
                if len(group) <= most + 1
                else [*group[:most], [f"and {len(group) - most:,} more", group[0][1], "", ""]]
            )
        tables["Columns"] = rows[: 2 * _MOST_ROWS]
    if len(found.first_rows):
        shown = found.first_rows.iloc[:, :_MOST_FIRST_COLUMNS]
        more = ["…"] * (shown.shape[1] < found.first_rows.shape[1])
        times = shown.index.get_level_values("time").to_numpy()
        tables["First readings"] = [
            ["series", "time", *(_short(str(name), 16) for name in shown), *more],
            *(
                [_short(str(name), 24), spell(time), *map(_number, values), *more]
                for (name, _), time, values in zip(shown.index, times, shown.to_numpy(), strict=True)
            ),
        ]
    if len(found.variables):
        tables["Variables"] = [["variable", *found.variables.columns]] + [
            [_short(name), unit, _number(lowest), _number(highest), f"{missing:.1%}", f"{n_series:,}"]
            for name, unit, lowest, highest, missing, n_series in found.variables[:_MOST_ROWS].itertuples()
        ]
    return tables


def _doubts(found: "Inspection") -> dict[str, list[str]]:
    def told(doubt: Doubt) -> str:
        options = (
            f"{name} left out" if value is None else f"{name}={value!r}"
            for name, value in doubt.assumed.items()
        )
        stop = " Nothing beyond it could be checked." * doubt.is_obstacle
        return doubt.message + (
            f" To go on, this was assumed: {', '.join(options)}." if doubt.assumed else stop
        )

    groups = {
        "Obstacles, which stop a job": [told(doubt) for doubt in found.doubts if doubt.is_obstacle],
        "Doubts": [told(doubt) for doubt in found.doubts if not doubt.is_obstacle],
    }
    nothing = "No doubts or obstacles" + " in the sample" * (not found.is_whole) + "."
    return {title: texts for title, texts in groups.items() if texts} or {nothing: []}


def _strips(found: "Inspection", count: int) -> list[tuple[str, np.ndarray]]:
    """All series together, then some from the most complete to the least."""
    coverage = found.coverage
    order = np.argsort(-coverage.mean(axis=1).to_numpy(), kind="stable")[spread(len(coverage), count)]
    some = [(_short(coverage.index[at], 24), coverage.to_numpy()[at]) for at in order]
    return [("all series", coverage.mean().to_numpy()), *some] if len(coverage) > 1 else some


def _picture(found: "Inspection") -> str:
    strips, left, cells = _strips(found, _ROWS_OF_PICTURE), 150, []
    width, height, top = 540 / found.coverage.shape[1], 13 if len(strips) <= 21 else 4, 0
    for row, (name, shares) in enumerate(strips):
        size = height if row else 13
        if size == 13 or row % 4 == 3:
            label = html.escape(name)
            cells.append(
                f'<text x="{left - 6}" y="{top + size - 2}" text-anchor="end" fill="currentColor">{label}</text>'
            )
        for at, share in enumerate(shares):
            colour, opacity = ("#999", 0.3) if np.isnan(share) else ("#2a6fbb", share)
            if opacity:
                place = f'x="{left + at * width:.1f}" y="{top}" width="{width:.1f}" height="{size - 0.5}"'
                cells.append(f'<rect {place} fill="{colour}" fill-opacity="{opacity:.2f}"/>')
        top += size + 5 * (row == 0)
    frame = f'width="{left + 545}" height="{top}" font-size="11" shape-rendering="crispEdges"'
    return f'<svg {frame} role="img" aria-label="Coverage of the series over time">{"".join(cells)}</svg>'


def _span(found: "Inspection") -> str:
    return f"from {spell(found.span[0])} to {spell(found.span[1])}"


def _shade(share: float) -> str:
    return "·" if np.isnan(share) else " " if share == 0 else _SHADES[int(share * 7.01)]


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.7g}"


def _short(name: str, longest: int = _LONGEST_NAME) -> str:
    """The middle goes, as names tend to differ at their ends."""
    return (
        name
        if len(name) <= longest
        else f"{name[: longest * 2 // 3 - 1]}…{name[longest * 2 // 3 - longest :]}"
    )


def _aligned(rows: list[list[str]]) -> str:
    rows = [["".join(sign if sign.isprintable() else " " for sign in cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    padded = (zip(row, widths, strict=True) for row in rows)
    return "\n".join(
        "".join(f"  {cell}{' ' * (n - cell_len(cell))}" for cell, n in row).rstrip() for row in padded
    )


def _html_table(rows: list[list[str]], *, has_header: bool = True) -> str:
    def cell(text: str, is_header: bool) -> str:
        tag = "th" if is_header else "td"
        return f'<{tag} style="text-align:left;padding:2px 10px">{html.escape(text)}</{tag}>'

    lines = (
        "".join(cell(text, not (row if has_header else at)) for at, text in enumerate(cells))
        for row, cells in enumerate(rows)
    )
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"
