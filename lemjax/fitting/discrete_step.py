"""The E-step and the M-step of the discrete model.

Each update is written in terms of the gradient, which by Fisher's identity holds the expected
statistics, those of censored cells included. Under ``censoring``, ``growth`` and ``none`` this is
exactly Lineage EM. Under the tilted corrections it is the same step taken in the forward
parameters, with the same fixed points as the likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lemjax.models import observations as kinds
from lemjax.models import small, special
from lemjax.models.discrete import Discrete
from lemjax.models.discrete_evidence import TILTED, Laws, apparent_laws
from lemjax.models.discrete_passes import smooth
from lemjax.models.lifetimes import Exponential, Gamma, Lifetime, LogNormal
from lemjax.models.observations import Data, joined
from lemjax.models.semirings import Semiring
from lemjax.models.values import assemble, replace

CLOSED_FORM = (Gamma, LogNormal, Exponential)
_NOBODY = 1e-9
"""An expected count below which a parameter is left where it is."""


class Expectation(NamedTuple):
    log_likelihood: Float[Array, " lanes"]
    gradient: Discrete
    rate_gradient: Float[Array, " lanes"] | None
    counts: Laws
    """The expected number of roots, transitions, pairs, and cells of each row, by state."""


def expect(
    model: Discrete, rate: Array | None, data: Data, correction: str, ring: Semiring
) -> Expectation:
    laws, pull_back = jax.vjp(partial(apparent_laws, data=data, correction=correction), model, rate)
    smoothed = smooth(laws, data, ring)
    counts = jax.tree.map(jnp.multiply, laws, smoothed.gradient)
    counts = counts._replace(log_evidence=smoothed.gradient.log_evidence)
    gradient, rate_gradient = pull_back(smoothed.gradient)
    return Expectation(smoothed.log_likelihood, gradient, rate_gradient, counts)


def cells_of(expectation: Expectation, data: Data, *wanted: int) -> Float[Array, "states lanes"]:
    """The expected number of cells of these kinds in each state."""
    counts, start = expectation.counts.log_evidence, 0
    number = jnp.zeros_like(expectation.counts.root)
    for rows in data.blocks:
        block, start = counts[:, start : start + len(rows.kind)], start + len(rows.kind)
        if set(rows.kinds) <= set(wanted):
            number += block.sum(1)
        elif set(rows.kinds) & set(wanted):
            number += jnp.where(jnp.isin(rows.kind, jnp.array(wanted)), block, 0).sum(1)
    return number


def timed_cells(expectation: Expectation, data: Data) -> Float[Array, "states lanes"]:
    """The expected number of cells in each state that say anything about its lifetime."""
    informative = {kind for rows in data.blocks for kind in rows.kinds} - {kinds.NOTHING}
    return cells_of(expectation, data, *informative)


def _per_cell(gradient: Array, count: Array) -> Array:
    return jnp.where(count > _NOBODY, gradient / jnp.maximum(count, _NOBODY), 0)


def _law(
    law: Array, gradient: Array, counts: Array, free: Any, axes: tuple[int, ...], least: float
) -> Array:
    """Share out the probability of the free entries in proportion to their counts."""
    movable = jnp.where(free, law, 0)
    share = movable.sum(axes, keepdims=True)
    pull = movable * (share * gradient - (movable * gradient).sum(axes, keepdims=True))
    step = _per_cell(pull, jnp.where(free, counts, 0).sum(axes, keepdims=True))
    moved = jnp.maximum(movable + step, least * movable)
    total = moved.sum(axes, keepdims=True)
    return jnp.where(free, moved * share / jnp.where(total > 0, total, 1), law)


def hazard_step(hazard: Array, gradient: Any, events: Array) -> Array:
    """Events over exposure, where the gradient is events / hazard − exposure."""
    exposure = events - hazard * gradient
    return jnp.where(exposure > 0, hazard * events / jnp.where(exposure > 0, exposure, 1), hazard)


def _gamma_shape(gap: Array) -> Array:
    """The shape a with log a − ψ(a) = gap, by Newton's method in 1 / a."""

    def excess(inverse: Array) -> Array:
        return -jnp.log(inverse) - special.digamma(1 / inverse) - gap

    def improve(_: Array, inverse: Array) -> Array:
        value, slope = jax.jvp(excess, (inverse,), (jnp.ones_like(inverse),))
        return jnp.clip(inverse - value / slope, inverse / 2, inverse * 2)

    guess = 12 * gap / (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap))
    return 1 / jax.lax.fori_loop(0, 3, improve, guess)


def _lifetime(old: Lifetime, gradient: Any, count: Array) -> Lifetime:
    """The law with the expected sufficient statistics, for the families that have them."""
    if type(old) not in CLOSED_FORM:
        return old
    slope = jax.tree.map(lambda values: _per_cell(values, count), gradient)
    if isinstance(old, LogNormal):
        shift = old.sigma**2 * slope.mu
        variance = jnp.maximum(old.sigma**2 + old.sigma**3 * slope.sigma - shift**2, 1e-12)
        return assemble(LogNormal, mu=old.mu + shift, sigma=jnp.sqrt(variance))
    ratio = jnp.maximum(1 - slope.rate / old.mean, 1e-6)
    if isinstance(old, Gamma):
        gap = jnp.log(ratio * old.shape) - special.digamma(old.shape) - slope.shape
        shape = _gamma_shape(jnp.maximum(gap, 1e3 * jnp.finfo(gap.dtype).eps ** 2 + 1e-7))
        return assemble(Gamma, shape=shape, rate=shape / (ratio * old.mean))
    return assemble(Exponential, rate=1 / (ratio * old.mean))


def maximise(
    model: Discrete,
    expectation: Expectation,
    data: Data,
    correction: str,
    *,
    free_transition: Bool[np.ndarray, "states states 1"] | bool = True,
    free_root: Bool[np.ndarray, "states 1"] | bool = True,
    inherited: bool = True,
) -> Discrete:
    """The M-step. A lifetime family without a closed form is left to ``scoring_step``."""
    _, gradient, _, counts = expectation
    least = 0.01 if correction in TILTED else 0.0
    slope, links, joint = gradient.transition, counts.transition, None
    if model.joint is not None:
        # A daughter who draws from the marginal has an unseen sister, whose state is imputed.
        assert gradient.joint is not None
        slope = gradient.joint + slope[:, :, None]
        slope = (slope + slope.swapaxes(1, 2)) / 2
        links = model.joint * slope
    if not inherited:
        slope, links = slope.sum(0, keepdims=True), links.sum(0, keepdims=True)
    if model.joint is None:
        transition = _law(model.transition, slope, links, free_transition, (1,), least)
    else:
        joint = _law(model.joint, slope, links, True, (1, 2), least)
        transition = joint.sum(2)
    death_rate, features = model.death_rate, model.features
    if death_rate is not None:
        assert gradient.death_rate is not None
        deaths = cells_of(expectation, data, kinds.DEAD, kinds.DEAD_SOMETIME)
        death_rate = hazard_step(death_rate, gradient.death_rate, deaths)
    if features is not None:
        assert gradient.features is not None
        seen = ~jnp.isnan(joined(data, "features"))[:, None]
        count = jnp.where(seen, counts.log_evidence, 0).sum(2)
        shift = features.sd**2 * _per_cell(gradient.features.mean, count)
        square = features.sd**2 + features.sd**3 * _per_cell(gradient.features.sd, count)
        sd = jnp.sqrt(jnp.maximum(square - shift**2, 1e-12 * square))
        features = replace(features, mean=features.mean + shift, sd=sd)
    return replace(
        model,
        transition=transition,
        joint=joint,
        root=_law(model.root, gradient.root, counts.root, free_root, (0,), least),
        lifetime=_lifetime(model.lifetime, gradient.lifetime, timed_cells(expectation, data)),
        death_rate=death_rate,
        features=features,
    )


def scoring_step(
    log_evidence: Callable[[Array], Float[Array, "states rows lanes"]],
    position: Float[Array, "parameters states lanes"],
    gradient: Float[Array, "parameters states lanes"],
    expectation: Expectation,
) -> Float[Array, "parameters states lanes"]:
    """A Fisher-scoring step on the expected log-likelihood, for any coordinates of a lifetime."""
    _, linear = jax.linearize(log_evidence, position)
    basis = jnp.eye(len(position), dtype=position.dtype)[:, :, None, None] + 0 * position
    counts = expectation.counts.log_evidence
    scores = jnp.where(counts > 0, jax.vmap(linear)(basis), 0)
    information = (counts * small.outer(scores, scores)).sum(-2)
    step = small.solve(
        information + _NOBODY * small.identity(len(position), information), gradient[:, None]
    )[:, 0]
    return step / jnp.maximum(abs(step).max(0), 1)
