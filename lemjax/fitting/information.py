"""Standard errors from the observed information, and the entries for which it gives none.

The information is a central difference of the kernel's gradient, with the displaced points in the
lanes of the kernel that the fit has compiled already.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lemjax.errors import InputError
from lemjax.fitting import kernel
from lemjax.fitting.gaussian_space import GaussianSpace
from lemjax.fitting.kernel import Layout
from lemjax.fitting.problem import Problem
from lemjax.fitting.quantities import Entries, Quantities, Vectors
from lemjax.fitting.result import Result
from lemjax.survivorship.rates import growth_rates_or_reasons

Points = Float[np.ndarray, "size points"]

_STEP = 1e-4
_MOST_SWEEPS = 60
_FLAT = 0.04
"""Coordinates are of order 1, so less curvature than this, an error of 5, is as good as none."""
_PROBE = 0.02
"""The step for the quantities' derivatives, in standard errors."""


class Errors(NamedTuple):
    standard: Vectors
    """On the scale of ``Quantities.free``."""
    constant: Entries
    boundary: Entries
    flat: Entries


def _gradients(
    problem: Problem, layout: Layout, devices: int, points: Points
) -> tuple[Float[np.ndarray, " points"], Points]:
    """The log-likelihood and its gradient at each point, once the sites there have settled."""
    space, lanes = problem.space, layout.lanes * devices
    data, scales = problem.arrays(layout.sizes, np.float64)
    sites = space.no_sites(data, lanes)
    if layout.shared:
        forest = kernel.place((data, scales), devices)
    else:
        forest = (kernel.place_bundles([kernel.Bundle.of((data, scales), layout.lanes)] * devices),)
    sites = kernel.place(sites, devices)
    size, count = points.shape
    values, gradients = [], []
    for start in range(0, count, lanes):
        theta = points[:, np.arange(start, start + lanes).clip(max=count - 1)]
        gradient: Any = np.inf
        for sweep in range(_MOST_SWEEPS):
            damping = np.full(lanes, 1.0 if sweep < 8 else 0.6)
            controls = np.vstack([theta, damping, np.ones(lanes)])
            stacked, sites = kernel.evaluate(space, devices, controls, (*forest, sites))
            found = kernel.unstack(stacked, size)
            change, gradient = np.abs(found.gradient - gradient).max(), found.gradient
            if sites is None or not change > 1e-5 * _STEP * len(problem.forest):
                break
        values.append(found.value)
        gradients.append(gradient)
    return np.hstack(values)[:count], np.hstack(gradients)[:, :count]


def _vectors(problem: Problem, quantities: Quantities, points: Points) -> Vectors:
    stacked = problem.space.unpack(points, problem.scales)
    each = [
        jax.tree.map(lambda values, lane=lane: np.asarray(values)[..., lane], stacked)
        for lane in range(points.shape[1])
    ]
    rates = growth_rates_or_reasons([point.model for point in each])
    return np.array(
        [
            quantities.vector(point.model, rate, point.rate)
            for point, (rate, _) in zip(each, rates, strict=True)
        ]
    )


@jax.enable_x64()
def standard_errors(
    result: Result, quantities: Quantities, problem: Problem, layout: Layout, devices: int
) -> Errors:
    space = problem.space
    point = space.adopt(result.model, problem)
    if space.fits_rate:
        point = point._replace(rate=np.array([result.removal_rate]))
    theta, free = np.asarray(space.pack(point, problem.scales)), space.free().copy()
    if isinstance(space, GaussianSpace) and space.drifts:
        # The drift says what the offset says, so it stays at zero.
        space.split(free)["drift"][:] = False
    axes = np.eye(len(theta))[:, free[:, 0]]

    def around(steps: Any) -> Points:
        return np.hstack([theta, theta + axes * steps, theta - axes * steps])

    values, gradients = _gradients(problem, layout, devices, around(_STEP))
    if not abs(values[0] - result.log_likelihood) < 0.05 + 1e-4 * len(problem.forest):
        raise InputError(
            f"the model scores {values[0]:.6g} on these cells, not the {result.log_likelihood:.6g} "
            "of its fit, so they are not the cells that were fitted"
        )
    up, down = np.split(axes.T @ gradients[:, 1:], 2, axis=1)
    information = (down - up + (down - up).T) / (4 * _STEP)
    if not np.isfinite(information).all():
        raise InputError("the likelihood is not smooth around the estimate")

    steps = _PROBE / np.sqrt(np.diag(information).clip(1))
    vectors = _vectors(problem, quantities, around(steps))
    centre, (up, down) = vectors[0], np.split(vectors[1:], 2)
    curvature, directions = np.linalg.eigh(information)
    spread = directions / np.sqrt(curvature.clip(_FLAT))

    def variances(difference: Vectors) -> Vectors:
        return (spread.T @ (difference / (2 * steps[:, None]))) ** 2

    parts = variances(up - down)
    firm, loose = parts[curvature > _FLAT].sum(0), parts[curvature <= _FLAT].sum(0)
    # At a boundary an entry is the square of a coordinate: it bends, and has next to no slope.
    bend = np.abs(up + down - 2 * centre).sum(0) / (2 * _PROBE**2)
    constant = (np.abs(vectors - centre) <= 1e-13 * np.abs(centre)).all(0)
    boundary = (bend > 2.5 * np.sqrt(firm + loose)) & ~constant
    flat = ~(loose <= 0.25 * firm) & ~constant & ~boundary
    standard = np.sqrt(variances(quantities.free(up) - quantities.free(down)).sum(0))
    return Errors(np.where(constant, 0, standard), constant, boundary, flat)
