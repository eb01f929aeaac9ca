"""Starting models drawn around the data, one per lane.

Start i depends on the seed, on i and on its own forest alone, so asking for more starts, or
fitting other forests beside it, changes none of them.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from lemjax.models.discrete import Discrete
from lemjax.models.features import Features
from lemjax.models.gaussian import Gaussian
from lemjax.models.values import assemble

if TYPE_CHECKING:
    from lemjax.fitting.discrete_space import DiscreteSpace
    from lemjax.fitting.gaussian_space import GaussianSpace
    from lemjax.fitting.problem import Problem


@lru_cache(maxsize=64)
def _uniform(seed: int, stream: int, shape: tuple[int, ...], count: int) -> np.ndarray:
    draws = np.moveaxis(np.random.default_rng([seed, stream]).random((count, *shape)), 0, -1)
    draws.flags.writeable = False
    return draws


def discrete(space: DiscreteSpace, problem: Problem, count: int, seed: int) -> Discrete:
    """Start 0 splits the durations by size and start 1 by spread. The rest are random."""
    k, scales, times = space.states, problem.scales, problem.sorted_durations
    ladder = (np.arange(k) + 0.5) / k
    level = 0.03 + 0.94 * _uniform(seed, 0, (k,), count)
    width = 0.3 * 4 ** _uniform(seed, 1, (k,), count)
    level[:, 0], width[:, 0] = ladder, k**-0.5
    if count > 1:
        level[:, 1], width[:, 1] = 0.45 + 0.1 * ladder, 0.3 * 6**ladder
    if count > 2 and (space.known or space.fixed):
        # The labels matter here, so the first start is also tried the other way round.
        level[:, 2], width[:, 2] = ladder[::-1], k**-0.5
    mean = times[(level * len(times)).astype(int)] * (1 + 0.01 * (level - 0.5))
    sd = np.maximum(width * scales.spread * mean, 1.5 * scales.floor)

    stay = 0.3 + 0.6 * _uniform(seed, 2, (), count)
    stay[:2] = 0.5
    wander = 0.5 + _uniform(seed, 3, (k, k), count)
    transition = stay * np.eye(k)[..., None] + (1 - stay) * wander / wander.sum(1, keepdims=True)
    joint = None
    if space.coupled:
        alike = 0.2 + 0.6 * _uniform(seed, 4, (), count)
        joint = transition[:, :, None] * (
            alike * np.eye(k)[..., None] + (1 - alike) * transition[:, None]
        )
    features = None
    if space.features:
        shift = 2 * _uniform(seed, 5, (len(space.features), k), count) - 1
        shift[..., 0] = 0
        size = scales.feature_sd[:, None]
        spread = np.maximum(size, 1.5 * scales.feature_floor[:, None]) + 0 * shift
        features = Features(space.features, scales.feature_mean[:, None] + size * shift, spread)
    death_rate = (problem.deaths + 0.5) / (len(times) * times.mean()) * np.ones((k, count))
    return assemble(
        Discrete,
        transition=transition,
        joint=joint,
        root=np.full((k, count), 1 / k),
        lifetime=space.family.from_moments(mean, sd),
        death_rate=death_rate if space.death else None,
        features=features,
    )


def gaussian(space: GaussianSpace, problem: Problem, count: int, seed: int) -> Gaussian:
    """Random eigenvalues inside the unit circle, with the data's variance shared out at random."""
    k, scales = space.dims, problem.scales
    eye, variance = np.eye(k)[..., None], scales.spread**2
    diagonal = 0.95 - 1.6 * _uniform(seed, 0, (k,), count) ** 1.5
    diagonal[:, 0] = np.linspace(0.7, -0.3, k)
    mixing = (2 * _uniform(seed, 1, (k, k), count) - 1) * _uniform(seed, 2, (), count)
    A = eye * diagonal + (1 - eye) * mixing
    radius = np.abs(np.linalg.eigvals(np.moveaxis(A, -1, 0))).max(-1, initial=0)
    A = A * np.minimum(0.97 / np.maximum(radius, 1e-3), 1)
    shares = 0.1 + _uniform(seed, 3, (k + 1,), count)
    shares = variance * shares / shares.sum(0)
    own = shares[:k] * (1 - diagonal**2)
    together = 0.2 + 0.6 * _uniform(seed, 4, (k,), count) if space.coupled else 0

    offset = space.hold("offset", scales.centre * np.ones(count))
    root_mean = np.zeros((k, count))
    if k and "offset" in dict(space.fixed):
        # The state must carry the mean, which takes an eigenvalue near one.
        root_mean[0] = problem.root_log_duration - offset
        A[0, 0], A[1:, 0] = 1, 0.1 * A[1:, 0]
    features = None
    if space.features:
        loading = 2 * _uniform(seed, 5, (len(space.features), k), count) - 1
        loading = loading * 0.5 * (scales.feature_sd / scales.spread)[:, None]
        sd = np.maximum(scales.feature_sd, 1.5 * scales.feature_floor) * np.ones(count)
        mean = scales.feature_mean - (loading * root_mean).sum(1)
        features = Features(space.features, mean, sd, loading)
    least = (scales.floor * np.exp(-scales.centre)) ** 2
    return assemble(
        Gaussian,
        A=A,
        C=np.ones((k, count)),
        offset=offset,
        state_variance=own * (1 - together),
        noise_variance=shares[k] + least,
        shared_covariance=eye * own * together if space.coupled else None,
        root_mean=root_mean,
        root_covariance=eye * shares[:k],
        features=features,
    )
