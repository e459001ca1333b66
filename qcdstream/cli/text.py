"""What the commands print."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

_MOST_VARIABLES = 6


def as_json(value: Any) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False, default=str)


def printable(value: Any) -> str:
    """Users' ids may hold characters that a terminal would obey."""
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 1e6 else f"{value:.6g}"
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value))


def table(header: Sequence[Any], rows: Iterable[Iterable[Any]]) -> str:
    """Aligned columns that are never cut or wrapped, so that they survive a pipe."""
    rows = [list(row) for row in rows]
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    is_text = [any(isinstance(row[index], str) for row in rows) for index in range(len(header))]
    lines = (
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(row, widths, is_text, strict=True)
        )
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def frame_table(frame: Any) -> str:
    return table(frame.columns, frame.astype(object).where(frame.notna(), "").itertuples(index=False))


def summary_text(summary: dict[str, Any], cutoff: float) -> str:
    method = "views" if summary["view_share"] else summary["method"]
    how = f"{method}, {summary['algorithm']}, fuzziness {summary['fuzziness']:g}"
    paragraphs = [
        f"{summary['n_used']:,} of {summary['n_series']:,} series in {summary['n_clusters']} clusters "
        f"({'recipe {recipe}'.format(**summary) if 'recipe' in summary else how})",
        table(list(summary["clusters"][0]), (item.values() for item in summary["clusters"])),
    ]
    if left_out := summary["left_out"]:
        paragraphs[0] += "\nLeft out: " + ", ".join(
            f"{count:,} {reason}" for reason, count in left_out.items()
        )
    if changes := summary["changes"]:
        paragraphs[0] += (
            "\nSince the previous run: {n_arrived:,} arrived, {n_left:,} left, {n_moved:,} moved".format(
                **changes
            )
        )
    if summary["verdict"]:
        paragraphs.append(trust_text(summary, summary["n_used"]))
    if shares := summary["view_share"]:
        ranked = sorted(shares, key=shares.get, reverse=True)
        paragraphs.append(
            "What separates them: " + ", ".join(f"{name} {shares[name]:.0%}" for name in ranked)
        )
    if "recipe" in summary:
        paragraphs += _of_discover(summary)
    if shown := summary["most_ambiguous"]:
        paragraphs.append(
            f"Most ambiguous, of {summary['n_ambiguous']:,} with no membership above {cutoff}:\n"
            + table(
                ["series", *shown[0]["membership"]],
                ([item["series"], *item["membership"].values()] for item in shown),
            )
        )
    else:
        paragraphs.append(f"No series is ambiguous: each has a membership above {cutoff}.")
    if not shares and 2 * summary["n_ambiguous"] > summary["n_used"]:
        paragraphs.append(
            "Most series are ambiguous. Try `qcdstream discover`, or --views all, which also compares how they "
            "change, when they are busy, how spiky they are and what they move with."
        )
    if summary.get("committed") is False and summary["output"]:
        paragraphs.append("Nothing has changed, so nothing was committed.")
    paragraphs.append(
        f"Result: {summary['store']}"
        if summary["output"]
        else "The result was not stored: -o gives it a place."
    )
    return "\n\n".join(paragraphs)


def _of_discover(summary: dict[str, Any]) -> list[str]:
    from qcdstream.analysis.display import shortened  # late, so that help is quick

    paragraphs, shares = [], summary["variable_share"]
    if len(shares) > 1:
        ranked = sorted(shares, key=shares.get, reverse=True)[:_MOST_VARIABLES]
        short = dict(zip(shares, shortened([str(name) for name in shares]), strict=True))
        paragraphs.append(
            "By variable: " + ", ".join(f"{printable(short[name])} {shares[name]:.0%}" for name in ranked)
        )
    if known := summary["known"]:
        lines = [f"Known series: {known['n_known']:,}. "]
        if known["accuracy"] is None:
            lines[0] += "To estimate the accuracy, name a second series of each kind."
        else:
            lines[0] += (
                "Left out in turn, {accuracy:.0%} get their own name "
                "(90% interval: {accuracy_low:.0%} to {accuracy_high:.0%}).".format(**known)
            )
        if known["n_unfamiliar"]:
            lines.append(
                f"Series that resemble no known kind: {known['n_unfamiliar']:,}. is_unfamiliar marks them."
            )
        paragraphs.append("\n".join(lines))
    elif others := [str(count) for count in summary["good_counts"] if count != summary["n_clusters"]]:
        paragraphs.append(
            f"Other good numbers of clusters: {', '.join(others)}. `qcdstream refine` tries one."
        )
    return paragraphs


def trust_text(trust: dict[str, Any], n_placed: int) -> str:
    rows = (["" if value is None else value for value in row.values()] for row in trust["cluster_trust"])
    lines = [
        trust["verdict_sentence"],
        table(["cluster", "stability", "overlap"], rows),
    ]
    if trust["n_confident"] is not None:
        lines.append(
            f"{trust['n_confident']:,} of {n_placed:,} series keep their label with a confidence of 0.95 or more."
        )
    if (moved := trust["really_moved"]) is not None:
        more = ", …" * (moved["count"] > len(moved["first"]))
        named = ", ".join(map(printable, moved["first"])) + more
        lines.append(f"Moved by more than their noise: {moved['count']:,}" + f" ({named})" * bool(named))
    return "\n".join(lines)


def plan_text(plan: dict[str, Any]) -> str:
    from dask.utils import format_bytes

    size, memory, scratch, result = (
        format_bytes(plan[f"{name}_bytes"]) for name in ("input", "memory", "scratch", "result")
    )
    return table(
        ["Plan", "(nothing was run)"],
        [
            ("Input", "{n_series:,} series × {n_steps:,} steps × {n_variables} variables".format(**plan)),
            ("Size", size),
            (
                "Blocks",
                "{n_blocks:,} of {block_size:,} series".format(**plan)
                + ", regrouped first" * plan["regroups"],
            ),
            (
                "Method",
                "{method}: up to {n_features:,} features and {n_components:,} components".format(**plan),
            ),
            ("Memory", f"about {memory}"),
            (
                "Disk",
                f"about {scratch} of scratch, {result} of result",
            ),
        ],
    )
