"""One forest made ready for one space: checked, measured, and packed to given sizes."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lemjax.engine.schedule import EMPTY, UNLISTED, Families, Shape
from lemjax.errors import InputError
from lemjax.fitting.space import Scales, Space
from lemjax.forest import DIED, Forest
from lemjax.models.observations import NOTHING, REMOVED, Data, Rows, classify, positive_time


class Sizes(NamedTuple):
    """Every static size of the kernel's data."""

    shape: Shape
    rows: tuple[int, ...]


class _Block(NamedTuple):
    members: np.ndarray
    """The block's cells. Unlisted daughters are numbered after the listed ones."""
    row: np.ndarray
    """Each member's row."""
    first: np.ndarray
    """One member for each row."""


def _central_range(values: Float[np.ndarray, " values"]) -> float:
    """The width of the middle of sorted values, which outliers do not stretch."""
    tenth = len(values) // 10
    return float(values[-1 - tenth] - values[tenth]) or float(values[-1] - values[0])


def resolution(values: Float[np.ndarray, " values"]) -> float:
    """The spacing of the grid that sorted values lie on, or 0 if they lie on none."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-4 * _central_range(values)]
    if not len(gaps):
        return 0.0
    spacings = gaps.min() / np.arange(1, 5)
    multiples = gaps[:64] / spacings[:, None]
    fits = (np.abs(multiples - np.round(multiples)) < 0.01).all(1)
    # One gap alone is always a grid, unless ties show that it is a real one.
    evidence = len(gaps) > 3 or len(gaps) + 1 < len(values)
    return float(spacings[fits.argmax()]) if fits.any() and evidence else 0.0


class Problem:
    def __init__(self, forest: Forest, space: Space, rate: float | None) -> None:
        self.forest, self.space = forest, space
        self.sorted_durations = times = np.sort(forest.duration[forest.complete])
        if not len(times):
            raise InputError(
                "no cell has a complete cycle (a known birth and a division), so there is no "
                "division time to fit; for a table of completed cycles, set leaves to divided"
            )
        self.depth = int(forest.generation[-1])
        self.deaths = int(np.count_nonzero(forest.fate == DIED))
        self.daughters = np.bincount(forest.parent[forest.trees :], minlength=len(forest))
        self.has_sisters = bool(self.daughters.max() > 1)
        self._values = np.array([forest._measurement(name) for name in space.features])
        floor = max(min(resolution(times), times[0]) / 2, 0.01 * times[len(times) // 2])
        logs = np.log(times)
        spread = max(logs.std(), 2 * floor * np.exp(-logs.mean()))
        figures = (logs.mean(), spread, floor, np.nan if rate is None else rate)
        features = _feature_scales(space.features, self._values)
        self.scales = Scales(*np.array(figures)[:, None], *features[..., None])

    @property
    def root_log_duration(self) -> float:
        """The mean log duration in the first generation that has any."""
        forest = self.forest
        earliest = forest.generation == forest.generation[forest.complete][0]
        return float(np.log(forest.duration[forest.complete & earliest]).mean())

    @cached_property
    def families(self) -> Families:
        return self.forest._families(paired=self.space.correction == "growth")

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kind, time and known state of each cell, and then of each unlisted daughter."""
        forest, space = self.forest, self.space
        missing = np.maximum(2 - self.daughters[forest.fate == 0], 0).sum()
        unlisted = np.ones(missing if space.correction == "growth" else 0, np.int32)
        kind = np.concatenate([classify(forest, space.correction, space.death), REMOVED * unlisted])
        duration = np.concatenate([forest.duration, np.nan * unlisted])
        duration[(kind == NOTHING) | (kind == REMOVED)] = np.nan
        time = positive_time(duration, np.exp(self.scales.centre[0]))
        return kind, time, np.concatenate([forest.known_state, -unlisted])

    @cached_property
    def _blocks(self) -> list[_Block]:
        kind, time, known = self._cells
        blocks: list[_Block] = []
        for held in self.space.blocks():
            members = np.flatnonzero(np.logical_or.reduce([kind == each for each in held]))
            first = row = np.arange(len(members))
            if self.space.merges_rows():
                key = time[members]
                if len(held) > 1 or self.space.known:
                    key = key + 1j * (kind[members] + 8 * known[members])
                _, first, row = np.unique(key, return_index=True, return_inverse=True)
            # The first block keeps row 0 for empty slots.
            blocks.append(_Block(members, row + (not blocks), members[first]))
        return blocks

    def sizes(self, width: int) -> Sizes:
        rows = tuple(max(len(b.first) + (not i), 1) for i, b in enumerate(self._blocks))
        return Sizes(self.families.shape(width), rows)

    def arrays(self, sizes: Sizes, dtype: type) -> tuple[Data, Scales]:
        """The kernel's data, with one lane."""
        schedule = self.families.plan(sizes.shape)
        kind, time, known = self._cells
        cell, listed = schedule.cell[:, 0].copy(), len(self.forest)
        cell[cell == UNLISTED] = np.arange(listed, len(kind))
        slot = np.empty(len(kind), np.int32)
        slot[cell[cell != EMPTY]] = np.flatnonzero(cell != EMPTY)
        values = np.full((len(self._values), len(kind)), np.nan)
        values[:, :listed] = self._values.reshape(-1, listed)
        row_of_slot, blocks, start = np.zeros(len(cell), np.int32), [], 0
        for held, block, size in zip(self.space.blocks(), self._blocks, sizes.rows, strict=True):
            row_of_slot[slot[block.members]] = start + block.row
            place = slice(not start, (not start) + len(block.first))

            def column(
                of: np.ndarray,
                filler: Any,
                as_type: type,
                *,
                at: tuple = (place, block.first, size),
            ) -> np.ndarray:
                padded: np.ndarray = np.full((*of.shape[:-1], at[2], 1), filler, as_type)
                padded[..., at[0], 0] = of[..., at[1]]
                return padded

            blocks.append(
                Rows(
                    kinds=held,
                    kind=column(kind, held[0], np.int32),
                    time=column(time, np.exp(self.scales.centre[0]), dtype),
                    count=np.bincount(block.row, minlength=size).astype(dtype)[:, None],
                    slot=None if self.space.merges_rows() else column(slot, 0, np.int32),
                    known=column(known, -1, np.int32) if self.space.known else None,
                    features=column(values, np.nan, dtype) if len(values) else None,
                )
            )
            start += size
        scales = Scales(*(part.astype(dtype) for part in self.scales))
        topology = schedule._replace(cell=schedule.cell[:0])
        return Data(topology, row_of_slot[:, None], tuple(blocks), scales.centre), scales


def _feature_scales(names: tuple[str, ...], values: np.ndarray) -> Float[np.ndarray, "3 features"]:
    """The mean, the standard deviation and the floor of each feature, which must be of use."""
    scales = np.empty((3, len(names)))
    for index, (name, column) in enumerate(zip(names, values, strict=True)):
        seen = np.sort(column[~np.isnan(column)])
        if not len(seen) or seen[0] == seen[-1]:
            cause = "is constant" if len(seen) else "has no value for any cell"
            raise InputError(f"the feature {name} {cause}, so it says nothing about the state")
        for other, earlier in zip(names[:index], values, strict=False):
            both = ~np.isnan(column + earlier)
            varied = both.sum() > 2 and np.ptp(column[both]) > 0 and np.ptp(earlier[both]) > 0
            if varied and abs(np.corrcoef(column[both], earlier[both])[0, 1]) > 1 - 1e-9:
                raise InputError(
                    f"the feature {name} duplicates {other}, so its evidence would count twice"
                )
        floor = max(resolution(seen) / 12**0.5, 0.01 * min(seen.std(), _central_range(seen)))
        scales[:, index] = seen.mean(), seen.std(), floor
    return scales
