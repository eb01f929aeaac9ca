"""Rebuild the E. coli cell table from the Wakamoto laboratory's public files.

The data is that of Yamauchi, Nozoe, Okura, Kussell and Wakamoto 2022 (eLife 11:e72299), under
``cumulant/rpoS/data`` in the GitHub repository Wakamoto-lab/LineageAnalysis. Run:

    python scripts/convert_wakamoto.py LineageAnalysis/cumulant/rpoS/data/glu37 --out glu37.csv

A file is one movie, with no header and one row per cell per frame. Only the ancestors of the last
frame's cells are kept. A movie whose links do not each go back one frame is named and left out.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from lemjax.errors import InputError
from lemjax.forest import Forest
from lemjax.forest.table import Options
from lemjax.io import atomic, write_table
from lemjax.io.builder import Pieces, build, links_to
from lemjax.io.clock import Clock
from lemjax.io.formats.fields import number_rows
from lemjax.io.source import Source, naming

COLUMNS = ["area", "intensity", "x", "y", "frame", "final", "previous", "background"]


def read_movie(path: Path, name: str, minutes: float) -> pd.DataFrame:
    """One movie's cells, each named after the row where it is first seen."""
    lines = number_rows(Source(path))
    for number, line in lines.items():
        if len(line) != len(COLUMNS):
            raise InputError(f"row {number}: expected {len(COLUMNS)} numbers")
    table = pd.DataFrame(list(lines.values()), columns=COLUMNS)
    frame, previous = table["frame"].to_numpy() - 1, table["previous"].to_numpy(int) - 1

    kept = np.zeros(len(table), bool)
    rows = np.flatnonzero(table["final"] == 1)
    while len(rows):
        kept[rows] = True
        rows = rows[previous[rows] >= 0]
        earlier = previous[rows]
        broken = (earlier >= len(table)) | (frame.take(earlier, mode="clip") != frame[rows] - 1)
        if broken.any():
            raise InputError(f"row {rows[broken][0] + 1}: its link does not go back one frame")
        rows = np.unique(earlier)

    rows = np.flatnonzero(kept)
    parent = np.where(previous[rows] < 0, -1, np.searchsorted(rows, previous[rows]))
    signal = table["intensity"] - table["background"]
    pieces = Pieces(
        np.array([f"{name}_{row + 1}" for row in rows], object),
        frame[rows],
        frame[rows],
        links_to(parent),
        Clock(minutes, "min"),
        "detection",
        rows=rows + 1,
        measures=pd.DataFrame({"movie": name, "area": table["area"], "rfp": signal}).iloc[rows],
    )
    return build(pieces, Options()).frame


def convert(folder: Path, minutes: float) -> Forest:
    movies = []
    for path in sorted(folder.glob("**/RFP/Results*.csv")):
        name = f"{path.resolve().parents[1].name}_{path.stem.removeprefix('Results')}"
        try:
            with naming(str(path)):
                movies.append(read_movie(path, name, minutes))
        except InputError as error:
            print(f"left out {error}", file=sys.stderr)
    if not movies:
        raise InputError(f"{folder} holds no usable RFP/Results*.csv")
    return Forest.from_frame(pd.concat(movies, ignore_index=True))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder of one condition, such as glu37")
    parser.add_argument("--out", type=Path, required=True, help="the cell table to write")
    parser.add_argument("--frame-interval", type=float, default=3.0, help="minutes (default 3)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing table")
    given = parser.parse_args(arguments)
    try:
        Options(frame_interval=given.frame_interval)
        atomic.check_free(given.out, overwrite=given.overwrite)
        forest = convert(given.folder, given.frame_interval)
        write_table(forest.to_frame(), given.out, overwrite=given.overwrite)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(f"wrote {given.out}: {forest}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
