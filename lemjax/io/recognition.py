"""Tell a file's format by its content."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from lemjax.forest.columns import CELL_TABLE, SURE_MOVIE_NAMES, Chosen, is_named, simplify
from lemjax.io.formats import moma, per_frame, spots
from lemjax.io.formats.fields import NUMBER, split_fields
from lemjax.io.source import Source
from lemjax.io.tables import Header, find_header, read_table

TABLES = ("cells", "frames", "tracks", "detections")
FORMATS = (
    *TABLES,
    "trackmate",
    "spots",
    "ctc",
    "geff",
    "btrack",
    "napari",
    "moma",
    "newick",
    "lem",
)
COMPANIONS = {"spots": "edges", "napari": "graph"}
"""The formats whose links are in a second file, and what we call that file."""

_SYNONYMS = (CELL_TABLE, spots.SPOTS, *per_frame.ROLES.values())
_KNOWN = " ".join(
    [
        spots.SPOT_NAMES,
        spots.EDGE_NAMES,
        *(group for roles in _SYNONYMS for groups in roles.values() for group in groups),
    ]
)
_LABELS = " ".join(g for roles in _SYNONYMS for r in ("cell", "parent") for g in roles.get(r, ()))


@dataclass
class Input:
    source: Source
    format: str | None
    """None if it was not recognised."""
    header: Header | None = None
    companion: Input | None = None
    guessed: bool = True

    def table(self, chosen: Chosen, by: str | None = None) -> pd.DataFrame:
        """The file as a table, with ids as they were written."""
        if self.source.frame is not None:
            return self.source.frame
        named = [by, *(chosen.get(role) for role in ("cell", "parent", "movie"))]
        labels = " ".join([_LABELS, SURE_MOVIE_NAMES, *(simplify(name) for name in named if name)])
        return read_table(self.source, self.found_header(chosen), lambda n: is_named(n, labels))

    def found_header(self, chosen: Chosen) -> Header:
        if self.header is None and self.source.frame is not None:
            self.header = Header(list(self.source.frame.columns), ",", 0, 0)
        if self.header is None:
            known = " ".join([_KNOWN, *(simplify(name) for name in chosen.values() if name)])
            self.header = find_header(self.source.head, lambda name: is_named(name, known))
        return self.header


def recognise(source: Source, chosen: Chosen) -> Input:
    found = Input(source, None if source.frame is not None else _by_start(source))
    if found.format in (None, "newick"):  # A table's title may start with a bracket too.
        found.format = _by_names(found.found_header(chosen).names, chosen) or found.format
    return found


def _by_start(source: Source) -> str | None:
    if source.path.is_dir():
        return "geff"
    if source.data.startswith(b"\x89HDF"):
        return "btrack"
    lines = (line.strip() for line in source.head.split("\n", 1000)[:1000])
    start = list(islice((line for line in lines if line and line[0] != "#"), 40))
    if not start:
        return None
    if re.match(r"<(\?xml|!DOCTYPE|!--|TrackMate|Tracks)", start[0]):
        return "trackmate"
    if re.match(r'\{\s*(\}|"-?\d)', "".join(start[:2])):
        return "graph"
    if re.match(r"(\[[^\]]*\]\s*)*(\(|[^\s,;:]*:[0-9.eE+-]+;)", "".join(start)[:10_000]):
        return "newick"
    if any(map(moma.CELL_LINE.match, start)):
        return "moma"
    fields = split_fields(start[0][:200])
    if all(re.fullmatch(NUMBER, field) for field in fields):
        if len(fields) == 4:
            return "ctc"
        flags = [split_fields(line[:200])[1:2] for line in start[len(fields) == 2 :]]
        if len(fields) in (2, 3) and flags and all(flag in (["0"], ["1"]) for flag in flags[:3]):
            return "lem"
    return None


def _by_names(names: list[str], chosen: Chosen) -> str | None:
    def has(role: str, groups: int | None = None) -> bool:
        if role in chosen:
            return bool(chosen[role])
        return any(is_named(name, " ".join(CELL_TABLE[role][:groups])) for name in names)

    if any(is_named(name, spots.EDGE_NAMES) for name in names):
        return "edges"
    if not has("parent") and any(is_named(name, spots.SPOT_NAMES) for name in names):
        return "spots"
    timed = has("duration", 2) or (has("birth") and has("end"))
    framed = not timed or chosen.get("frame") or chosen.get("time")
    if framed and (kind := per_frame.recognise(names, chosen)):
        return kind
    return "cells" if has("parent") and has("cell") else None
