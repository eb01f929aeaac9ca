"""From the paths that the user gave to the files to read, each with its format and companion."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from lemjax.errors import InputError, require_choice
from lemjax.forest.cells import counted
from lemjax.forest.columns import Chosen, listed
from lemjax.io.atomic import PathLike
from lemjax.io.containers import unpack
from lemjax.io.formats.geff import is_geff
from lemjax.io.recognition import COMPANIONS, FORMATS, Input, recognise
from lemjax.io.source import Source, naming

Paths = PathLike | Iterable[PathLike]

_NO_LINEAGES = {
    *[
        ".tif",
        ".tiff",
        ".png",
        ".jpg",
        ".jpeg",
        ".gif",
        ".svg",
        ".nd2",
        ".czi",
        ".lif",
        ".avi",
        ".mp4",
        ".npy",
        ".npz",
        ".mat",
    ],
    *[".pdf", ".doc", ".docx", ".pptx", ".html", ".md", ".py", ".ipynb", ".zip"],
}
_PART = re.compile(r"spots?|vertices|edges?|links?|tracks?|graph|statistics|[\W_]|in(?= tracks)")
_ASK = {
    "spots": "a spots table does not say which spot follows which; export the edges table too "
    "(Mastodon: the link table) and pass both",
    "edges": "an edges table has no frames; export the spots table too and pass both",
    "napari": "these tracks have no parents; pass napari's graph (a JSON file) with them, or "
    "name the column with --columns parent=NAME",
    "graph": "a napari graph has no frames; pass the table of tracks with it",
}


def gather(
    paths: Iterable[Paths], format: str | None, chosen: Chosen
) -> tuple[list[Input], list[str]]:
    """The inputs in the order given, and notes on what was left out."""
    if format is not None:
        require_choice("format", format, FORMATS)
    inputs, skipped, notes = [], [], []
    for path in _flatten(paths):
        if not os.path.exists(path):
            raise InputError(f"{path}: no such file or folder")
        with naming(str(path)):
            folder = (
                path.is_dir() and not is_geff(path) and (format, path.suffix) != ("geff", ".geff")
            )
            found = list(_folder(path, chosen)) if folder else _file(path, chosen)
            kept = _select(found, format) if folder or len(found) > 1 else found
            if not kept:
                raise InputError("holds no lineage data in a format that lemjax recognises")
        if folder and len(kinds := {item.format for item in kept} - {"edges", "graph"}) > 1:
            notes.append(
                f"{path} mixes formats ({', '.join(sorted(map(str, kinds)))}); "
                "if they hold the same cells, choose one with --format"
            )
        inputs += kept
        names = {item.source.name for item in kept}
        skipped += [item.source.name for item in found if item.source.name not in names]
    if skipped:
        names = set(map(os.path.basename, skipped))
        notes.append(f"left out {counted(len(skipped), 'other file')}: {listed(sorted(names), 5)}")
    _refuse_repeats(inputs)
    for item in inputs:
        if format is not None and item.format != COMPANIONS.get(format, ""):
            item.format, item.guessed = format, False
    return _pair(inputs), notes


def _flatten(paths: Iterable[Paths]) -> list[Path]:
    flat: list[Path] = []
    for entry in paths:
        many = isinstance(entry, Iterable) and not isinstance(entry, str | bytes)
        tabular = hasattr(entry, "columns") or hasattr(entry, "read")
        for path in entry if many and not tabular else [entry]:  # type: ignore[union-attr]
            if not isinstance(path, str | os.PathLike) or not os.fspath(path):
                raise InputError(
                    f"expected a path, got {type(path).__name__} {str(path)[:20]!r}; "
                    "for a DataFrame use Forest.from_frame"
                )
            flat.append(Path(os.path.expanduser(path)))
    if not flat:
        raise InputError("no file was given")
    return flat


def _file(path: Path, chosen: Chosen) -> list[Input]:
    with naming(str(path)):
        return [recognise(source, chosen) for source in unpack(Source(path))]


def _folder(folder: Path, chosen: Chosen) -> Iterator[Input]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}")

    for place, folders, files in os.walk(folder, onerror=refuse):
        stores = [name for name in folders if is_geff(Path(place, name))]
        # Zarr stores of images hold a file for every chunk, and none of them is a table.
        in_zarr = ".zarray" in files or ".zgroup" in files or "zarr.json" in files
        folders[:] = sorted(name for name in folders if name not in stores and name[0] != ".")
        folders[:] = [] if ".zarray" in files else folders
        for name in sorted(stores if in_zarr else stores + files):
            path = Path(place, name)
            if name.startswith((".", "~$")):
                continue
            if path.suffix.lower() in _NO_LINEAGES or not (path.is_file() or name in stores):
                yield Input(Source(path), None)
                continue
            for item in _file(path, chosen):
                yield item if item.format else Input(Source(path, item.source.name), None)


def _select(found: list[Input], format: str | None) -> list[Input]:
    """What to read of a folder or workbook: all that is recognised, or that is in ``format``."""
    known = [item for item in found if item.format]
    wanted = [item for item in known if item.format in (format, COMPANIONS.get(format or ""))]
    return wanted or known


def _refuse_repeats(inputs: list[Input]) -> None:
    seen = set()
    for item in inputs:
        source = item.source
        key = source.path.resolve(), source.name.removeprefix(str(source.path))
        if key in seen:
            raise InputError(f"{source.name}: given twice, which would count its cells twice")
        seen.add(key)


def _pair(inputs: list[Input]) -> list[Input]:
    """Join each table to the file of its links: the only one, or the one with a like name."""
    for format, other in COMPANIONS.items():
        mains = [item for item in inputs if item.format == format]
        spare = [item for item in inputs if item.format == other]
        alone = len(mains) == len(spare) == 1
        for item in mains:
            like = spare if alone else [s for s in spare if _stem(s) == _stem(item)]
            if len(like) != 1:
                named = ", named alike, as in a_spots.csv and a_edges.csv" if spare else ""
                raise InputError(f"{item.source.name}: {_ASK[format]}{named}")
            item.companion = like[0]
            spare = [s for s in spare if s is not like[0]]
        if spare:
            raise InputError(f"{spare[0].source.name}: {_ASK[other]}")
    return [item for item in inputs if item.format not in COMPANIONS.values()]


def _stem(item: Input) -> tuple[Path, str]:
    name = os.path.basename(item.source.name).lower().removesuffix(".gz")
    return item.source.path.parent, _PART.sub("", re.sub(r"\.\w+$", "", name))
