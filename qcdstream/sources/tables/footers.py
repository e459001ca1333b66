"""Closing notes under a table with a row for each series, where a note looks much like a series without readings."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from qcdstream.sources.columns.cells import as_text, matches
from qcdstream.sources.columns.notices import warn

_NOTE = re.compile(r"[*#©†(\[]|.*(:\s|:$|://)|(?i:source|note|end|copyright|generated|exported)s?\b")
_IDS_SEEN = 2000


def without_footer(
    batches: Iterator[pa.Table], label: str, readings: Sequence[str], where: str
) -> Iterator[pa.Table]:
    """Last rows without `readings` stay if their `label` is spelled as those of the rows above are."""
    held: pa.Table | None = None
    forms: set[str] = set()
    for batch in batches:
        if held is not None and len(held):
            batch = pa.concat_tables([held, batch.select(held.column_names)])
        end = _end_of_readings(batch, readings)
        held = batch.slice(end)
        if end:
            forms.update(map(_form, as_text(batch[label][: min(end, _IDS_SEEN)]).to_pylist()))
            yield batch.slice(0, end)
    if held is None or not len(held):
        return
    labels = as_text(held[label]).to_pylist()
    most_words = max((len(form.split()) for form in forms), default=0)
    is_series = np.array([bool(text) and (not forms or _form(text) in forms) for text in labels])
    for at, text in enumerate(labels):
        if text and not is_series[at] and not _NOTE.match(text) and len(text.split()) <= most_words + 1:
            warn(
                f"Left out the row {text[:60]!r} at the end of {where}: it has no readings, and may be a note."
            )
    if is_series.any():
        yield held.filter(is_series)


def _end_of_readings(batch: pa.Table, readings: Sequence[str]) -> int:
    end = 0
    for name in readings:
        if end == len(batch):
            break
        filled = matches(as_text(batch[name][end:]), ".")  # even with NA: no note is written so
        end += int(np.flatnonzero(filled).max(initial=-1)) + 1
    return end


def _form(text: str) -> str:
    """Its punctuation, and whether it has digits."""
    if _NOTE.match(text):
        return ":"
    return re.sub(r"[^\W_]+", "a", text) + "9" * any(map(str.isdigit, text))
