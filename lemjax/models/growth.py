"""The growth rate of the discrete model, and the process that survivors' lineages follow.

States run along the leading axes, and any further axes are independent models.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lemjax.engine.passes import total
from lemjax.models.discrete import Discrete

_SQUARINGS = 40


def log_offspring(model: Discrete, rate: ArrayLike) -> Float[Array, "states ..."]:
    """log Z(x), where Z = 2 E[exp(−(λ + γ) τ) | x] counts discounted daughters."""
    hazard = 0 if model.death_rate is None else model.death_rate
    return jnp.log(2.0) + model.lifetime.log_laplace(rate + hazard)


def perron(matrix: Float[Array, "states states ..."]) -> tuple[Array, Array, Array]:
    """The spectral radius of a non-negative matrix, and its left and right vectors of sum 1."""
    states = len(matrix)
    identity = jnp.eye(states, dtype=matrix.dtype).reshape(
        states, states, *(1,) * (matrix.ndim - 2)
    )

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = total(power[:, inner, None] * power[inner] for inner in range(states))
        return power / power.sum((0, 1)), None

    # The shift makes the powers converge for periodic matrices too.
    power, _ = jax.lax.scan(square, matrix + identity, length=_SQUARINGS)
    left, right = power.sum(0), power.sum(1)
    return (matrix * right).sum((0, 1)), left, right


def _subcritical(matrix: Float[Array, "states states ..."]) -> Array:
    """Whether the spectral radius is below 1: then every pivot of I − matrix is positive."""
    below = jnp.isfinite(matrix).all((0, 1))
    while len(matrix):
        pivot = 1 - matrix[0, 0]
        below &= pivot > 0
        matrix = matrix[1:, 1:] + matrix[1:, :1] * matrix[:1, 1:] / pivot
    return below


def critical_rate(
    matrix: Callable[[Array], Float[Array, "states states ..."]], scale: Array, *, sign: float = 1
) -> Array:
    """The rate at which ``matrix(rate)`` has spectral radius 1, or NaN. It is differentiable.

    The radius falls as the rate rises, or the reverse if ``sign`` is −1. ``scale`` is a typical
    rate.
    """

    def excess(rate: Array) -> Array:
        return perron(matrix(rate))[0] - 1

    def bisect(_: Callable, guess: Array) -> Array:
        def halve(step: Array, position: Array) -> Array:
            below = _subcritical(matrix(guess * jnp.sinh(position)))
            return position + jnp.where(below, -sign, sign) * 8 * 0.5**step

        return guess * jnp.sinh(jax.lax.fori_loop(0, 58, halve, jnp.zeros_like(guess)))

    rate = jax.lax.custom_root(
        excess, scale, bisect, lambda slope, value: value / slope(jnp.ones_like(value))
    )
    return jnp.where(abs(excess(rate)) < 1e-3, rate, jnp.nan)


def discrete_growth_rate(model: Discrete) -> Array:
    """λ, at which Z(x) T(x' | x) has spectral radius 1."""
    return critical_rate(
        lambda rate: jnp.exp(log_offspring(model, rate))[:, None] * model.transition,
        jnp.asarray(1 / model.mean.min(0)),
    )


def retrospective_laws(model: Discrete, rate: ArrayLike) -> tuple[Array, Array]:
    """The root law and the transitions T_B along lineages traced back from survivors."""
    _, _, value = perron(jnp.exp(log_offspring(model, rate))[:, None] * model.transition)
    # A state with no long-run descendants keeps its forward row.
    value = value + jnp.finfo(value.dtype).tiny ** 0.25
    root, transition = model.root * value, model.transition * value
    return root / root.sum(0), transition / transition.sum(1, keepdims=True)
