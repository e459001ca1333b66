"""Answers of Prometheus' query and query_range, as a long table. A metric is a variable, and its labels are columns."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from qcdstream.errors import InputError
from qcdstream.sources.formats.base import Origin, Table, Within
from qcdstream.sources.formats.text import TextFile

_FIXED_COLUMNS = ("time", "metric", "value")
# The keys may come in any order, so a result may begin with its labels or with its samples.
_SIGNS = re.compile(
    r'"(resultType|errorType)"\s*:'
    r'|"result"\s*:\s*\[\s*\{\s*("metric"\s*:\s*\{|"values?"\s*:[\s\[]+[\d.]+\s*,\s*")'
)


def is_prometheus(text: TextFile) -> bool:
    start = "".join(line[:4000] for line in text.head[:60])[:4000]
    return text.is_json and bool(_SIGNS.search(start))


class PrometheusTable(Table):
    saved_as = "a Prometheus answer"

    def __init__(self, text: TextFile, origin: Origin) -> None:
        self._results = _results("".join(text.blocks()), text.name)
        labels = [result["metric"] for result in self._results]
        names = sorted(
            {name for own in labels for name in own} - {"__name__"}, key=lambda n: (n != "instance", n)
        )
        self._labels = {f"label {name}" if name in _FIXED_COLUMNS else name: name for name in names}
        super().__init__(origin, [*self._labels, *_FIXED_COLUMNS])
        self.roles = {"time": ["time"], "variable_column": "metric", "value_column": "value"}
        if ids := self._ids(labels):
            self.roles |= {"series": ids}

    def _ids(self, labels: list[dict[str, str]]) -> list[str]:
        """One label that tells the series of each metric apart, or else all that differ."""

        def count(*columns: str) -> int:
            return len(
                {(own.get("__name__"), *(own.get(self._labels[c]) for c in columns)) for own in labels}
            )

        single = [column for column in self._labels if count(column) == count(*self._labels)]
        varying = [
            column for column, name in self._labels.items() if len({own.get(name) for own in labels}) > 1
        ]
        return [column for column in single if column in varying][:1] or varying or single[:1]

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        samples = [result.get("values", [result.get("value")]) for result in self._results]
        owners = np.repeat(np.arange(len(samples), dtype=np.int32), list(map(len, samples)))
        try:
            seconds, values = np.array([sample for own in samples for sample in own], float).reshape(-1, 2).T
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name} has samples that are no pairs of a time and a number, as native histograms are not. "
                "Query a number, such as histogram_sum(…)."
            ) from None
        found = {
            "time": pa.array(np.rint(seconds * 1000).astype(np.int64), pa.timestamp("ms", "UTC")),
            "value": pa.array(np.where(np.isfinite(values), values, np.nan)),
        }
        for column in set(columns) - found.keys():
            name, absent = ("__name__", "value") if column == "metric" else (self._labels[column], "-")
            found[column] = pa.array([result["metric"].get(name, absent) for result in self._results]).take(
                owners
            )
        yield pa.table({name: found[name] for name in columns})


def _results(text: str, where: str) -> list[dict[str, Any]]:
    """The series of one answer, or of several in a list or one after another."""
    results, decoder, end = [], json.JSONDecoder(), 0
    while rest := text[end:].lstrip():
        try:
            document, length = decoder.raw_decode(rest)
        except json.JSONDecodeError as error:
            raise InputError(f"{where} is not valid JSON: {error.msg}. Fetch it again.") from None
        end = len(text) - len(rest) + length
        for answer in document if isinstance(document, list) else [document]:
            found = answer.get("data", answer).get("result") if isinstance(answer, dict) else None
            if not isinstance(found, list) or not all(isinstance(r, dict) and "metric" in r for r in found):
                told = answer.get("error") if isinstance(answer, dict) else None
                raise InputError(
                    f"{where} is a Prometheus answer without series: {told or 'query a vector'}."
                )
            results += found
    return results
