"""Formats that are not read here. The error names the format, and a way to its readings."""

import re
from collections.abc import Sequence

from qcdstream.errors import InputError

_FRAME = "and pass the frame"
_BY_BYTES = {
    rb"SQLite format 3": ("an SQLite database", f"Query it with pandas.read_sql, {_FRAME}"),
    rb"(?s).{8}DUCK": ("a DuckDB database", "Query it with duckdb, and pass the result"),
    rb"MATLAB [57]": (
        "a MATLAB file",
        "Load it with scipy.io.loadmat, or h5py from version 7.3, and pass the array",
    ),
    rb"\x80[\x02-\x05]": ("a pickle", f"If you trust it, load it with pandas.read_pickle, {_FRAME}"),
    rb"RD[XA][23]\n|X\n\0\0\0": (
        "an R data file",
        f"Save it from R as Parquet, or read it with pyreadr, {_FRAME}",
    ),
    rb"Obj\x01": ("an Avro file", f"Read it with polars.read_avro, {_FRAME}"),
    rb"ORC[\0-\x1f]": ("an ORC file", f"Read it with pandas.read_orc, {_FRAME}"),
    rb"(?s)GRIB...[\x01\x02]": ("a GRIB file", "Open it with xarray and cfgrib, and pass the Dataset"),
    rb"(?s)RIFF....WAVE": ("a WAV file", "Read it with scipy.io.wavfile, and pass the array"),
    rb"0 {7}[ -~]{160}(\d\d\.){2}\d{4}\.|\xffBIOSEMI": (
        "an EDF or BDF file",
        "Read it with mne, and pass the array",
    ),
    rb"TDSm": ("a TDMS file", f"Read it with npTDMS, {_FRAME}"),
    rb"<stata_dta>": ("a Stata file", f"Read it with pandas.read_stata, {_FRAME}"),
    rb"%PDF": ("a PDF document", "Ask for its readings as CSV"),
}
_BY_LINES = {
    r"(?i)(.*\n)*?@problemname": (
        "an sktime .ts file",
        "Load it with aeon or sktime, and pass the array with axes='series,variable,time'",
    ),
    r"(?i)(.*\n)*?@relation(.*\n)+?@attribute": (
        "an ARFF file",
        f"Load it with scipy.io.arff.loadarff, {_FRAME}",
    ),
    r'\s*(```|//|/\*).*\s*(\{\s*"|\[\s*\{)': ("JSON below a comment or a Markdown fence", "Remove that"),
    r"100,NEM13": ("a NEM13 file, of meters that are read by hand", "Ask for interval data, as NEM12"),
    r"UN[AB][:+]": ("an EDIFACT message, such as MSCONS", "Export its readings as CSV"),
    r"(.*\n)*?# TYPE \w+ (counter|gauge|histogram|summary|untyped)": (
        "one scrape of Prometheus metrics",
        "Save the JSON answer of /api/v1/query_range, which is read as it is",
    ),
    r"(#.*\n)*([\w.]+(,[\w.-]+=\S+)* [\w.-]+=\S+ \d{10,19}(\n|\Z)){2}": (
        "in InfluxDB's line protocol",
        "Export it as CSV, with influx query --raw",
    ),
}


def refuse_foreign_bytes(head: bytes, where: str) -> None:
    for signature, (name, remedy) in _BY_BYTES.items():
        if re.match(signature, head):
            raise InputError(f"{where} is {name}, which cannot be read here. {remedy}.")


def refuse_foreign_text(lines: Sequence[str], where: str) -> None:
    start = "\n".join(line[:300] for line in lines[:100])
    for signature, (name, remedy) in _BY_LINES.items():
        if re.match(signature, start):
            raise InputError(f"{where} is {name}, which cannot be read here. {remedy}.")
