"""pandas, dask and Arrow frames."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.columns.cells import to_arrow
from qcdstream.sources.columns.names import listing, lookup, names_id, tidy
from qcdstream.sources.formats.base import INDEX, UNNAMED, Origin, Table, distinct_names, rows_per_batch
from qcdstream.sources.series.time_range import TimeRange


class FrameTable(Table):
    """A dask frame is read one partition at a time."""

    def __init__(self, frame: Any, origin: Origin, options: ColumnOptions) -> None:
        self._frame = frame
        self._options = options
        self._lazy = hasattr(frame, "npartitions")
        self.origin, self.name = origin, origin.name
        super().__init__(origin, list(self._flat(frame._meta if self._lazy else frame.iloc[:1]).columns))

    def _read(self, columns: list[str], within: tuple[str, TimeRange] | None) -> Iterator[pa.Table]:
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
            frame = self._stacked(frame)
        names = [
            " ".join(tidy(str(name)).split()) or f"{UNNAMED}{index}"
            for index, name in enumerate(frame.columns)
        ]
        flat = frame.set_axis(distinct_names(names), axis=1).reset_index(drop=True)
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if name is None and frame.index.nlevels == 1 and values.dtype.kind in "iu":
                continue  # row numbers
            name = f"{INDEX}{level}" if name is None else str(name)
            if name not in flat.columns:
                flat = pd.concat([pd.Series(values, name=name), flat], axis=1)
        return flat

    def _stacked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Columns labelled by series and variable, with the series moved into the rows."""
        levels = [
            f"level_{index}" if name is None else str(name) for index, name in enumerate(frame.columns.names)
        ]
        given = self._options.series
        found = [lookup(given[0], levels)] if given else list(filter(names_id, levels))
        if len(found) != 1 or found[0] is None:
            raise InputError(
                f"The columns of {self.name} have the levels {listing(levels)}. Give the one with the ids as series."
            )
        stacked = frame.rename_axis(columns=levels).stack(found[0], future_stack=True)
        return stacked.set_axis(
            ["_".join(map(str, n)) if isinstance(n, tuple) else n for n in stacked], axis=1
        )


class ArrowTable(Table):
    def __init__(self, frame: Any, origin: Origin) -> None:
        table = pa.table(frame)
        self._table = table.rename_columns(distinct_names(table.column_names))
        super().__init__(origin, [f.name for f in self._table.schema if not pa.types.is_nested(f.type)])

    def _read(self, columns: list[str], within: tuple[str, TimeRange] | None) -> Iterator[pa.Table]:
        size = rows_per_batch(len(columns))
        for start in range(0, len(self._table), size):
            yield self._table.select(columns).slice(start, size)
