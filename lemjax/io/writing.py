"""Write tables as CSV that reads back exactly and that no spreadsheet will run."""

from __future__ import annotations

import gzip
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from lemjax.errors import InputError
from lemjax.forest.values import factorize
from lemjax.io import atomic

# Apostrophes before a formula sign are guarded too, so that taking one off is always right.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?")
_SPECIAL = re.compile(r'[",;\t\r\n]')
_ROWS_AT_ONCE = 100_000


def guard(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text


def write_table(frame: pd.DataFrame, path: atomic.PathLike, *, overwrite: bool = False) -> None:
    """Write UTF-8 CSV atomically, compressed if the name ends in ``.gz``."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"cannot write {path}: tables are written as CSV, so name it .csv")
    opener = partial(gzip.open, compresslevel=3) if suffix == ".gz" else open
    with atomic.writing(path, overwrite=overwrite) as temporary, opener(temporary, "wb") as file:
        file.write((",".join(map(_field, frame.columns)) + "\n").encode())
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            part = frame.iloc[start : start + _ROWS_AT_ONCE]
            rows = zip(*(_fields(column) for _, column in part.items()), strict=True)
            file.write(("\n".join(map(",".join, rows)) + "\n").encode(errors="replace"))


def _fields(column: pd.Series) -> list[str]:
    """Each distinct value is formatted once, which makes this faster than ``to_csv``."""
    codes, values = factorize(column)
    spell = repr if column.dtype.kind in "iuf" else _field
    return np.array([*map(spell, values.tolist()), ""], object)[codes].tolist()


def _field(value: object) -> str:
    text = guard(str(value))
    return '"' + text.replace('"', '""') + '"' if _SPECIAL.search(text) else text
