"""Tables inside Excel workbooks and Parquet files."""

from __future__ import annotations

import csv
import datetime
import warnings
import zipfile
from io import BytesIO, StringIO

import pandas as pd

from lemjax.errors import InputError
from lemjax.io.source import Source, check_size, parsing, require

_MAX_SHEET_FIELDS = 100_000_000


def unpack(source: Source) -> list[Source]:
    """The sheets of a workbook, the table of a Parquet file, or else the source itself."""
    if source.data.startswith(b"PAR1"):
        source.frame = _parquet(source)
    elif source.data.startswith(b"PK\x03\x04"):
        return _sheets(source)
    elif source.data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as .xlsx or .csv")
    return [source]


def _parquet(source: Source) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet")
    with parsing("Parquet"):
        file = parquet.ParquetFile(BytesIO(source.data))
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=not any(frame.index.names))
    # Lists and arrays have no place in a cell table except as text.
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "timedelta"]):
        frame[name] = frame[name].map(str, na_action="ignore")
    return frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _sheets(source: Source) -> list[Source]:
    """Each sheet as CSV, so that it is read by the same rules as any other table."""
    with parsing("an Excel workbook"), zipfile.ZipFile(BytesIO(source.data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this archive is no .xlsx workbook; unpack it, or save it as .xlsx")
        check_size(sum(entry.file_size for entry in archive.infolist()), len(source.data))
    require("defusedxml", "excel")  # openpyxl refuses XML entities when this is installed.
    openpyxl = require("openpyxl", "excel")
    texts, fields = {}, 0
    with parsing("an Excel workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(BytesIO(source.data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows = []
            for row in sheet.iter_rows(values_only=True):
                rows.append(list(map(_spell, row)))
                if (fields := fields + len(row) + 1) > _MAX_SHEET_FIELDS:
                    raise InputError(f"the workbook is over the limit of {fields:,} fields")
            if any(map(any, rows)):
                width, text = max(map(len, rows)), StringIO()
                check_size(width * len(rows))
                csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
                texts[sheet.title] = text.getvalue()
    if not texts:
        raise InputError("the workbook is empty")
    return [
        Source(source.path, f"{source.name}[{title}]" if len(texts) > 1 else source.name, text)
        for title, text in texts.items()
    ]


def _spell(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).splitlines())
