"""Read files into forests."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from lemjax.errors import InputError, warn
from lemjax.forest import Forest
from lemjax.forest.columns import CELL_TABLE, MOVIE_NAMES, find_column, is_named, simplify
from lemjax.forest.labels import encode
from lemjax.forest.table import CellTable, Options
from lemjax.io.atomic import PathLike
from lemjax.io.source import Source, naming
from lemjax.io.tables import find_header, read_table

FORMATS = ("cells",)


def _load(path, options, by=None):  # type: ignore[no-untyped-def]
    source = Source(Path(path))
    chosen = {r: simplify(n) for r, n in (options.columns or {}).items() if n}
    known = " ".join([*(g for groups in CELL_TABLE.values() for g in groups), *chosen.values()])
    labels = " ".join([*CELL_TABLE["cell"], *CELL_TABLE["parent"], MOVIE_NAMES, simplify(by or "")])
    labels += " " + " ".join(chosen.get(r, "") for r in ("cell", "parent", "movie"))
    header = find_header(source.head, lambda name: is_named(name, known))
    return source, read_table(source, header, lambda name: is_named(name, labels))


def read(
    *paths: PathLike | Iterable[PathLike],
    format: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    frame_interval: float | None = None,
    time_unit: str | None = None,
    leaves: str | None = None,
    end_time: float | None = None,
    cut_links: bool = False,
) -> Forest:
    """Read cell tables into one forest."""
    options = Options(columns, frame_interval, time_unit, leaves, end_time, cut_links)
    names = [str(p) for e in paths for p in (e if isinstance(e, list | tuple) else [e])]
    forests = []
    for name in names:
        with naming(name):
            source, frame = _load(name, options)
            forests.append(Forest(**CellTable(frame, options, name).build(notes=source.notes)))
    forest = forests[0] if len(forests) == 1 else Forest._concatenate(forests, names)
    warn(forest.warnings)
    return forest


def read_groups(
    paths: PathLike | Iterable[PathLike],
    *,
    by: str,
    format: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    frame_interval: float | None = None,
    time_unit: str | None = None,
    leaves: str | None = None,
    end_time: float | None = None,
    cut_links: bool = False,
) -> dict[str, Forest | InputError]:
    """One forest, or one error, for each value of the column ``by``."""
    options = Options(columns, frame_interval, time_unit, leaves, end_time, cut_links)
    groups: dict[str, Forest | InputError] = {}
    for name in map(str, paths if isinstance(paths, list | tuple) else [paths]):
        with naming(name):
            _, frame = _load(name, options, by)
            codes, labels = encode(frame[find_column(list(frame.columns), by)])
            table = CellTable(frame.iloc[np.argsort(codes, kind="stable")], options, name)
        stops = np.cumsum(np.bincount(codes)).tolist()
        for label, start, stop in zip(labels, [0, *stops], stops, strict=False):
            try:
                groups[str(label)] = Forest(**table.build(slice(start, stop)))
            except InputError as error:
                groups[str(label)] = error
    return groups
