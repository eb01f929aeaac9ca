"""Belief propagation for discrete states, one family at a time.

The downward message of a cell is the derivative of the likelihood with respect to what her own
family sends up. So the pass never divides by a message, and yields the gradient with respect to
every law. Multiplying that by the law gives the expected counts of the E-step.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lemjax.engine.passes import add_up, downward, join_slots, split_slots, take, total, upward
from lemjax.models.discrete_evidence import Laws
from lemjax.models.observations import Data, joined
from lemjax.models.semirings import LOG_ZERO, MAX, Semiring, peak

Slots = Float[Array, "states daughters width lanes"]
Present = Bool[Array, "daughters width lanes"]


class Smoothed(NamedTuple):
    log_likelihood: Float[Array, " lanes"]
    gradient: Laws
    """Its ``log_evidence`` is the expected number of cells of each row in each state."""
    posterior: Float[Array, "states slots lanes"]
    pairs: Float[Array, "states states slots lanes"]
    """The joint posterior of each slot's mother and cell; zero for roots."""


class _Family:
    """The algebra of one family under given laws."""

    def __init__(self, laws: Laws, ring: Semiring) -> None:
        self.ring = ring
        self.states = range(len(laws.root))
        self.transition = ring.lift(laws.transition)[:, :, None]
        self.joint = None if laws.joint is None else ring.lift(laws.joint)[:, :, :, None]

    def messages(self, inside: Slots, present: Present) -> Slots:
        """What each daughter, taken alone, says of her mother's state."""
        ring = self.ring
        terms = (ring.times(self.transition[:, y, None], inside[y]) for y in self.states)
        return jnp.where(present, ring.sum(terms), ring.one)

    def coupled(self, present: Present) -> Bool[Array, "width lanes"] | None:
        """Which families draw from the joint law: those of exactly two daughters."""
        if self.joint is None or len(present) < 2:
            return None
        return present[1] if len(present) == 2 else present[1] & ~present[2]

    def given_sister(self, sister: Array, axis: int) -> Float[Array, "states states width lanes"]:
        """The joint law with the daughter on ``axis`` summed against her evidence."""
        assert self.joint is not None
        joint = jnp.moveaxis(self.joint, axis, 0)
        return self.ring.sum(self.ring.times(joint[y], sister[y]) for y in self.states)

    def product(self, inside: Slots, present: Present) -> Float[Array, "states width lanes"]:
        ring, messages = self.ring, self.messages(inside, present)
        product = reduce(ring.times, (messages[:, d] for d in range(len(present))))
        if (pair := self.coupled(present)) is None:
            return product
        first = self.given_sister(inside[:, 1], 2)
        both = ring.sum(ring.times(first[:, y], inside[y, 0]) for y in self.states)
        return jnp.where(pair, both, product)


class _Upward(NamedTuple):
    log_likelihood: Array
    root_inside: Array
    root_message: Array
    inputs: tuple[Array, ...]


def _upward(laws: Laws, data: Data, family: _Family) -> tuple[_Upward, Array]:
    ring = family.ring
    top = jax.lax.stop_gradient(peak(laws.log_evidence))
    table = ring.lift_log(laws.log_evidence - top)
    rows, root_rows = split_slots(data.schedule, data.row)

    def step(below: Slots, row: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        product = family.product(ring.times(below, take(table, row)), row > 0)
        factor, log_scale = ring.rescale(product)
        return ring.times(product, factor), log_scale, (below, factor)

    leaf = jnp.full(laws.root.shape, ring.one, laws.root.dtype)
    below, log_scale, kept = upward(data.schedule, leaf, step, rows)
    evidence, prior = take(table, root_rows), ring.lift(laws.root)[:, None]
    inside = ring.times(below, evidence)
    factor, log_total = ring.invert(ring.sum(ring.times(prior, inside)))
    value = log_scale + jnp.where(root_rows > 0, log_total, 0).sum(0)
    value += (joined(data, "count") * top).sum(0)
    outside = ring.times(prior, factor)
    up = _Upward(
        jnp.where(value < LOG_ZERO / 10, -jnp.inf, value),
        ring.times(inside, factor),
        ring.times(outside, evidence),
        (rows, *kept),
    )
    return up, table


def smooth(laws: Laws, data: Data, ring: Semiring) -> Smoothed:
    """Both passes. Under ``jit``, the outputs that a caller leaves unused cost nothing."""
    family = _Family(laws, ring)
    up, table = _upward(laws, data, family)
    times = ring.times

    def step(above: Array, inputs: tuple[Array, ...]) -> tuple[Slots, tuple, tuple[Array, Array]]:
        row, below, factor = inputs
        present, evidence, daughters = row > 0, take(table, row), range(len(row))
        inside, above = times(below, evidence), times(above, factor)
        messages = family.messages(inside, present)
        others = jnp.stack(
            [
                reduce(times, (messages[:, s] for s in daughters if s != d), above)
                for d in daughters
            ],
            axis=1,
        )
        links = times(others[:, None], family.transition[:, :, None])
        alone, joint_slope = present, None
        if (pair := family.coupled(present)) is not None:
            sisters = [family.given_sister(inside[:, 1], 2), family.given_sister(inside[:, 0], 1)]
            coupled = jnp.stack([sisters[min(d, 1)] for d in daughters], axis=2)
            links = jnp.where(pair, times(above[:, None, None], coupled), links)
            both = times(inside[:, None, 0], inside[None, :, 1])
            joint_slope = jnp.where(pair, ring.lower(times(above[:, None, None], both)), 0)
            alone = present & ~pair
        slopes = jnp.where(alone, ring.lower(times(others[:, None], inside)), 0)
        outside = ring.sum(links)
        return (
            times(outside, evidence),
            (total(slopes[:, :, d] for d in daughters), joint_slope),
            (ring.lower(times(outside, inside)), ring.lower(times(links, inside))),
        )

    _, (transition, joint), (cells, pairs) = downward(
        data.schedule, up.root_message, step, up.inputs
    )
    _, root_rows = split_slots(data.schedule, data.row)
    root_slopes = jnp.where(root_rows > 0, ring.lower(up.root_inside), 0)
    roots = ring.lower(times(ring.lift(laws.root)[:, None], up.root_inside))
    posterior = join_slots(cells, roots)
    counts = add_up(posterior, data.row, table.shape[1])
    counts = jnp.where(joined(data, "count") > 0, counts, 0)
    if laws.joint is not None and joint is None:
        joint = jnp.zeros_like(laws.joint)
    return Smoothed(
        up.log_likelihood,
        Laws(root_slopes.sum(1), transition, joint, counts),
        posterior,
        join_slots(pairs, jnp.zeros((len(roots), *roots.shape), roots.dtype)),
    )


def best_assignment(laws: Laws, data: Data) -> tuple[Int[Array, "slots lanes"], Array]:
    """The most probable joint assignment and its score: max-product, then a trace back."""
    family = _Family(laws, MAX)
    up, table = _upward(laws, data, family)
    states = len(laws.root)

    def row_of(law: Array, mother: Array) -> Array:
        return total(jnp.where(mother == x, law[x], 0) for x in family.states)

    def step(mother: Array, inputs: tuple[Array, ...]) -> tuple[Array, None, None]:
        row, below, _ = inputs
        inside = below + take(table, row)
        best = jnp.argmax(row_of(family.transition, mother)[:, None] + inside, axis=0)
        if (pair := family.coupled(row > 0)) is not None:
            assert family.joint is not None
            scores = row_of(family.joint, mother) + inside[:, None, 0] + inside[None, :, 1]
            flat = jnp.argmax(scores.reshape(states**2, *mother.shape), axis=0)
            best = best.at[:2].set(jnp.where(pair, jnp.stack(divmod(flat, states)), best[:2]))
        return best, None, None

    roots = jnp.argmax(MAX.lift(laws.root)[:, None] + up.root_inside, axis=0)
    return downward(data.schedule, roots, step, up.inputs)[0], up.log_likelihood
