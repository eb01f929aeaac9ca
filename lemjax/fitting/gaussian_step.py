"""The M-step of the continuous model, in closed form from the smoother's gradient."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from lemjax.engine.passes import split_slots
from lemjax.models import small
from lemjax.models.gaussian import Gaussian
from lemjax.models.gaussian_passes import Smoothed
from lemjax.models.observations import NOTHING, Data, joined
from lemjax.models.small import Matrix, matmul, transpose
from lemjax.models.values import replace


def _variance(variance: Array, gradient: Array, count: Array) -> Array:
    """The mean squared disturbance, given the gradient in its variance."""
    return jnp.maximum(variance + 2 * variance**2 * gradient / jnp.maximum(count, 1), 0)


def _covariance(covariance: Matrix, gradient: Matrix, count: Array) -> Matrix:
    change = matmul(covariance, matmul(gradient, covariance))
    return covariance + (change + transpose(change)) / jnp.maximum(count, 1)


def _regression(moments: Matrix, gradient: Array, free: Bool[np.ndarray, "rows columns"]) -> Array:
    """``gradient @ inverse(moments)``, with each row held to its own free columns."""
    mask = jnp.asarray(free.T[..., None], moments.dtype)
    system = moments[:, :, None] * small.outer(mask, mask)
    return transpose(small.solve(system, (transpose(gradient) * mask)[:, None])[:, 0])


def maximise(
    model: Gaussian,
    drift: Array | None,
    smoothed: Smoothed,
    data: Data,
    *,
    noise_floor: Any = 0.0,
    free_inheritance: Bool[np.ndarray, "dims dims"] | None = None,
) -> tuple[Gaussian, Array | None]:
    """The next model and drift. C stays as it is, since the state's scale is free."""
    dims, gradient = model.dims, smoothed.gradient
    dtype = model.A.dtype
    rows, root_rows = split_slots(data.schedule, data.row)
    roots = (root_rows > 0).sum(0).astype(dtype)
    observed = (joined(data, "count") * (joined(data, "kind") != NOTHING)).sum(0)
    daughters = smoothed.mothers[dims, dims]

    free = np.full((dims, dims + 1), drift is not None)
    free[:, :dims] = True if free_inheritance is None else free_inheritance
    slope = jnp.concatenate([gradient.A, smoothed.drift_gradient[:, None]], axis=1)
    step = _regression(smoothed.mothers, slope, free)
    # Without noise of its own, a component's row of A would never move.
    own = jnp.maximum(model.state_variance, 0.01 * model.noise_variance)
    noise = small.identity(dims, model.A) * own
    shared = model.shared_covariance
    if shared is not None:
        assert gradient.shared_covariance is not None
        mixing = 1 if free[:, :dims].all() else small.identity(dims, noise)
        noise += rows.shape[1] * shared * mixing
        shared = _covariance(shared, gradient.shared_covariance, daughters / rows.shape[1])
    step = matmul(noise, step)

    features = model.features
    if features is not None:
        assert features.loading is not None
        assert gradient.features is not None
        assert gradient.features.loading is not None
        assert smoothed.measured is not None
        slope = jnp.concatenate([gradient.features.loading, gradient.features.mean[:, None]], 1)
        moments = jnp.moveaxis(smoothed.measured, 0, 2)
        move = features.sd**2 * small.solve(moments, transpose(slope)[:, None])[:, 0]
        square = _variance(
            features.sd**2, gradient.features.sd / (2 * features.sd), moments[-1, -1]
        )
        features = replace(
            features,
            loading=features.loading + transpose(move[:dims]),
            mean=features.mean + move[dims],
            sd=jnp.sqrt(square),
        )

    # The likelihood is quadratic in the roots' mean. Plain EM would stall where their covariance
    # is zero, so that mean goes straight to its conditional maximum.
    root_step = small.solve(smoothed.root_information, gradient.root_mean[:, None])[:, 0]
    excess = model.noise_variance - noise_floor
    updated = replace(
        model,
        A=model.A + step[:, :dims],
        offset=model.offset + model.noise_variance * gradient.offset / jnp.maximum(observed, 1),
        state_variance=_variance(model.state_variance, gradient.state_variance, daughters),
        noise_variance=noise_floor + _variance(excess, gradient.noise_variance, observed),
        shared_covariance=shared,
        root_mean=model.root_mean + root_step,
        root_covariance=_covariance(model.root_covariance, gradient.root_covariance, roots),
        features=features,
    )
    return updated, None if drift is None else drift + step[:, dims]
