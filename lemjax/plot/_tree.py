"""Lineage trees against time."""

from collections.abc import Iterable
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from lemjax.errors import InputError
from lemjax.fitting.result import Result
from lemjax.forest import DIED, Forest
from lemjax.models.discrete import Discrete
from lemjax.plot import _layout, _style
from lemjax.plot._style import GREY, INK, PALE

_ENOUGH_LINEAGES = 120
_ENOUGH_CELLS = 10_000
_MOST_CATEGORIES = 12
_DOTS = (0, (1, 1))


class Paint(NamedTuple):
    """A colour for each row of the table, and the legend or colour bar that explains it."""

    rgb: np.ndarray
    entries: tuple[tuple[Artist, str], ...] = ()
    scale: ScalarMappable | None = None
    name: str = ""


def tree(
    source: Result | Forest,
    *,
    color: str | ArrayLike | None = None,
    component: int | None = None,
    trees: Iterable[int] | int | None = None,
    max_lineages: int = 512,
    ax: Axes | None = None,
) -> Axes:
    """Draw lineage trees against time, one horizontal line for each cell.

    Args:
        source: a result, whose posterior colours the cells, or a bare forest.
        color: a column of the table, or one value for each of its rows, to colour by instead.
        component: the component of a continuous state to colour by; by default their joint effect
            on the log division time, C x.
        trees: the trees to draw, numbered from 0 in the order of their roots' rows. By default,
            the first few that fill the figure.
        max_lineages: the most tips to draw. Beyond it, evenly spaced tips and their ancestors.
    """
    if not isinstance(source, Result | Forest):
        raise InputError(f"expected a Result or a Forest; got {type(source).__name__}")
    if not isinstance(max_lineages, Integral) or max_lineages < 1:
        raise InputError(f"max_lineages must be a positive whole number; got {max_lineages!r}")
    forest = source if isinstance(source, Forest) else _style.cells_of(source)
    paint = _paint(source, forest, color, component)
    cells, parent, note = _select(forest, trees, max_lineages)
    start, stop, guessed = (values[cells] for values in _layout.spans(forest))
    height, rgb = _layout.heights(parent), paint.rgb[forest.row[cells]]

    ax = _style.axes(ax, (8.0, 5.0))
    points = 72 * ax.bbox.height / ax.figure.dpi
    width = float(np.clip(0.65 * points / (height.max() + 1), 0.45, 3.0))
    born = parent >= 0
    forks = _segments(stop[parent], height[parent], start, height)[born]
    forks = forks[(forks[:, 0] != forks[:, 1]).any(1)]
    ax.add_collection(LineCollection(list(forks), colors="#b4b4b4", linewidths=min(width, 0.6)))
    # A cell with many descendants has room around her, and would be lost as a hairline.
    widths = np.minimum(width * _layout.below(parent, _layout.is_tip(parent)) ** 0.4, max(width, 2))
    lines = _segments(start, height, stop, height)
    for chosen, style, name in ((~guessed, "solid", "cells"), (guessed, _DOTS, "unknown lengths")):
        if chosen.any():
            options = {"colors": rgb[chosen], "linewidths": widths[chosen], "linestyles": [style]}
            ax.add_collection(LineCollection(list(lines[chosen]), gid=name, **options))
    entries = list(paint.entries)
    if guessed.any():
        entries.append((Line2D([], [], color=GREY, linestyle=_DOTS, lw=2), "length not known"))
    if (died := forest.fate[cells] == DIED).any():
        size = float(np.clip(3 * width, 3, 6))
        entries.append((ax.plot(stop[died], height[died], "x", color=INK, ms=size)[0], "died"))
    ax.margins(x=0.01)
    ax.autoscale_view()
    margin = 0.5 + 0.01 * height.max()
    ax.set(ylim=(height.max() + margin, -margin), yticks=[])
    ax.spines["left"].set_visible(False)
    _style.label(ax, _style.with_unit(_layout.time_name(forest), forest.time_unit), note)
    if entries:
        _style.legend(ax, entries, columns=max(2, int(ax.bbox.width / ax.figure.dpi / 1.3)))
    if paint.scale is not None:
        bar = ax.figure.colorbar(paint.scale, ax=ax, fraction=0.04, pad=0.02, extend="both")
        bar.set_label(paint.name, parse_math=False)
    return ax


def _segments(*ends: np.ndarray) -> np.ndarray:
    return np.stack(ends, axis=1).reshape(-1, 2, 2)


def _select(
    forest: Forest, trees: Iterable[int] | int | None, most: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """The cells to draw, their mothers among them, and a note on what is left out."""
    tips = _layout.is_tip(forest.parent)
    if trees is None:
        lineages, sizes = np.bincount(forest.tree, tips), np.bincount(forest.tree)
        full = np.maximum(lineages.cumsum() / _ENOUGH_LINEAGES, sizes.cumsum() / _ENOUGH_CELLS)
        chosen = np.arange(forest.trees if full[-1] < 2 else np.searchsorted(full, 1) + 1)
    else:
        chosen = np.array(list(trees) if isinstance(trees, Iterable) else [trees])
        if chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= forest.trees:
            raise InputError(f"trees must hold numbers from 0 to {forest.trees - 1}; got {trees!r}")
    keep = np.isin(forest.tree, chosen)
    parent = _layout.restricted(forest.parent, keep)
    thin = _layout.thinned(parent, most)
    cells, parent = np.flatnonzero(keep)[thin], _layout.restricted(parent, thin)
    notes, drawn = [], int((parent < 0).sum())
    if drawn < forest.trees:
        notes.append(f"{drawn:,} of {forest.trees:,} trees")
    if not thin.all():
        notes.append(f"{most:,} of {tips[keep].sum():,} lineages")
    return cells, parent, f"{' and '.join(notes)} drawn" if notes else ""


def _paint(
    source: Result | Forest, forest: Forest, color: str | ArrayLike | None, component: int | None
) -> Paint:
    model = source.model if isinstance(source, Result) and color is None else None
    if component is not None and (model is None or isinstance(model, Discrete)):
        raise InputError("component needs the result of a continuous model, and no color")
    if color is not None:
        return _by_values(_values(forest, color))
    if isinstance(source, Result) and isinstance(model, Discrete) and model.states > 1:
        return _by_probability(source.posterior)
    if isinstance(source, Result) and (getattr(model, "dims", 0) or component is not None):
        return _by_number(*_style.log_time_effect(source, component))
    return Paint(np.tile(to_rgb(_style.BLUE), (len(forest), 1)))


def _values(forest: Forest, color: str | ArrayLike) -> pd.Series:
    if isinstance(color, str):
        table = forest.to_frame()
        if color not in table:
            raise InputError(f"no column {color!r}; the table has {', '.join(map(str, table))}")
        return table[color]
    if np.shape(color) != (len(forest),):
        raise InputError(
            f"color needs one value for each of {len(forest)} cells; got shape {np.shape(color)}"
        )
    return color if isinstance(color, pd.Series) else pd.Series(np.asarray(color))


def _swatch(color: ArrayLike | str, text: str) -> tuple[Artist, str]:
    return Line2D([], [], color=color, lw=3), text  # type: ignore[arg-type]


def _by_probability(posterior: np.ndarray) -> Paint:
    states = posterior.shape[1]
    palette = _style.colors(states)
    sure = ((states * posterior.max(1, keepdims=True) - 1) / (states - 1)).clip(0, 1)
    rgb = sure * palette[posterior.argmax(1)] + (1 - sure) * np.array(to_rgb(PALE))
    entries = [_swatch(color, f"state {state}") for state, color in enumerate(palette)]
    return Paint(rgb.clip(0, 1), (*entries, _swatch(PALE, "uncertain")))


def _by_values(values: pd.Series) -> Paint:
    name = "" if values.name is None else str(values.name)
    levels = values.dropna().unique()
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        if not np.isin(levels, np.arange(-1, _MOST_CATEGORIES)).all():
            return _by_number(numbers, name)
        # Small whole numbers are states: they take a fit's colours, and -1 is unknown.
        codes = np.nan_to_num(numbers, nan=-1).astype(int)
        texts = {code: f"{name or 'state'} {code}" for code in np.unique(codes[codes >= 0])}
    elif len(levels) > _MOST_CATEGORIES:
        raise InputError(
            f"{name or 'color'} has {len(levels)} different values that are not numbers, and "
            f"colours can tell at most {_MOST_CATEGORIES} apart"
        )
    else:
        codes, words = pd.factorize(values.map(str, na_action="ignore"), sort=True)
        texts = dict(enumerate(words))
    palette = np.vstack([_style.colors(codes.max() + 1), to_rgb(PALE)])
    texts |= {-1: "no value"} if (codes < 0).any() else {}
    return Paint(palette[codes], tuple(_swatch(palette[i], text) for i, text in texts.items()))


def _by_number(values: np.ndarray, name: str) -> Paint:
    known = np.isfinite(values)
    limits = np.quantile(values[known], [0.01, 0.99]) if known.any() else (0, 1)
    scale = ScalarMappable(Normalize(*limits), colormaps["viridis"])
    rgb = np.where(known[:, None], scale.to_rgba(values)[:, :3], to_rgb(PALE))
    return Paint(rgb, () if known.all() else (_swatch(PALE, "no value"),), scale, name)
