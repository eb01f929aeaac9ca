"""Numbers as spreadsheets write them in different countries."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from lemjax.forest.labels import decode, encode
from lemjax.forest.values import MISSING
from lemjax.io.writing import unguard

_SPACES = " \u00a0\u202f\u2009'’"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{0,2}(?:[%s][0-9]{3})+"
_PATTERNS = {
    mark: re.compile(
        rf"[+\-−]?(?:(?:{_GROUPED % (other + _SPACES)}|[0-9]+)(?:\{mark}[0-9]*)?|\{mark}[0-9]+)"
        + _EXPONENT
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _SPACES))
    for mark, other in (".,", ",.")
}
# A dose or a treatment may well be called "none".
_NO_NUMBER = MISSING - {"none", "unknown"}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_EITHER = re.compile(r"[+\-−]?[1-9][0-9]{0,2},[0-9]{3}")


def decimal_mark(entries: Iterable[str], separator: str) -> str | None:
    """The mark that these entries prove, or None where ``1,234`` could be read both ways."""
    votes = dict.fromkeys(_PATTERNS, 0)
    commas = False
    for entry in entries:
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(entry)]
        commas |= bool(fits) and "," in entry
        if len(fits) == 1:
            votes[fits[0]] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Spreadsheets separate by semicolons just where the comma is taken by decimals.
    return "," if commas and separator == ";" else None


def tidy_labels(column: pd.Series) -> pd.Series:
    """Strip a column of labels, and make it integers if that loses nothing."""
    texts = column.dropna().tolist()
    joined = "".join(texts)
    if "'" in joined or joined.split(maxsplit=1) != [joined]:
        column = column.map(lambda text: unguard(text.strip()) or None, na_action="ignore")
    if texts and all(_PATTERNS["."].fullmatch(t.strip().replace(",", ".")) for t in texts[:20]):
        codes, labels = encode(column)
        if labels.dtype.kind == "i":
            return pd.Series(decode(codes, labels), column.index)
    return column


def tidy_column(column: pd.Series, mark: str | None) -> pd.Series:
    """Strip a column of text, and make it numbers if that is what it holds."""
    codes, found = pd.factorize(column)
    texts = [text.strip() or None for text in map(str, found.tolist())]
    entries: list[object] = [text and (unguard(text) if text[0] == "'" else text) for text in texts]
    if not texts or any(_number(text, mark) is not None for text in texts[:20]):
        numbers = [_number(text, mark) for text in texts]
        if None not in numbers and not (any(texts) and np.isnan(np.array(numbers)).all()):
            values = np.array([*numbers, np.nan])[codes]
            whole = all(text and text.lstrip("-").isdigit() and len(text) < 16 for text in texts)
            whole = whole and len(codes) > 0 and codes.min() >= 0
            return pd.Series(values.astype(np.int64) if whole else values, column.index)
        if mark == ",":
            entries = [
                number if number is not None and "," in str(entry) else entry
                for entry, number in zip(entries, numbers, strict=True)
            ]
    return pd.Series(np.array([*entries, None], object)[codes], column.index, dtype=object)


def _number(text: str | None, mark: str | None) -> float | None:
    if text is None or text.lower() in _NO_NUMBER:
        return np.nan
    if not text.isascii():
        text = text.translate(_FULL_WIDTH)
    if mark is None and _EITHER.fullmatch(text):
        return None
    for tried in (mark or ".", "." if mark else ","):
        if _PATTERNS[tried].fullmatch(text):
            return float(text.translate(_PLAIN[tried]))
    return None
