"""The right reader for a file or a frame."""

from typing import Any

import pandas as pd

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.files.discovery import fields_of
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.arrow import ArrowTable, FeatherTable, LazyPolarsTable
from qcdstream.sources.formats.base import Heading, Origin, Table, is_lazy_polars
from qcdstream.sources.formats.csv import TextTable
from qcdstream.sources.formats.excel import ExcelTable
from qcdstream.sources.formats.frames import FrameTable
from qcdstream.sources.formats.json import JsonTable
from qcdstream.sources.formats.parquet import ParquetTable
from qcdstream.sources.formats.snapshot import SnapshotFile, SnapshotTable
from qcdstream.sources.formats.text import TextFile


def open_table(
    item: Any, key: str | int | None, options: InputOptions, usual: Heading | None = None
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
        return JsonTable(text, origin) if text.is_json else TextTable(text, origin, options, usual)
    raise InputError(f"{item.name} holds arrays, where a table was expected. Read the two kinds apart.")
