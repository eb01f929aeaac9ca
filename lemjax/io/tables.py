"""Delimited text as people save it, to a frame whose index is the file's row numbers."""

from __future__ import annotations

import csv
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO, StringIO
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lemjax.errors import InputError
from lemjax.forest.cells import counted
from lemjax.forest.units import UNITS
from lemjax.io.numbers import decimal_mark, tidy_column, tidy_labels
from lemjax.io.source import MAX_COLUMNS, Source
from lemjax.io.writing import unguard

MAX_TITLE_ROWS = 100
_SEPARATORS = (",", "\t", ";", "|", " ")
_SAMPLE_ROWS = 500
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_COUNT = re.compile(r"(?:-?[0-9]{1,15}(?:\.0+)?)?")
_BLOCK = 2**17
_PADDED = re.compile(r"0[0-9]+")
# From pandas 3.1 the default parser of floats is exact, and the option is deprecated.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


class Header(NamedTuple):
    names: list[str]
    separator: str
    line: int
    """From 0."""
    known: int
    """How many of the names mean something to us."""


def split(text: str, separator: str) -> Iterator[list[str]]:
    """The stripped fields of each row."""
    reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield [field.strip() for field in row]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}; is a quote left open?") from None


def find_header(head: str, is_known: Callable[[str], bool]) -> Header:
    """The row, and the separator, that give the most known column names."""
    best, best_score = Header([], ",", 0, 0), (0, False, 0)
    for number, line in enumerate(head.split("\n", MAX_TITLE_ROWS + 1)[: MAX_TITLE_ROWS + 1]):
        for separator in _SEPARATORS:
            if separator not in line:
                continue
            if separator != " " and line.count(separator) > MAX_COLUMNS:
                if not best.known:
                    return Header(["?"] * (MAX_COLUMNS + 1), separator, number, 0)
                continue
            try:
                names = next(split(line, separator))
            except InputError:
                continue
            known = len({name for name in names if name and is_known(name)})
            if separator == " " and (known < len(names) / 2 or any(s in line for s in ",;\t")):
                continue  # A sentence of a title can hold many of our words.
            score = (known if known > 1 else 0, separator != " ", sum(map(bool, names)))
            if score[0] > best_score[0] or (not best_score[0] and score > best_score):
                best, best_score = Header(names, separator, number, known), score
        if best.known > 2 and number > best.line + 3:
            break
    return best


def read_table(
    source: Source, header: Header, is_label: Callable[[str], bool], skip: int = 0
) -> pd.DataFrame:
    """The rows below the header and ``skip`` more. Labels stay text, as does ``007`` anywhere."""
    if len(header.names) > MAX_COLUMNS:
        raise InputError(f"the table is over the limit of {MAX_COLUMNS:,} columns")
    above, separator = header.line + 1 + skip, header.separator
    body = "".join(source.text.split("\n", above)[above:])
    if separator == " ":
        body = re.sub(r"(?m)^ +| +$", "", body)
    sample = list(islice(split(body[: 2**18].rpartition("\n")[0] or body, separator), _SAMPLE_ROWS))
    names = [unguard(name) for name in header.names]
    if sample and (with_units := _with_units(names, sample[0])):
        names, sample, above, body = with_units, sample[1:], above + 1, body.partition("\n")[2]
    body = _without_total(body, separator, source)
    width = max([len(names), *map(len, sample)])
    if width > MAX_COLUMNS:
        raise InputError(f"the table is over the limit of {MAX_COLUMNS:,} columns")
    labels = {i for i, name in enumerate(header.names) if is_label(name)}
    entries = {(i, entry) for row in sample for i, entry in enumerate(row) if i not in labels}
    mark = decimal_mark({entry for _, entry in entries}, separator)
    if mark == separator:
        source.notes.append("numbers in quotes were read with a decimal comma")
    labels |= {i for i, entry in entries if _PADDED.fullmatch(entry) and not _is_time(names, i)}

    # A first row of the full width makes the parser refuse any longer row that follows.
    data = f"{separator.join(map(str, range(width)))}\n{body}".encode()
    parse = partial(_parse, data, separator, mark, width, above)
    counts = _counting_labels(data, separator, labels, sample)
    frame = parse(labels - counts, labels)
    if unfit := {i for i in counts if not _is_whole(frame[str(i)])}:
        frame = parse(labels - counts | unfit, labels)
    frame.index = pd.RangeIndex(above + 1, above + 1 + len(frame))
    frame = _drop_empty(frame, source)
    if separator == " " or body.count(separator) != len(frame) * (width - 1):
        _check_short_rows(body, header, frame.index - above - 1, above, source)
    decimals = {i for i, entry in entries if not entry.lstrip("-").isdigit() and entry}
    columns = []
    for i, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O":
            column = tidy_labels(column) if i in labels else tidy_column(column, mark)
        elif i in labels and column.dtype.kind == "f":
            column = column.astype("Int64" if column.hasnans else "int64")
        elif (
            i not in decimals
            and column.dtype.kind == "f"
            and ((column.abs() < 2**53) & (column.round() == column)).all()
        ):
            column = column.astype("int64")  # An empty row had made floats of them.
        columns.append(column)
    return _name_columns(columns, names)


def _with_units(names: list[str], row: list[str]) -> list[str] | None:
    """The names with their units of time, if this row under the header holds only units."""
    units = [entry.strip("()[] ") for entry in row]
    bracketed = any(row) and all(entry[0] in "([-" for entry in row if entry)
    if not bracketed and not any(unit.lower() in UNITS for unit in units[1:] if len(unit) > 1):
        return None
    if any(re.match(r"[-+]?[.,]?[0-9](?!/)", entry) for entry in row):
        return None
    return [
        f"{name} ({unit})" if unit.lower() in UNITS else name
        for name, unit in zip(names, units + [""] * len(names), strict=False)
    ]


def _without_total(body: str, separator: str, source: Source) -> str:
    """A last row of totals would otherwise be read as one more cell."""
    tail = body[-_BLOCK:]
    start = body.rfind("\n", 0, len(body) - len(tail) + len(tail.rstrip("\n \t,;|"))) + 1
    word = body[start : start + 40].partition(separator)[0].strip("\"': ")
    if word.lower() not in _TOTALS or word in body[:start]:
        return body
    source.notes.append(f"left out the last row, {word!r}")
    return body[:start]


def _is_time(names: list[str], position: int) -> bool:
    name = names[position].lower() if position < len(names) else ""
    return name in ("t", "frame", "time", "birth", "end", "duration")


def _counting_labels(
    data: bytes, separator: str, labels: set[int], sample: list[list[str]]
) -> set[int]:
    """The labels of a long table that are worth parsing as numbers, which is much the faster."""
    counts = {i for i in labels if all(_COUNT.fullmatch(row[i]) for row in sample if i < len(row))}
    if len(sample) < _SAMPLE_ROWS or not counts:
        return set()
    for start in range(0, len(data), _BLOCK):
        codes = np.frombuffer(data[start : start + _BLOCK + 2], np.uint8)
        opens = (codes[:-2] <= ord('"')) | (codes[:-2] == ord(separator))
        if (opens & (codes[1:-1] == ord("0")) & (codes[2:] - ord("0") < 10)).any():
            return set()  # Some field is padded with zeros, as 007 is.
    return counts


def _is_whole(column: pd.Series) -> bool:
    """Whether these are integers, or would be but for empty entries."""
    if column.dtype.kind != "f":
        return column.dtype.kind == "i"
    values = column.dropna()
    return len(values) < len(column) and bool(
        ((values.abs() < 2**53) & (values == values.round())).all()
    )


def _parse(
    data: bytes,
    separator: str,
    mark: str | None,
    width: int,
    above: int,
    text: set[int],
    labels: set[int],
) -> pd.DataFrame:
    comma = mark == ","
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                BytesIO(data),
                sep=separator,
                decimal="," if comma and separator != "," else ".",
                # In chunks, a column could mix parsed numbers with text in another notation.
                low_memory=not comma,
                dtype={str(i): object for i in (range(width) if mark == separator else text)},
                keep_default_na=False,
                na_values={
                    str(i): [""] if i in labels else ["", "NA", "NaN"] for i in range(width)
                },
                skip_blank_lines=False,
                skipinitialspace=True,
                index_col=False,
                **_EXACT,
            )
    except (ValueError, OverflowError) as error:
        if match := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(_too_long(above + int(match[1]) - 1)) from None
        if match := re.search(r"inside string starting at row (\d+)", str(error)):
            raise InputError(f"row {above + int(match[1])}: a quote is never closed") from None
        raise InputError(f"not readable as a table: {error}") from None


def _too_long(row: object) -> str:
    return (
        f"row {row}: there are more fields than the header has names; "
        "text or decimals that hold the separator need quotes"
    )


def _drop_empty(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Leave out empty rows, and comments and footnotes: lone sentences in the first column."""
    blank = frame[frame.iloc[:, 1:].isna().all(axis=1)].iloc[:, 0]
    text = blank.dropna().astype(str).str.strip()
    remarks = text[text.str.contains(r"^#|^```|\s").astype(bool)]
    if len(remarks):
        source.notes.append(
            f"left out {counted(len(remarks), 'row')} of remarks, "
            f"first row {remarks.index[0]}: {remarks.iloc[0][:40]!r}"
        )
    dropped = blank.index[blank.isna()].union(remarks.index)
    return frame.drop(dropped) if len(dropped) else frame


def _check_short_rows(
    body: str, header: Header, kept: pd.Index, above: int, source: Source
) -> None:
    width = max((i + 1 for i, name in enumerate(header.names) if name), default=0)
    reader = csv.reader(StringIO(body), delimiter=header.separator, skipinitialspace=True)
    try:
        short = pd.Index([i for i, row in enumerate(reader) if len(row) < width]).intersection(kept)
    except csv.Error as error:
        raise InputError(f"row {above + reader.line_num}: {error}") from None
    if len(short) and header.separator == " ":
        raise InputError(
            f"row {above + 1 + short[0]}: a field is missing, and spaces do not show which; "
            "separate the fields with commas or tabs"
        )
    if len(short):
        source.notes.append(
            f"{counted(len(short), 'row')} with fewer fields than the header, first row "
            f"{above + 1 + short[0]}; the last columns were taken as empty"
        )


def _name_columns(found: list[pd.Series], names: list[str]) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for i, column in enumerate(found):
        name = names[i] if i < len(names) else ""
        if not name and column.isna().all():
            continue
        if i >= len(names):
            raise InputError(_too_long(column.first_valid_index()))
        name = name or f"column_{i + 1}"
        # A repeated name gets underscores, so both columns still compete for their role.
        while name in columns:
            name += "_"
        columns[name] = column
    return pd.DataFrame(columns, index=found[0].index, copy=False)
