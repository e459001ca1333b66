"""A small chart, written as inline SVG. A report has hundreds, for which matplotlib is too slow."""

from collections.abc import Iterable

import numpy as np
from markupsafe import Markup, escape

Ticks = Iterable[tuple[float, str]]  # positions in the data's units, and their labels
Range = tuple[float, float]


def extent(values: np.ndarray, margin: float = 0.04) -> Range:
    """A range that holds the finite values, and is never empty."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    room = margin * (high - low) if high > low else 0.1 * abs(high) or 1.0
    return low - room, high + room


def round_ticks(limits: Range, most: int = 4) -> list[tuple[float, str]]:
    """
    >>> [label for _, label in round_ticks((-0.1, 0.45))], [label for _, label in round_ticks((990, 1021))]
    (['0', '0.2', '0.4'], ['990', '1,000', '1,010', '1,020'])
    """
    rough = (limits[1] - limits[0]) / most
    power = 10 ** np.floor(np.log10(rough))
    step = next(power * each for each in (1, 2, 5, 10) if power * each >= rough)
    values = step * np.arange(np.ceil(limits[0] / step), np.floor(limits[1] / step) + 1)
    if len(values) < 2 and most < 8:  # one tick gives no scale
        return round_ticks(limits, most + 1)
    return [(value, tick_label(value)) for value in values.tolist()]


def tick_label(value: float) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= max(size, 1e5):
            return f"{value / size:.6g}{letter}"
    return f"{value + 0.0:,.7g}"


class Chart:
    """A chart that is drawn in the data's units. `margins` are pixels at the left, top, right and bottom."""

    def __init__(
        self, size: tuple[int, int], x: Range, y: Range, margins: tuple[int, int, int, int] = (2, 2, 2, 2)
    ) -> None:
        self.size, self._x, self._y = size, x, y
        self.left, self.top = margins[:2]
        self.right, self.bottom = size[0] - margins[2], size[1] - margins[3]
        self._parts: list[str] = []

    def x(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values, float) - self._x[0]) / (self._x[1] - self._x[0])
        return self.left + share * (self.right - self.left)

    def y(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values, float) - self._y[0]) / (self._y[1] - self._y[0])
        return self.bottom - share * (self.bottom - self.top)

    def _pixels(self, x: np.ndarray, y: np.ndarray) -> tuple[float, ...]:
        """Across and down, for each point in turn."""
        return tuple(np.array([self.x(x), self.y(y)]).T.ravel().tolist())

    def line(self, x: np.ndarray, y: np.ndarray, color: str, width: float = 1.4, style: str = "") -> None:
        """A line that breaks at gaps, and shows a lone value as a dot. `style` is a class of the page's style sheet."""
        seen = np.isfinite(y)
        begins = (seen & ~np.append(False, seen[:-1]))[seen]
        # One format for the whole path is twice as quick as one for each point.
        pattern = "".join(["M%.1f %.1fh0" if begin else "L%.1f %.1f" for begin in begins.tolist()])
        path = pattern % self._pixels(np.asarray(x)[seen], y[seen])
        self._parts.append(f'<path class="line {style}" stroke="{color}" stroke-width="{width}" d="{path}"/>')

    def band(
        self, x: np.ndarray, low: np.ndarray, high: np.ndarray, color: str, opacity: float = 0.2
    ) -> None:
        seen = np.isfinite(low + high)
        outline = np.append(x[seen], x[seen][::-1]), np.append(low[seen], high[seen][::-1])
        points = "%.1f,%.1f " * len(outline[0]) % self._pixels(*outline)
        self._parts.append(f'<polygon fill="{color}" opacity="{opacity}" points="{points}"/>')

    def shade(self, start: float, stop: float) -> None:
        """A pale background between two positions along x."""
        low, high = (np.full(2, end) for end in self._y)
        self.band(np.array([start, stop]), low, high, "#59636e", 0.08)

    def dot(
        self, x: float, y: float, radius: float, color: str, opacity: float = 1, row: int | None = None
    ) -> None:
        """`row` ties it to a row of the page's table."""
        tie = "" if row is None else f' data-row="{row}"'
        self._parts.append(
            f'<circle cx="{self.x(x):.1f}" cy="{self.y(y):.1f}" r="{radius:.1f}" fill="{color}" '
            f'opacity="{opacity:.2g}"{tie}/>'
        )

    def text(self, x: float, y: float, words: object, anchor: str = "middle", style: str = "") -> None:
        """At a position in pixels."""
        self._parts.append(
            f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" class="{style}">{escape(words)}</text>'
        )

    def x_axis(self, ticks: Ticks) -> None:
        for value, label in ticks:
            x = float(self.x(value))
            anchor = "start" if x < self.left + 4 else "end" if x > self.size[0] - 8 else "middle"
            self.text(x, self.bottom + 12, label, anchor)

    def y_axis(self, ticks: Ticks | None = None) -> None:
        for value, label in round_ticks(self._y) if ticks is None else ticks:
            y = float(self.y(value))
            self._parts.append(f'<path class="rule" d="M{self.left} {y:.1f}H{self.right}"/>')
            self.text(self.left - 4, y + 3.5, label, "end")

    def title(self, words: str) -> None:
        self.text(2, 11, words, "start", "title")

    def markup(self, description: str, *, stretches: bool = False) -> Markup:
        """The <svg> element. With `stretches`, it fills whatever box the page gives it."""
        fit = ' preserveAspectRatio="none" class="stretches"' * stretches
        return Markup(
            f'<svg viewBox="0 0 {self.size[0]} {self.size[1]}" role="img" aria-label="{escape(description)}"{fit}>'
            f"{''.join(self._parts)}</svg>"
        )
