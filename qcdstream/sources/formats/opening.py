"""The right reader for a file or a frame."""

from typing import Any

import pandas as pd

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.files.discovery import fields_of
from qcdstream.sources.files.file import File
from qcdstream.sources.files.foreign import refuse_foreign_text
from qcdstream.sources.formats.arrow import ArrowTable, FeatherTable, LazyPolarsTable
from qcdstream.sources.formats.base import Dialect, Origin, Table, is_lazy_polars
from qcdstream.sources.formats.csv import TextTable
from qcdstream.sources.formats.excel import ExcelTable
from qcdstream.sources.formats.frames import FrameTable
from qcdstream.sources.formats.json import JsonTable
from qcdstream.sources.formats.nem12 import Nem12Table, is_nem12
from qcdstream.sources.formats.parquet import ParquetTable
from qcdstream.sources.formats.prometheus import PrometheusTable, is_prometheus
from qcdstream.sources.formats.snapshot import SnapshotFile, SnapshotTable
from qcdstream.sources.formats.text import TextFile
from qcdstream.sources.formats.tsf import TsfTable, is_tsf


def open_table(
    item: Any, key: str | int | None, options: InputOptions, usual: Dialect | None = None
) -> Table:
    """`key` is the item's key in a mapping, or its place in a list of frames."""
    keyed = {"variable" if options.layout == "wide" else "series": key} if isinstance(key, str) else {}
    if not isinstance(item, File):
        origin = Origin("the data frame")
        if key is not None:
            origin = Origin(f"data frame {key!r}", str(key), keyed, is_listed=not keyed)
        if isinstance(item, pd.DataFrame | pd.Series) or hasattr(item, "npartitions"):
            return FrameTable(item, origin)
        return LazyPolarsTable(item, origin) if is_lazy_polars(item) else ArrowTable(item, origin)
    origin = Origin(item.name, item.stem, fields_of(item, options.file_pattern) | keyed, item.partitions)
    if isinstance(item, SnapshotFile):
        return SnapshotTable(item, origin)
    kind = item.kind()
    if kind == "parquet":
        return ParquetTable(item, origin)
    if kind == "feather":
        return FeatherTable(item, origin)
    if kind == "excel":
        return ExcelTable(item, origin, options)
    if kind == "text":
        text = TextFile(item, options)
        for recognises, reader in (
            (is_prometheus, PrometheusTable),
            (is_nem12, Nem12Table),
            (is_tsf, TsfTable),
        ):
            if recognises(text):
                return reader(text, origin)
        refuse_foreign_text(text.head, item.name)
        return JsonTable(text, origin) if text.is_json else TextTable(text, origin, options, usual)
    raise InputError(f"{item.name} holds arrays, where a table was expected. Read the two kinds apart.")
