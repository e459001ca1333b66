"""pandas and dask frames."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from qcdstream.sources.columns.cells import to_arrow
from qcdstream.sources.columns.names import tidy
from qcdstream.sources.formats.base import (
    INDEX,
    UNNAMED,
    Origin,
    Table,
    Within,
    distinct_names,
    rows_per_batch,
)
from qcdstream.sources.formats.multiindex import flatten


class FrameTable(Table):
    """A dask frame is read one partition at a time."""

    def __init__(self, frame: Any, origin: Origin) -> None:
        self._frame = frame
        self._lazy = hasattr(frame, "npartitions")
        self.origin = origin
        head = frame._meta if self._lazy else frame.iloc[:1]
        super().__init__(origin, list(self._flat(head).columns))
        self.index = [name for name in _index_names(head) if name in self.stored]
        if head.ndim > 1 and head.columns.nlevels > 1:
            self.levels = flatten(head.columns.names, head.columns)[1]

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        size = rows_per_batch(len(columns))
        for part in self._frame.to_delayed() if self._lazy else [self._frame]:
            frame = self._flat(part.compute() if self._lazy else part)
            for start in range(0, len(frame), size):
                rows = frame.iloc[start : start + size]
                yield pa.table({name: to_arrow(rows[name]) for name in columns})

    def _flat(self, frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
        """The frame with text for column names, and any index that means something among the columns."""
        if isinstance(frame, pd.Series):
            alone = frame.name is None or "series" in self.origin.fields or self.origin.is_listed
            frame = frame.to_frame("value" if alone else frame.name)
        if frame.columns.nlevels > 1:
            frame = frame.set_axis(flatten(frame.columns.names, frame.columns)[0], axis=1)
        names = [
            " ".join(tidy(str(name)).split()) or f"{UNNAMED}{index}"
            for index, name in enumerate(frame.columns)
        ]
        flat = frame.set_axis(distinct_names(names), axis=1).reset_index(drop=True)
        for level, name in enumerate(_index_names(frame)):
            if name not in flat.columns:
                flat = pd.concat([pd.Series(frame.index.get_level_values(level), name=name), flat], axis=1)
        return flat


def _index_names(frame: pd.DataFrame | pd.Series) -> list[str]:
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return []  # row numbers
    return [f"{INDEX}{level}" if name is None else str(name) for level, name in enumerate(index.names)]
