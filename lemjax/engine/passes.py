"""The upward and downward scans. They move messages along a schedule and know no model.

Every array ends in a lane axis, along which independent fits run side by side in SIMD lanes. The
axis before it runs over families or slots, and a model's own axes come first. Index arrays have
one lane when all fits share a forest.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, PyTree, Shaped

from lemjax.engine.schedule import Schedule

_whole_loops = ContextVar("whole_loops", default=False)


def total(terms: Iterable[Array]) -> Array:
    """A sum written out term by term, which XLA fuses where it would not fuse a reduction."""
    return reduce(jnp.add, terms)


def take(table: Shaped[Array, "... rows lanes"], index: Int[Array, "... lanes"]) -> Array:
    """The rows of ``table`` that ``index`` names, in each lane."""
    if index.shape[-1] == 1:
        return table.at[..., index[..., 0], :].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
    flat = table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])
    return flat.at[..., _flat(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(
    values: Shaped[Array, "... slots lanes"], index: Int[Array, "slots lanes"], rows: int
) -> Array:
    """The transpose of ``take``: for each row, the sum of the values that name it."""
    *leading, _, lanes = values.shape
    if index.shape[-1] == 1:
        zeros = jnp.zeros((*leading, rows, lanes), values.dtype)
        return zeros.at[..., index[..., 0], :].add(
            values, mode="promise_in_bounds", wrap_negative_indices=False
        )
    zeros = jnp.zeros((*leading, rows * lanes), values.dtype)
    sums = zeros.at[..., _flat(index)].add(
        values, mode="promise_in_bounds", wrap_negative_indices=False
    )
    return sums.reshape(*leading, rows, lanes)


def _flat(index: Array) -> Array:
    lanes = index.shape[-1]
    return index * lanes + jax.lax.broadcasted_iota(index.dtype, index.shape, index.ndim - 1)


def split_slots(schedule: Schedule, values: Shaped[Array, "slots ..."]) -> tuple[Array, Array]:
    """Values per slot, as (steps, daughters, width, ...) for the daughters, and for the roots."""
    roots = len(schedule.root_family)
    return values[:-roots].reshape(*schedule.family.shape[:3], *values.shape[1:]), values[-roots:]


def join_slots(steps: Shaped[Array, "steps ... daughters width lanes"], roots: Array) -> Array:
    """What a scan kept for the daughters, followed by the roots' values, along one slot axis."""
    count, *leading, daughters, width, lanes = steps.shape
    flat = jnp.moveaxis(steps, 0, -4).reshape(*leading, count * daughters * width, lanes)
    return jnp.concatenate([flat, roots], axis=-2)


def _write(buffer: Array, values: Array, start: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(
        buffer, values, start, buffer.ndim - 2, allow_negative_indices=False
    )


@contextmanager
def whole_loops() -> Iterator[None]:
    """Have XLA's CPU backend compile the scans traced here whole, not dispatch each operation.

    jax 0.10 aborts if it then finds an argument of a loop unused. That cannot be ruled out inside a
    user's own program, so only the fitting kernel asks for this.
    """
    token = _whole_loops.set(True)
    try:
        yield
    finally:
        _whole_loops.reset(token)


def _as_one_kernel(loop: Callable, *arguments: PyTree) -> PyTree:
    """The tag marks the call that made an array. Other backends ignore it."""
    if not _whole_loops.get():
        return loop(*arguments)
    tag = partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(tag, jax.jit(loop)(*arguments))


def _accumulate(
    step: Callable, carry: PyTree, inputs: PyTree, reverse: bool
) -> tuple[PyTree, PyTree, PyTree]:
    """Scan ``step``, summing its second output over steps and then over the axis of families."""
    step = jax.jit(step)
    _, terms, _ = step.eval_shape(
        carry, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    )

    def body(state: tuple[PyTree, PyTree], inputs: PyTree) -> tuple[Any, PyTree]:
        carry, terms, kept = step(state[0], inputs)
        return (carry, jax.tree.map(jnp.add, state[1], terms)), kept

    zeros = jax.tree.map(lambda term: jnp.zeros(term.shape, term.dtype), terms)
    (carry, sums), kept = _as_one_kernel(
        partial(jax.lax.scan, body, reverse=reverse), (carry, zeros), inputs
    )
    return carry, jax.tree.map(lambda term: term.sum(-2), sums), kept


def upward(
    schedule: Schedule, leaf: PyTree, family: Callable, inputs: PyTree
) -> tuple[PyTree, PyTree, PyTree]:
    """Pass messages from daughters to mothers.

    ``family(below, inputs)`` gets the messages that reach a step's daughters from their own
    families, or ``leaf`` where they have none. It returns the messages to the mothers, terms to
    sum, and whatever the downward pass needs.

    Returns the messages that reach the roots, the sums, and what was kept at each step.
    """
    steps, _, width, _ = schedule.family.shape

    def step(buffer: PyTree, scanned: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        start, index, inputs = scanned
        message, terms, kept = family(jax.tree.map(lambda x: take(x, index), buffer), inputs)
        return jax.tree.map(lambda x, new: _write(x, new, start), buffer, message), terms, kept

    buffer = jax.tree.map(
        lambda x: jnp.broadcast_to(
            x[..., None, :], (*x.shape[:-1], steps * width + 1, x.shape[-1])
        ),
        leaf,
    )
    starts = jnp.arange(steps, dtype=jnp.int32) * width
    buffer, sums, kept = _accumulate(step, buffer, (starts, schedule.family, inputs), reverse=True)
    return jax.tree.map(lambda x: take(x, schedule.root_family), buffer), sums, kept


def downward(
    schedule: Schedule, roots: PyTree, family: Callable, inputs: PyTree
) -> tuple[PyTree, PyTree, PyTree]:
    """Pass messages from mothers to daughters.

    ``family(above, inputs)`` gets the messages of a step's mothers. It returns those of their
    daughters, terms to sum, and anything else to keep.

    Returns the message of every slot, the sums, and what was kept at each step.
    """
    steps, daughters, width, _ = schedule.family.shape
    size = daughters * width

    def step(buffer: PyTree, scanned: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        start, index, inputs = scanned
        message, terms, kept = family(jax.tree.map(lambda x: take(x, index), buffer), inputs)
        flat = jax.tree.map(lambda x: x.reshape(*x.shape[:-3], size, x.shape[-1]), message)
        return jax.tree.map(lambda x, new: _write(x, new, start), buffer, flat), terms, kept

    buffer = jax.tree.map(
        lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(steps * size, 0), (0, 0)]), roots
    )
    starts = jnp.arange(steps, dtype=jnp.int32) * size
    return _accumulate(step, buffer, (starts, schedule.mother, inputs), reverse=False)
