"""The growth rate λ of a model: differentiable, and in NumPy for callers that cannot wait."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lemjax.errors import InputError
from lemjax.models.discrete import Discrete
from lemjax.models.gaussian import Gaussian
from lemjax.models.gaussian_growth import gaussian_growth_rate, instability
from lemjax.models.growth import discrete_growth_rate
from lemjax.models.lifetimes import Exponential, Gamma, Lifetime, LogNormal
from lemjax.models.values import concrete

_discrete = jax.jit(discrete_growth_rate)
_gaussian = jax.jit(gaussian_growth_rate)


def growth_rate(model: Discrete | Gaussian) -> Float[Array, ""]:
    """The rate λ at which a large population grows in the long run, per unit of time.

    It works under ``jit``, ``grad`` and ``vmap``, in the caller's precision. A model without a
    growth rate raises ``InputError`` with the reason, or gives NaN while it is being traced.
    """
    if not isinstance(model, Discrete | Gaussian):
        raise InputError(f"model must be a Discrete or a Gaussian; got {type(model).__name__}")
    rate = _discrete(model) if isinstance(model, Discrete) else _gaussian(model)
    if concrete(rate) and jnp.isnan(rate).any():
        raise InputError(f"the model has no growth rate: {_reason(model)}")
    return rate


def growth_rate_or_reason(model: Discrete | Gaussian) -> tuple[float | None, str | None]:
    """λ in float64, or why there is none. Only a user's own family is compiled."""
    return growth_rates_or_reasons([model])[0]


def growth_rates_or_reasons(
    models: Sequence[Discrete | Gaussian],
) -> list[tuple[float | None, str | None]]:
    """``growth_rate_or_reason`` for many models of one kind, family and size."""
    if not models:
        return []
    with np.errstate(all="ignore"):
        if isinstance(models[0], Discrete):
            rates = stacked_growth_rates(jax.tree.map(_stack, *models))
        else:
            rates = np.array([_gaussian_rate(model) for model in models])
    return [
        (float(rate), None) if np.isfinite(rate) else (None, _reason(model))
        for model, rate in zip(models, rates, strict=True)
    ]


def stacked_growth_rates(model: Discrete) -> Float[np.ndarray, " lanes"]:
    """λ or NaN for a model whose arrays all end in an axis of independent lanes."""
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    log_laplace = _numpy_log_laplace(model.lifetime)
    if log_laplace is None:
        with jax.enable_x64():
            return np.asarray(_discrete(model))
    hazard = 0 if model.death_rate is None else model.death_rate

    def matrix(rate: np.ndarray) -> np.ndarray:
        return 2 * np.exp(log_laplace(rate + hazard))[:, None] * np.asarray(model.transition)

    with np.errstate(all="ignore"):
        scale = 1 / np.asarray(model.mean).min(0)
        position = np.zeros_like(scale)
        for step in range(58):
            below = _subcritical(matrix(scale * np.sinh(position)))
            position += np.where(below, -8, 8) * 0.5**step
        rate = scale * np.sinh(position)
        # Bisection also stops where Z jumps to infinity, which is no solution.
        above = matrix(scale * np.sinh(position + 1e-14))
        solved = _subcritical(above * 0.999) & ~_subcritical(above * 1.001)
        return np.where(solved, rate, np.nan)


def _stack(*leaves: Any) -> np.ndarray:
    return np.moveaxis(np.array(leaves, float), 0, -1)


def _gaussian_rate(model: Any) -> float:
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    return float(gaussian_growth_rate(model, np)) if _finite(model) else np.nan


def _numpy_log_laplace(lifetime: Lifetime) -> Callable[[np.ndarray], np.ndarray] | None:
    """The NumPy twin of ``log_laplace`` for the built-in families, but not for their subclasses."""
    if type(lifetime) is Gamma or type(lifetime) is Exponential:
        shape, own_rate = getattr(lifetime, "shape", 1), lifetime.rate
        return lambda rate: -shape * np.log1p(np.maximum(rate / own_rate, -1))
    if type(lifetime) is LogNormal:
        score = np.linspace(-9, 9, 97)
        weight = np.exp(-0.5 * score**2) / np.exp(-0.5 * score**2).sum()
        time = np.exp(lifetime.mu[..., None] + lifetime.sigma[..., None] * score)
        return lambda rate: np.where(
            rate < 0, np.inf, np.log((np.exp(-rate[..., None] * time) * weight).sum(-1))
        )
    return None


def _subcritical(matrix: Float[np.ndarray, "states states lanes"]) -> Bool[np.ndarray, " lanes"]:
    """Whether the spectral radius is below 1: then every pivot of I − matrix is positive."""
    below = np.isfinite(matrix).all((0, 1))
    while len(matrix):
        pivot = 1 - matrix[0, 0]
        below &= pivot > 0
        matrix = matrix[1:, 1:] + matrix[1:, :1] * matrix[:1, 1:] / pivot
    return below


def _finite(model: Discrete | Gaussian) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))


def _reason(model: Discrete | Gaussian) -> str:
    if not _finite(model):
        return "its parameters are not finite"
    if isinstance(model, Gaussian):
        return instability(model) or "its division times spread too widely for λ to be computed"
    if model.death_rate is not None and np.any(model.death_rate):
        return (
            "the population declines at a pace set by its longest-lived cells, not by division, "
            "so no λ gives Z(x) T(x' | x) a spectral radius of 1"
        )
    return "its division times spread too widely for λ to be computed"
