"""Count the identified parameters of a continuous model, as the rank of a Jacobian.

A Gaussian forest is fixed by the means and covariances of what is observed. The count is the rank
of their derivative in θ at a generic point, which respects fixed values, features, and data that
has no sisters or only one root.
"""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lemjax.fitting.space import Scales

if TYPE_CHECKING:
    from lemjax.fitting.gaussian_space import GaussianSpace


def _moments(space: GaussianSpace, theta: np.ndarray, depth: int, sisters: bool) -> np.ndarray:
    """For each lane, the moments of all relatives down to ``depth`` generations."""
    count, zero, one = len(space.features), np.zeros(1), np.ones(1)
    features = np.zeros((count, 1))
    scales = Scales(zero, one, zero, one, features, features + 1, features)
    point: Any = jax.tree.map(lambda x: np.moveaxis(x, -1, 0), space.unpack(theta, scales))
    model, lanes = point.model, theta.shape[-1]
    read, level, noise = model.C[:, None], model.offset[:, None], model.noise_variance[:, None]
    if count:
        read = np.concatenate([read, model.features.loading], axis=1)
        level = np.concatenate([level, model.features.mean], axis=1)
        noise = np.concatenate([noise, model.features.sd**2], axis=1)
    views = [read]
    for _ in range(depth):
        views.append(views[-1] @ model.A)

    found, mean, covariance = [], model.root_mean[..., None], model.root_covariance
    for generation in range(depth + 1):
        ahead = np.concatenate(views[: depth - generation + 1], axis=1)
        lineal = ahead @ covariance @ read.mT
        lineal[:, : count + 1] += noise[:, None] * np.eye(count + 1)
        found += [level + (read @ mean)[..., 0], lineal]
        mean = model.A @ mean + (0 if point.drift is None else point.drift[..., None])
        covariance = model.A @ covariance @ model.A.mT
        covariance = covariance + (model.shared_covariance if space.coupled else 0)
        if sisters:
            ahead = ahead[:, : -count - 1]
            found.append(ahead @ covariance @ ahead.mT)
        covariance = covariance + model.state_variance[:, None] * np.eye(space.dims)
    return np.concatenate([part.reshape(lanes, part[0].size) for part in found], axis=1)


@cache
def identified_parameters(space: GaussianSpace, depth: int, sisters: bool) -> int:
    size, generator, step = len(space.free()), np.random.default_rng(0), 1e-4
    ranks = []
    for _ in range(3):
        parts = space.split(generator.uniform(0.5, 1.5, (size, 1)))
        # A rotation has well-separated eigenvalues, and powers that neither vanish nor explode.
        parts["A"] = 0.9 * np.linalg.qr(generator.normal(size=(space.dims,) * 2))[0][..., None]
        theta = space.join(parts) + 0.05 * generator.normal(size=(size, 1))
        far_down, down, up, far_up = (
            _moments(space, theta + steps * step * np.eye(size), depth, sisters)
            for steps in (-2, -1, 1, 2)
        )
        jacobian = 8 * (up - down) - (far_up - far_down)
        ranks.append(np.linalg.matrix_rank(jacobian, rtol=1e-9))
    return int(max(ranks))
