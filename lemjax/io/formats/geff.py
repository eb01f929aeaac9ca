"""The Graph Exchange File Format: detections and links in a zarr folder."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lemjax.errors import InputError
from lemjax.forest.table import Options
from lemjax.forest.units import FRAMES, standard_unit
from lemjax.io.builder import Pieces, Sheet, build
from lemjax.io.clock import find_clock
from lemjax.io.formats.fields import link_ends, numbers, unique_ids
from lemjax.io.source import Source, check_size, parsing, require


def is_geff(folder: Path) -> bool:
    files = (folder / ".zattrs", folder / "zarr.json")
    return any(file.is_file() and b'"geff"' in Source(file).data for file in files)


def read(source: Source, options: Options) -> Sheet:
    geff = require("geff", "geff")
    with parsing("GEFF"), warnings.catch_warnings(action="ignore"):
        reader = geff.GeffReader(source.path)
        described = reader.metadata.node_props_metadata
        reader.read_node_props([name for name in described if not described[name].varlength])
        arrays = [array for prop in reader.node_props.values() for array in prop.values()]
        check_size(sum(array.nbytes for array in (reader.nodes, reader.edges, *arrays)))
        graph = reader.build()
        nodes = pd.DataFrame(
            {
                name: pd.Series(prop["values"]).mask(_missing(prop))
                for name, prop in graph["node_props"].items()
                if prop["values"].ndim == 1
            }
        )
    ids = unique_ids(pd.Series(graph["node_ids"]), "node", "entry")
    axis = next((axis for axis in reader.metadata.axes or () if axis.type == "time"), None)
    name = axis.name if axis else next((n for n in ("t", "frame", "time") if n in nodes), None)
    if name not in nodes:
        raise InputError("the graph has no time axis, and no node property t, frame or time")
    times = numbers(nodes.pop(str(name)).set_axis(ids), "node")
    unit = standard_unit(axis.unit) if axis else None
    if axis and axis.scale and axis.scaled_unit:
        counts = times if unit in (None, FRAMES) and (times % 1 == 0).all() else None
        frames, clock = find_clock(
            counts, times * axis.scale + (axis.offset or 0), axis.scaled_unit
        )
    else:
        frames, clock = find_clock(None, times, unit or (None if (times % 1).any() else FRAMES))
    links = link_ends(pd.DataFrame(graph["edge_ids"]), ids, "node", "edge")
    carried = tuple((reader.metadata.track_node_props or {}).values())
    pieces = Pieces(
        ids, frames, frames, links, clock, "node", unordered=True, measures=nodes, carried=carried
    )
    return build(pieces, options)


def _missing(prop: dict[str, Any]) -> np.ndarray:
    return np.zeros(len(prop["values"]), bool) if prop["missing"] is None else prop["missing"]
