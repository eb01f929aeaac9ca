"""Tables with a row for each cell in each frame. They differ in what an id names.

``frames``: a whole cell (DeLTA, RealTrace). ``tracks``: a piece of track (ultrack, ilastik,
napari). ``detections``: the row alone, whose parent is the row one frame earlier (motile).
"""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from lemjax.errors import InputError
from lemjax.forest.cells import counted
from lemjax.forest.columns import (
    CELL_TABLE,
    SURE_MOVIE_NAMES,
    Chosen,
    Synonyms,
    find_roles,
    is_named,
    listed,
    movie_columns,
    split_unit,
)
from lemjax.forest.labels import encode, movie_choices, refer, within
from lemjax.forest.table import Options, misread
from lemjax.forest.values import as_fates
from lemjax.io.builder import Pieces, Sheet, build
from lemjax.io.clock import Clock, Times, find_clock
from lemjax.io.formats.fields import link_ends, numbers
from lemjax.io.source import Source, naming, parsing

_CELL = " ".join(CELL_TABLE["cell"][:3])
_TRACK, _DETECTION = "trackid track trackletid", "id nodeid spotid detectionid"
_PARENT, _PARENT_TRACK = " ".join(CELL_TABLE["parent"][:3]), "parenttrackid parenttrack"
_SHARED: Synonyms = {
    "frame": ("frame frames framenumber frameindex timepoint",),
    "time": ("time", "t"),
    "fate": CELL_TABLE["fate"][:3],
    "movie": (),
}
ROLES: dict[str, Synonyms] = {
    "frames": {"cell": (_CELL, _TRACK, _DETECTION), "parent": (_PARENT, _PARENT_TRACK), **_SHARED},
    "tracks": {"cell": (_TRACK, _DETECTION, _CELL), "parent": (_PARENT_TRACK, _PARENT), **_SHARED},
    "detections": {"cell": (_DETECTION, _CELL), "parent": (_PARENT,), **_SHARED},
    "napari": {"cell": (_TRACK, _DETECTION), **_SHARED},
}
_ROW_NUMBERS = re.compile(r"column_1|Unnamed: \d+")

Codes = Int[np.ndarray, " rows"]


def recognise(names: Sequence[str], chosen: Chosen) -> str | None:
    """The kind of table that these column names suggest."""

    def has(group: str, role: str = "") -> bool:
        return bool(chosen.get(role)) or any(is_named(name, group) for name in names)

    if not (has(_SHARED["frame"][0], "frame") or has("time t", "time")):
        return None
    if not has(f"{_PARENT} {_PARENT_TRACK}", "parent"):
        return "napari" if has(f"{_TRACK} {_DETECTION}") and has("x") else None
    if cell := chosen.get("cell"):
        names = [cell, *(name for name in names if is_named(name, _PARENT_TRACK))]
    if has(_PARENT_TRACK):
        return "tracks"
    if has(_CELL):
        return "frames"
    return "detections" if has(_DETECTION) else "tracks" if has(_TRACK) else "frames"


def read(
    frame: pd.DataFrame,
    kind: str,
    options: Options,
    graph: Source | None = None,
    *,
    guessed: bool = False,
) -> Sheet:
    roles, notes = _roles(frame, kind, options.columns or {}), []
    ids = frame[roles["cell"]]
    untracked = ids.isin([-1, "-1", "NaN", "nan"]) | (ids.isna() & (kind in ("tracks", "napari")))
    if untracked.any():
        notes.append(f"left out {counted(untracked.sum(), 'untracked row')} (id -1 or none)")
        frame = frame[~untracked]
    if frame.empty:
        raise InputError("there are no tracked rows")
    cell, labels = encode(frame[roles["cell"]])
    if cell.min() < 0:
        raise InputError(f"row {frame.index[int(cell.argmin())]}: the cell has no id")
    stamps = numbers(frame[roles.get("frame", roles.get("time"))])
    movie, movies = _movies(frame, roles, cell, None if kind == "detections" else stamps)
    if graph is None:
        parent, mark = refer(frame[roles["parent"]], labels)
    else:
        parent, mark = np.full(len(cell), -1), np.ones(len(cell), bool)
    own, parent = within(movie, cell, parent)
    piece, keys = pd.factorize(own)
    ticks, clock = _clock(frame, roles, piece)
    order = np.lexsort((ticks, piece))
    starts = np.flatnonzero(np.diff(piece[order], prepend=-1))
    heads, tails = order[starts], order[np.append(starts[1:], len(order)) - 1]
    twice = (np.diff(piece[order]) == 0) & ((np.diff(ticks[order]) == 0) | (kind == "detections"))
    if twice.any():
        first, again = order[twice.argmax() :][:2]
        advice = "; --format tracks or frames lets ids recur" if kind == "detections" else ""
        raise InputError(
            f"row {frame.index[again]}, cell {labels[cell[again]]}: repeats row "
            f"{frame.index[first]}; name a column of movies with --columns movie=NAME{advice}"
        )
    if guessed and kind != "detections" and len(keys) == len(frame):
        raise InputError(
            "each id has one row, with one time. If a row is a cell, name its times with "
            "--columns duration=NAME; if it is a cell in one frame, pass --format detections"
        )
    mother = pd.Index(keys).get_indexer(pd.Index(parent))
    links = np.column_stack([mother, piece])[(mother >= 0) & (mother != piece)]
    if graph is not None:
        if len(keys) > len(labels):
            raise InputError("track ids repeat between movies, so one graph cannot link them")
        links = _graph(graph, labels[cell[heads]])
    used = [name for role, name in roles.items() if role != "movie"]
    used += [name for name in frame if _ROW_NUMBERS.fullmatch(str(name))]
    measures = frame.drop(columns=used).iloc[order]
    if "movie" in roles:
        measures = measures.drop(columns=roles["movie"]).assign(
            movie=measures[roles["movie"]].array
        )
    pieces = Pieces(
        labels[cell[heads]],
        ticks[heads],
        ticks[tails],
        links,
        clock,
        {"frames": "cell", "detections": "detection"}.get(kind, "track"),
        rows=np.asarray(frame.index)[heads],
        whole=kind == "frames",
        fate=_fates(frame[roles["fate"]])[tails] if "fate" in roles else None,
        absent=np.setdiff1d(piece[(mother < 0) & ~mark], links[:, 1]),
        measures=measures,
        measured=piece[order],
        carried=tuple(map(str, movies)),
    )
    sheet = build(pieces, options)
    if guessed and kind == "tracks" and (joined := len(keys) - len(sheet.frame)):
        notes.append(
            f"{counted(joined, 'track')} with no sister taken as the same cell going on; "
            "pass --format frames if every link is a division"
        )
    sheet.notes += notes
    return sheet


def _roles(frame: pd.DataFrame, kind: str, chosen: Chosen) -> dict[str, Hashable]:
    synonyms = ROLES[kind]
    for role in chosen.keys() - synonyms.keys():
        raise InputError(f"a {kind} table has no role {role!r}; it has {', '.join(synonyms)}")
    roles = find_roles(frame.columns, synonyms, chosen)
    missing = [role for role in ("cell", "parent") if role in synonyms and role not in roles]
    missing += [] if roles.keys() & {"frame", "time"} else ["frame"]
    if missing:
        raise InputError(
            f"no column for {', '.join(missing)} among {listed(frame.columns)}; name yours with "
            f"--columns {','.join(f'{role}=NAME' for role in missing)}"
        )
    return roles


def _clock(frame: pd.DataFrame, roles: dict[str, Hashable], piece: Codes) -> tuple[Times, Clock]:
    frames, times = (numbers(frame[roles[r]]) if r in roles else None for r in ("frame", "time"))
    unit = split_unit(roles["time"])[1] if "time" in roles else None
    # napari and the trackers built on it call the frame t.
    counts = times is not None and is_named(roles["time"], "t") and not (times % 1).any()
    if frames is None and unit is None and counts:
        frames, times = times, None
    return find_clock(frames, times, unit, piece)


def _movies(
    frame: pd.DataFrame, roles: dict[str, Hashable], cell: Codes, ticks: Times | None
) -> tuple[Codes, list[Hashable]]:
    """Each row's movie, and the columns that say so. Vaguer names count only if ids clash."""
    names = movie_columns(frame.columns)
    sure = (
        [roles["movie"]]
        if "movie" in roles
        else [n for n in names if is_named(n, SURE_MOVIE_NAMES)]
    )
    movie: Codes = np.zeros(len(frame), np.int64)
    if sure:
        movie = frame.groupby(sure, dropna=False, sort=False).ngroup().to_numpy()
    keys = pd.DataFrame({"movie": movie, "cell": cell, "time": 0 if ticks is None else ticks})
    if keys.duplicated().any():
        vague = {name: pd.factorize(frame[name])[0] for name in names if name not in sure}
        for more, codes in movie_choices(vague):
            if not keys.assign(more=codes).duplicated().any():
                return pd.factorize(movie * (codes.max() + 1) + codes)[0], [*sure, *more]
    return movie, sure


def _fates(column: pd.Series) -> Codes:
    fate, bad = as_fates(column)
    if bad.any():
        cause = misread("fate", column.iloc[bad.argmax()], "divided, censored or died")
        raise InputError(
            f"row {column.index[int(bad.argmax())]}: {cause} (--columns fate= ignores it)"
        )
    return fate


def _graph(source: Source, ids: np.ndarray) -> Int[np.ndarray, "links 2"]:
    """napari's graph maps each track to its parent, or to a list of its parents."""
    with naming(source.name):
        with parsing("JSON"):
            graph = json.loads(source.text)
        if not isinstance(graph, dict):
            raise InputError("a napari graph maps each track id to its parents' ids")
        pairs = [
            (str(parent), track)
            for track, parents in graph.items()
            for parent in (parents if isinstance(parents, list) else [parents])
            if str(parent) != track
        ]
        ends = pd.DataFrame(pairs, [track for _, track in pairs], [0, 1], dtype=object)
        return link_ends(ends, ids, "track", "entry")
