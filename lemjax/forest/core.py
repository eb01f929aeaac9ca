"""The forest: cells in level order, each pointing at its mother."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from lemjax.engine.schedule import Families, Schedule
from lemjax.errors import InputError

FATES = ("divided", "censored", "died")
DIVIDED, CENSORED, DIED = range(3)
_OWN_COLUMNS = ("cell", "parent", "birth", "end", "duration", "fate", "known_state")


class Traced(NamedTuple):
    """The arrays that a forest carries through ``jit``, ``grad`` and ``vmap``, in level order."""

    parent: Int[np.ndarray, " cells"]
    row: Int[np.ndarray, " cells"]
    duration: Float[np.ndarray, " cells"]
    fate: Int[np.ndarray, " cells"]
    known_state: Int[np.ndarray, " cells"]
    measurements: dict[str, Float[np.ndarray, " cells"]]
    schedule: Schedule
    paired_schedule: Schedule
    """The schedule in which every divided cell has two daughters, listed or not."""


@jax.tree_util.register_pytree_node_class
class Forest:
    """One or more lineage trees. Build one with ``read``, ``from_frame`` or ``from_arrays``.

    The arrays are in level order: roots first, and every mother before her daughters.

    Attributes:
        parent: position of each cell's mother, or -1 for a root.
        row: each cell's row, from 0, in the user's table.
        generation: divisions since the root.
        tree: position of each cell's root.
        duration: division time, or age when last seen; NaN where not known.
        birth, end: absolute times; NaN where not known.
        fate: 0 divided, 1 censored, 2 died.
        known_state: the known state, or -1.
        time_unit: the unit of all times, if known.
        warnings: what looked suspicious when the forest was built.
    """

    def __init__(
        self,
        *,
        parent: Int[np.ndarray, " cells"],
        duration: Float[np.ndarray, " cells"],
        birth: Float[np.ndarray, " cells"],
        end: Float[np.ndarray, " cells"],
        fate: Int[np.ndarray, " cells"],
        known_state: Int[np.ndarray, " cells"],
        table: pd.DataFrame | Callable[[], pd.DataFrame] | None = None,
        time_unit: str | None = None,
        warnings: Sequence[str] = (),
        locate: Callable[[int], str] = "row {}".format,
    ) -> None:
        """Not public. Takes arrays in the user's row order; ``locate`` names a row in an error."""
        generation, root = _climb(parent, locate)
        _check_cells(parent, duration, fate, locate)
        self.row = np.argsort(generation, kind="stable")
        position = np.empty_like(self.row)
        position[self.row] = np.arange(len(parent))
        self.parent = np.where(parent < 0, -1, position[parent])[self.row]
        self.generation = generation[self.row]
        self.tree = position[root][self.row]
        self.duration = duration[self.row]
        self.birth = birth[self.row]
        self.end = end[self.row]
        self.fate = fate[self.row].astype(np.int8)
        self.known_state = known_state[self.row].astype(np.int32)
        self.time_unit = time_unit
        self.warnings = tuple(warnings)
        self._table = table

    @classmethod
    def from_arrays(
        cls,
        parent: ArrayLike,
        duration: ArrayLike | None = None,
        *,
        birth: ArrayLike | None = None,
        end: ArrayLike | None = None,
        fate: ArrayLike | None = None,
        known_state: ArrayLike | None = None,
        time_unit: str | None = None,
    ) -> Forest:
        """Build a forest from one entry per cell. ``parent`` holds row numbers, -1 for a root."""
        parents = np.asarray(parent, np.int64)
        unknown = np.full(len(parents), np.nan)
        births = unknown if birth is None else np.asarray(birth, float)
        ends = unknown if end is None else np.asarray(end, float)
        if fate is None:
            fates = np.where(np.isin(np.arange(len(parents)), parents), DIVIDED, CENSORED)
        else:
            fates = np.asarray(fate)
            if fates.dtype.kind in "UO":
                fates = pd.Index(FATES).get_indexer(fates)
        return cls(
            parent=parents,
            duration=ends - births if duration is None else np.asarray(duration, float),
            birth=births,
            end=ends,
            fate=fates,
            known_state=np.full(len(parents), -1)
            if known_state is None
            else np.asarray(known_state),
            time_unit=time_unit,
        )

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def complete(self) -> Bool[np.ndarray, " cells"]:
        """Which cells were seen from birth to division."""
        return (self.fate == DIVIDED) & ~np.isnan(self.duration)

    @property
    def trees(self) -> int:
        return int(np.count_nonzero(self.parent < 0))

    def in_row_order(self, values: np.ndarray) -> np.ndarray:
        """Reorder one value per cell from level order to the user's rows."""
        ordered = np.empty_like(values)
        ordered[self.row] = values
        return ordered

    def to_frame(self) -> pd.DataFrame:
        """The cell table, in the user's row order and with the user's other columns."""
        if callable(self._table):
            return self._table()
        if self._table is not None:
            return self._table.copy(deep=False)
        mother = self.in_row_order(np.where(self.parent < 0, -1, self.row[self.parent]))
        columns: dict[str, Any] = {
            "cell": np.arange(len(self)),
            "parent": pd.arrays.IntegerArray(mother, mother < 0),
        }
        timed = not np.isnan(self.end).all()
        for name in ("birth", "end") if timed else ("duration",):
            columns[name] = self.in_row_order(getattr(self, name))
        columns["fate"] = np.array(FATES, object)[self.in_row_order(self.fate)]
        if (self.known_state >= 0).any():
            known = self.in_row_order(self.known_state)
            columns["known_state"] = pd.arrays.IntegerArray(known, known < 0)
        return pd.DataFrame(columns)

    def _measurement(self, name: str) -> Float[np.ndarray, " cells"]:
        """One numeric column in level order, with NaN where a value is missing."""
        table = self.to_frame()
        if name not in table:
            raise InputError(f"no column {name!r}; the table has {', '.join(map(str, table))}")
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        bad = np.flatnonzero(~np.isfinite(values) & table[name].notna().to_numpy())
        if len(bad):
            raise InputError(
                f"column {name!r} holds {table[name].iloc[bad[0]]!r} for cell "
                f"{table['cell'].iloc[bad[0]]}, which is not a finite number"
            )
        return values[self.row]

    def _families(self, *, paired: bool = False) -> Families:
        return Families(self.parent, self.generation, self.fate == DIVIDED if paired else None)

    @cached_property
    def _traced(self) -> Traced:
        numbers = self.to_frame().select_dtypes("number")
        return Traced(
            self.parent.astype(np.int32),
            self.row.astype(np.int32),
            self.duration,
            self.fate,
            self.known_state,
            {
                str(name): column.to_numpy(float, na_value=np.nan)[self.row]
                for name, column in numbers.items()
                if name not in _OWN_COLUMNS
            },
            self._families().schedule(),
            self._families(paired=True).schedule(),
        )

    def tree_flatten(self) -> tuple[tuple[Traced], None]:
        return (self._traced,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Traced]) -> Forest:
        """A forest of arrays alone: labels and other text do not pass through JAX."""
        forest = object.__new__(cls)
        (traced,) = children
        vars(forest).update(_traced=traced, _table=None, time_unit=None, warnings=())
        for name in ("parent", "row", "duration", "fate", "known_state"):
            setattr(forest, name, getattr(traced, name, None))
        return forest


def _climb(
    parent: Int[np.ndarray, " cells"], locate: Callable[[int], str]
) -> tuple[Int[np.ndarray, " cells"], Int[np.ndarray, " cells"]]:
    """Each cell's generation and root, by pointer doubling."""
    cells = len(parent)
    if cells == 0:
        raise InputError("there are no cells")
    outside = np.flatnonzero((parent < -1) | (parent >= cells))
    if len(outside):
        raise InputError(f"{locate(outside[0])}: parent {parent[outside[0]]} is not a row")
    ancestor = np.where(parent < 0, np.arange(cells), parent)
    generation = (parent >= 0).astype(np.int64)
    for _ in range(cells.bit_length() + 1):
        if (parent[ancestor] < 0).all():
            return generation, ancestor
        generation = generation + generation[ancestor]
        ancestor = ancestor[ancestor]
    looped = ancestor[parent[ancestor] >= 0].min()
    raise InputError(f"{locate(looped)}: the cell is its own ancestor (the links form a cycle)")


def _check_cells(
    parent: Int[np.ndarray, " cells"],
    duration: Float[np.ndarray, " cells"],
    fate: Int[np.ndarray, " cells"],
    locate: Callable[[int], str],
) -> None:
    daughters = np.bincount(parent[parent >= 0], minlength=len(parent))
    faults = {
        f"the fate is none of {', '.join(FATES)}": (fate < DIVIDED) | (fate > DIED),
        "the duration is infinite": np.isinf(duration),
        "the cell ends before its birth": duration < 0,
        "a complete cycle has length 0": (duration == 0) & (fate == DIVIDED),
        "the cell has daughters, but its fate is not divided": (daughters > 0) & (fate != DIVIDED),
        "the cell has more than three daughters": daughters > 3,
    }
    for cause, found in faults.items():
        if found.any():
            raise InputError(f"{locate(int(found.argmax()))}: {cause}")
