"""What each cell contributes to the likelihood under each correction, as arrays for the passes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lemjax.engine.schedule import EMPTY, UNLISTED, Schedule
from lemjax.forest import DIED, DIVIDED, Traced
from lemjax.models.values import namespace

CORRECTIONS = ("censoring", "growth", "tilt", "retrospective", "none")

# The kinds of evidence.
NOTHING = 0
COMPLETE = 1  # divided at a known age
SURVIVED = 2  # alive at a known age
DEAD = 3  # died at a known age
REMOVED = 4  # left the chamber before dividing, at an age that is not used
DEAD_SOMETIME = 5  # died in the chamber at an unknown age
DIVIDED_SOMETIME = 6  # was born and divided in the chamber, at an unknown age


class Rows(eqx.Module):
    """A block of observations. Only the terms of the listed ``kinds`` are compiled for it."""

    kinds: tuple[int, ...] = eqx.field(static=True)
    kind: Int[Any, "rows lanes"]
    time: Float[Any, "rows lanes"]
    """Always positive, so that a term that is masked out is still finite."""
    count: Float[Any, "rows lanes"]
    """How many cells share the row; 0 for padding."""
    slot: Int[Any, "rows lanes"] | None
    known: Int[Any, "rows lanes"] | None
    features: Float[Any, "features rows lanes"] | None


class Data(NamedTuple):
    """A forest, or one forest per lane, as the passes read it."""

    schedule: Schedule
    row: Int[Any, "slots lanes"]
    """Each slot's row in the blocks laid end to end. Row 0 stands for an empty slot."""
    blocks: tuple[Rows, ...]
    centre: Float[Any, " lanes"]
    """A typical log duration."""


def kinds_under(correction: str, death: bool) -> tuple[int, ...]:
    """The kinds, other than ``NOTHING``, that ``classify`` can return."""
    if correction == "censoring":
        return (COMPLETE, SURVIVED, DEAD) if death else (COMPLETE, SURVIVED)
    if correction == "growth":
        return (COMPLETE, REMOVED, DIVIDED_SOMETIME, *((DEAD, DEAD_SOMETIME) if death else ()))
    return (COMPLETE,)


def classify(cells: Any, correction: str, death: bool) -> Int[Array, " cells"]:
    """The kind of evidence of each cell of a forest, traced or not."""
    xp = namespace(cells.duration, cells.fate)
    timed, divided = ~xp.isnan(cells.duration), cells.fate == DIVIDED
    kind = xp.where(divided & timed, COMPLETE, NOTHING)
    if correction == "censoring":
        kind = xp.where(~divided & (cells.duration > 0), SURVIVED, kind)
    if correction == "growth":
        born = timed | (cells.parent >= 0)
        kind = xp.where(~divided & born, REMOVED, kind)
        kind = xp.where(divided & born & ~timed, DIVIDED_SOMETIME, kind)
        if death:
            kind = xp.where((cells.fate == DIED) & born, DEAD_SOMETIME, kind)
    if death:
        kind = xp.where((cells.fate == DIED) & timed, DEAD, kind)
    return kind


def positive_time(duration: Any, filler: Any) -> Any:
    xp = namespace(duration)
    return xp.where(xp.isnan(duration), filler, xp.maximum(duration, 1e-12 * filler))


def trace_data(cells: Traced, correction: str, death: bool, features: tuple[str, ...]) -> Data:
    """One lane of data with a row per slot, built inside a trace."""
    schedule = cells.paired_schedule if correction == "growth" else cells.schedule
    cell = jnp.concatenate([jnp.full((1, 1), EMPTY, schedule.cell.dtype), schedule.cell])

    def spread(values: Any, absent: float) -> Array:
        return jnp.where(cell >= 0, jnp.asarray(values)[cell], absent)

    timed = cells.duration > 0
    centre = jnp.log(jnp.where(timed, cells.duration, 1)).sum() / jnp.maximum(timed.sum(), 1)
    kind = spread(classify(cells, correction, death), NOTHING)
    number = jnp.arange(len(cell), dtype=jnp.int32)[:, None]
    columns = [spread(cells.measurements[name], jnp.nan) for name in features]
    rows = Rows(
        kinds=(NOTHING, *kinds_under(correction, death)),
        kind=jnp.where(cell == UNLISTED, REMOVED, kind),
        time=positive_time(spread(cells.duration, jnp.nan), jnp.exp(centre)),
        count=(cell != EMPTY).astype(centre.dtype),
        slot=jnp.maximum(number - 1, 0),
        known=spread(cells.known_state, -1),
        features=jnp.stack(columns) if columns else None,
    )
    return Data(schedule, jnp.where(cell == EMPTY, 0, number)[1:], (rows,), centre[None])


def joined(data: Data, name: str) -> Array:
    """One field of all blocks, laid end to end."""
    return jnp.concatenate([getattr(rows, name) for rows in data.blocks], axis=-2)
