"""Expectation propagation for the unfinished cells of the continuous model.

An unfinished cell contributes a function of her log division time u: a step at her log age under
``censoring``, or 1 − exp(−r e^u) under ``growth``. Each is stood in for by a Gaussian site in u.
A sweep smooths with the present sites and then updates them all at once. At the fixed point the
approximate likelihood is stationary in the sites, so its gradient is the Gaussian model's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lemjax.engine.passes import take, total
from lemjax.models import special
from lemjax.models.gaussian import Gaussian
from lemjax.models.gaussian_passes import Evidence, Smoothed, smooth
from lemjax.models.observations import COMPLETE, NOTHING, REMOVED, SURVIVED, Data, Rows, joined

Sites = Float[Array, "2 rows lanes"]
"""The precision and shift of each row of the last block, which holds the unfinished cells."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_MAX_SWEEPS = 60


class Sweep(NamedTuple):
    log_likelihood: Float[Array, " lanes"]
    smoothed: Smoothed
    rate_gradient: Float[Array, " lanes"] | None
    sites: Sites | None
    slack: Float[Array, " lanes"]
    """How far the sites were from their fixed point, in units of log-likelihood."""


def no_sites(data: Data, lanes: int) -> Sites | None:
    rows = data.blocks[-1]
    if SURVIVED not in rows.kinds and REMOVED not in rows.kinds:
        return None
    return np.zeros((2, len(rows.kind), lanes), rows.time.dtype)  # type: ignore[return-value]


def _evidence(rows: Rows, centre: Array, sites: Sites | None) -> Evidence:
    complete = (rows.kind == COMPLETE) & (rows.count > 0)
    precision, shift = (0, 0) if sites is None else sites
    return Evidence(
        soft=(~complete).astype(rows.time.dtype),
        precision=jnp.where(complete, jnp.ones_like(rows.time), precision),
        shift=jnp.where(complete, special.log(rows.time) - centre, shift),
    )


def _survived(mean: Array, variance: Array, log_age: Array) -> tuple[Array, Array, Array]:
    """log Z of the cavity times the factor, with its slope and minus its curvature in the mean."""
    inverse_sd = jax.lax.rsqrt(variance)
    score = (log_age - mean) * inverse_sd
    log_z, hazard = special.normal_tail(score)
    return log_z, hazard * inverse_sd, hazard * (hazard - score) * inverse_sd**2


def _exposed(
    mean: Array, variance: Array, log_rate: Array, removed: Array
) -> tuple[Array, Array, Array]:
    """The same for a cell that was removed before it divided, or else stayed until it did."""
    nodes = jnp.asarray(_NODES, mean.dtype)[:, None, None]
    weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), mean.dtype)[:, None, None]
    exposure = jnp.exp(jnp.clip(log_rate + mean + jnp.sqrt(variance) * nodes, -60, 4))
    stayed = jnp.exp(-exposure)
    series = exposure * (1 - exposure / 2 * (1 - exposure / 3 * (1 - exposure / 4)))
    left = jnp.where(exposure < 1e-3, series, 1 - stayed)
    z = total(weights * jnp.where(removed, left, stayed))
    per_z = jnp.where(removed, 1, -1) / z
    slope = total(weights * exposure * stayed) * per_z
    return (
        special.log(z),
        slope,
        slope**2 - total(weights * exposure * (1 - exposure) * stayed) * per_z,
    )


def sweep(
    model: Gaussian,
    drift: Array | None,
    rate: Array | None,
    data: Data,
    sites: Sites | None,
    damping: Array | float = 1.0,
) -> Sweep:
    *settled, rows = data.blocks
    blocks = [_evidence(block, data.centre, None) for block in settled]
    blocks.append(_evidence(rows, data.centre, sites))

    def join(*parts: Array) -> Array:
        lanes = max(part.shape[-1] for part in parts)
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), lanes)) for part in parts])

    smoothed = smooth(model, drift, jax.tree.map(join, *blocks), data)
    complete = joined(data, "count") * (joined(data, "kind") == COMPLETE)
    value = smoothed.log_likelihood - (complete * special.log(joined(data, "time"))).sum(0)
    rate_gradient = None
    if rate is not None:
        rate_gradient = -(complete * joined(data, "time")).sum(0) * jnp.ones_like(rate)
        value += rate * rate_gradient
    if sites is None:
        return Sweep(value, smoothed, rate_gradient, None, jnp.zeros_like(value))

    assert rows.slot is not None
    active = (rows.kind != NOTHING) & (rows.kind != COMPLETE) & (rows.count > 0)
    precision, shift = sites
    mean = jnp.where(active, take(smoothed.log_time_mean, rows.slot), 0)
    variance = jnp.where(active, take(smoothed.log_time_variance, rows.slot), 1)
    least = float(jnp.finfo(mean.dtype).eps) ** 0.5
    widen = 1 / jnp.maximum(1 - precision * variance, least)
    cavity_mean, cavity_variance = (mean - shift * variance) * widen, variance * widen
    if rate is None:
        log_z, slope, curvature = _survived(
            cavity_mean, cavity_variance, special.log(rows.time) - data.centre
        )
    else:
        log_z, slope, curvature = _exposed(
            cavity_mean, cavity_variance, jnp.log(rate) + data.centre, rows.kind == REMOVED
        )
        assert rate_gradient is not None
        rate_gradient += jnp.where(active, slope, 0).sum(0) / rate
    curvature = jnp.clip(curvature, 0, (1 - least) / cavity_variance)
    narrow = 1 - cavity_variance * curvature
    target = jnp.stack([curvature, slope + cavity_mean * curvature]) / narrow
    site_log_z = (shift * mean + (shift - precision * cavity_mean) * cavity_mean / widen) / 2
    site_log_z -= special.log(widen) / 2
    gap = (cavity_mean + cavity_variance * slope - mean) ** 2 / (2 * variance)
    gap += (narrow * widen - 1) ** 2 / 4
    updated = sites + damping * (target - sites)
    return Sweep(
        value + jnp.where(active, log_z - site_log_z, 0).sum(0),
        smoothed,
        rate_gradient,
        jnp.where(active & jnp.isfinite(updated), updated, 0),
        jnp.where(active, gap, 0).sum(0),
    )


def settle(model: Gaussian, rate: Array | None, data: Data) -> Sweep:
    """Sweep from empty sites until they stop moving."""
    sites = no_sites(data, model.C.shape[-1])
    if sites is None:
        return sweep(model, None, rate, data, None)
    tolerance = 1e3 * jnp.finfo(sites.dtype).eps ** 2 * joined(data, "count").sum()

    def improve(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        def move() -> tuple[Array, Array]:
            damping = jnp.where(step < 12, 1.0, 0.5).astype(state[0].dtype)
            result = sweep(model, None, rate, data, state[0], damping)
            assert result.sites is not None
            return result.sites, result.slack.max()

        return jax.lax.cond(state[1] > tolerance, move, lambda: state), None

    start = jnp.asarray(sites), jnp.asarray(jnp.inf, sites.dtype)
    (sites, _), _ = jax.lax.scan(improve, start, jnp.arange(_MAX_SWEEPS))
    return sweep(model, None, rate, data, sites)
