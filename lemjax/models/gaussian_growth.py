"""The growth rate of the continuous model.

Along a lineage, u = log τ is a stationary Gaussian process with spectral density S(ω), and λ solves
lim (1/n) log E[Π 2 exp(−λ exp(u))] = 0. Expectation propagation replaces each factor by the same
Gaussian site, which turns that limit into an integral over frequency. It is exact without
inheritance. The same code runs in NumPy, which needs no compilation, and in JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from lemjax.models.gaussian import Gaussian

_FREQUENCIES = 2048
_SWEEPS = 40
_LOG_TWO = float(np.log(2))


def gaussian_growth_rate(model: Gaussian, xp: ModuleType = jnp) -> Any:
    """λ, or NaN where the state has no stationary law. ``xp`` is ``numpy`` or ``jax.numpy``."""
    model = jax.tree.map(xp.asarray, model)
    stable = is_stable(model.A, xp)
    frequency = xp.append(0.0, (xp.arange(_FREQUENCIES) + 0.5) * (np.pi / _FREQUENCIES))
    spectrum = _spectrum(model, xp.where(stable, model.A, 0), frequency, xp)
    long_run, spectrum = spectrum[0], spectrum[1:]
    score = xp.linspace(-9, 9, 145)
    prior = xp.exp(-0.5 * score**2) / xp.exp(-0.5 * score**2).sum()

    def sweep(carry: tuple[Any, Any]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """``level`` is log λ plus the cavity's mean, and ``variance`` is the cavity's."""
        level, variance = carry
        load = xp.exp(xp.minimum(level + xp.sqrt(variance) * score, 10))
        weight = prior * xp.exp(-load)
        mass = weight.sum()
        pull = (weight * load).sum() / mass
        curvature = pull - (weight * (load - pull) ** 2).sum() / mass
        precision = xp.maximum(curvature / (1 - curvature * variance), 0)
        damping = 1 + precision * spectrum
        # Minus the log of the expected discount per generation, which λ makes log 2.
        cost = (
            0.5 * (xp.log(damping).mean() - xp.log1p(precision * variance))
            + 0.5 * (long_run - variance) * pull**2
            - xp.log(mass)
        )
        slope = pull * (1 + precision * long_run) / (1 + precision * variance)
        step = xp.clip(xp.log(_LOG_TWO / cost) * cost / slope, -2, 2)
        log_rate = level - model.offset + (long_run - variance) * pull
        variance = (spectrum / damping).mean() / (1 / damping).mean()
        return (level + step, variance), (log_rate, step)

    carry = (-0.5 * xp.log1p(long_run), xp.exp(xp.log(spectrum).mean()))
    _, (log_rate, step) = sweep(_repeat(lambda carry: sweep(carry)[0], carry, _SWEEPS, xp))
    rate = xp.exp(log_rate)
    return xp.where(stable & (abs(step) < 1e-3) & xp.isfinite(rate), rate, xp.nan)


def is_stable(A: Any, xp: ModuleType = np) -> Any:
    """Whether every eigenvalue is inside the unit circle, judged by a very high power of A."""
    with np.errstate(over="ignore", invalid="ignore"):
        power = _repeat(lambda power: power @ power, A if xp is np else stop_gradient(A), 24, xp)
        return (abs(power) < 1e-3).all()


def _repeat(step: Callable[[Any], Any], value: Any, times: int, xp: ModuleType) -> Any:
    if xp is not np:
        return jax.lax.fori_loop(0, times, lambda _, value: step(value), value)
    for _ in range(times):
        value = step(value)
    return value


def instability(model: Gaussian) -> str | None:
    """Why the state has no stationary law, or None if it has one."""
    if is_stable(np.asarray(model.A, float)):
        return None
    return (
        f"A has an eigenvalue of modulus {abs(model.eigenvalues[0]):.4g}, not below 1, so the "
        "state drifts for ever and has no stationary law"
    )


def _spectrum(
    model: Gaussian, A: Array, frequency: Float[Array, " frequencies"], xp: ModuleType
) -> Float[Array, " frequencies"]:
    """S(ω) of log τ along a lineage, on which shared and own noise simply add."""
    if not model.dims:
        return model.noise_variance + xp.zeros_like(frequency)
    noise = xp.diag(model.state_variance)
    if model.shared_covariance is not None:
        noise = noise + model.shared_covariance
    system = xp.eye(model.dims) - xp.exp(-1j * frequency)[:, None, None] * A.T
    weights = xp.broadcast_to(model.C[:, None], (len(frequency), model.dims, 1))
    response = xp.linalg.solve(system, weights.astype(system.dtype))[..., 0]
    return model.noise_variance + ((response @ noise) * response.conj()).real.sum(1)
