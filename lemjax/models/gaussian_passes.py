"""The Kalman smoother on trees.

Upward messages are Gaussian factors exp(−xᵀJx / 2 + hᵀx). Noise is integrated out one direction
at a time, and only then is a cell's own observation folded in. So neither A, nor a covariance, nor
the noise variance is ever inverted, and any of them may be singular or tiny. The downward pass is
the disturbance smoother, whose residuals give the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lemjax.engine.passes import downward, join_slots, split_slots, take, total, upward
from lemjax.models import small, special
from lemjax.models.gaussian import Gaussian
from lemjax.models.observations import Data, joined
from lemjax.models.small import Matrix, Vector, dot, matmul, matvec, outer, transpose
from lemjax.models.values import replace

_LOG_TWO_PI = float(np.log(2 * np.pi))


class Evidence(NamedTuple):
    """What each row says of u = log τ − centre.

    A soft row is the factor exp(−precision u² / 2 + shift u). Any other row has precision 1, and
    its u is exactly its shift.
    """

    soft: Float[Array, "rows lanes"]
    precision: Float[Array, "rows lanes"]
    shift: Float[Array, "rows lanes"]


class Factor(NamedTuple):
    J: Matrix
    h: Vector


class Moments(NamedTuple):
    mean: Vector
    covariance: Matrix


class Smoothed(NamedTuple):
    log_likelihood: Float[Array, " lanes"]
    """Of the log durations and features, leaving out the soft rows' own normalisation."""
    gradient: Gaussian
    drift_gradient: Float[Array, "dims lanes"]
    mothers: Float[Array, "dims+1 dims+1 lanes"]
    """Second moments of (x, 1) over mothers, each counted once per daughter."""
    measured: Float[Array, "features dims+1 dims+1 lanes"] | None
    """The same over the cells in which each feature was measured."""
    root_information: Float[Array, "dims dims lanes"]
    """Minus the curvature of the log-likelihood in the roots' mean."""
    states: Moments
    log_time_mean: Float[Array, "slots lanes"]
    log_time_variance: Float[Array, "slots lanes"]


class _Noise:
    """A covariance that is added to the state: full, or diagonal and then cheaper."""

    def __init__(self, covariance: Array, *, full: bool) -> None:
        self._full, self._covariance = full, covariance
        self._terms = small.rank_one_terms(covariance) if full else list(enumerate(covariance))

    def times(self, matrix: Matrix) -> Matrix:
        if self._full:
            return matmul(self._covariance, matrix)
        return self._covariance[:, None] * matrix

    def absorb(self, factor: Factor, weights: Vector) -> tuple[Factor, "_Absorbed"]:
        """Integrate the noise out of a factor, following the value of ``weights @ x`` along."""
        J, h = factor
        zero = jnp.zeros(h.shape[1:], h.dtype)
        mean, variance, exponent, determinant = zero, zero, zero, zero + 1
        weights = weights + zero
        for direction, size in self._terms:

            def along(values: Array, direction: Array | int = direction) -> Array:
                if isinstance(direction, int):
                    return values[direction]
                return dot(
                    direction if values.ndim == direction.ndim else direction[:, None], values
                )

            column, pull, weight = along(J), along(h), along(weights)
            stretch = 1 + size * along(column)
            gain = size / stretch
            J, h = J - gain * outer(column, column), h - gain * pull * column
            weights = weights - gain * weight * column
            mean, variance = mean + gain * weight * pull, variance + gain * weight**2
            exponent, determinant = exponent + gain * pull**2, determinant * stretch
        return Factor(J, h), _Absorbed(weights, mean, variance, exponent, determinant)

    def smooth(self, before: Moments, factor: Factor) -> tuple[Moments, Vector, Matrix]:
        """The posterior after the noise, and the gradients in the mean and the covariance."""
        J, h = factor
        residual = h - matvec(J, before.mean)
        spread = matmul(J, before.covariance)
        slope = (outer(residual, residual) - J + matmul(spread, J)) / 2
        eye = small.identity(len(J), J)
        keep = eye - self.times(J)
        carried = before.covariance - self.times(spread)
        covariance = matmul(carried + self.times(eye), transpose(keep))
        mean = before.mean + self.times(residual[:, None])[:, 0]
        return Moments(mean, covariance), residual, slope


class _Absorbed(NamedTuple):
    """Given the state m before the noise, ``weights @ x`` is N(weights @ m + mean, variance)."""

    weights: Vector
    mean: Array
    variance: Array
    exponent: Array
    """Twice the log of the integral's constant, apart from its determinant."""
    determinant: Array


class _Cell(NamedTuple):
    """What the downward pass needs of a cell. The last five describe u given the state m."""

    factor: Factor
    weights: Vector
    mean: Array
    variance: Array
    precision: Array
    pull: Array


def _cell_up(
    below: Factor, evidence: Evidence, values: Array | None, model: Gaussian, noise: _Noise
) -> tuple[_Cell, Array, Array]:
    """A cell's factor on the state before her own noise, its exponent and its determinant."""
    exponent = jnp.zeros(below.h.shape[1:], below.h.dtype)
    if model.features is not None:
        assert values is not None
        seen, gap, inverse = _feature_gaps(model, values)
        loading = model.features.loading
        assert loading is not None
        below = Factor(
            below.J + dot(inverse[:, None, None], loading[:, :, None] * loading[:, None]),
            below.h + dot((inverse * gap)[:, None], loading),
        )
        constant = 2 * jnp.log(model.features.sd) + _LOG_TWO_PI
        exponent -= total(inverse * gap**2 + jnp.where(seen, constant, 0))
    (J, h), through = noise.absorb(below, model.C)
    soft, precision, shift = evidence
    mean, variance = through.mean + model.offset, through.variance + model.noise_variance
    stretch = soft + precision * variance
    inverse = 1 / stretch
    pull = (shift - precision * mean) * inverse
    precision = precision * inverse
    exponent += through.exponent + jnp.where(
        soft > 0,
        shift * (shift * variance + mean) * inverse + pull * mean,
        (mean - shift) * pull - _LOG_TWO_PI,
    )
    weights = through.weights
    factor = Factor(J + precision * outer(weights, weights), h + pull * weights)
    cell = _Cell(factor, weights, mean, variance, precision, pull)
    return cell, exponent, through.determinant * stretch


def _feature_gaps(model: Gaussian, values: Array) -> tuple[Array, Array, Array]:
    """Which values exist, their distance from the mean, and their inverse variance or zero."""
    assert model.features is not None
    seen = ~jnp.isnan(values)
    gap = jnp.where(seen, values, model.features.mean) - model.features.mean
    return seen, gap, jnp.where(seen, model.features.sd**-2, 0)


def _cell_down(
    before: Moments, cell: _Cell, noise: _Noise
) -> tuple[Moments, tuple[Array, ...], tuple[Array, Array]]:
    """A cell's posterior, her terms of the gradient, and the posterior of her u."""
    state, residual, slope = noise.smooth(before, cell.factor)
    linked = matvec(before.covariance, cell.weights)
    level, spread = dot(cell.weights, before.mean), dot(cell.weights, linked)
    pull = cell.pull - cell.precision * level
    curvature = cell.precision - cell.precision**2 * spread
    # The covariance of the state with the observation's residual, as the slope in C needs it.
    carried = linked - noise.times(matvec(cell.factor.J, linked)[:, None])[:, 0]
    covariance = carried + noise.times(cell.weights[:, None])[:, 0]
    terms = (
        residual,
        slope,
        pull,
        (pull**2 - curvature) / 2,
        pull * state.mean - cell.precision * covariance,
    )
    free = 1 - cell.precision * cell.variance
    log_time = cell.mean + level + cell.variance * pull, free * (cell.variance + free * spread)
    return state, terms, log_time


def _second_moments(state: Moments) -> Matrix:
    extended = jnp.concatenate([state.mean, jnp.ones((1, *state.mean.shape[1:]), state.mean.dtype)])
    padding = [(0, 1), (0, 1)] + [(0, 0)] * (extended.ndim - 1)
    return outer(extended, extended) + jnp.pad(state.covariance, padding)


def _widen(model: Gaussian, axes: int) -> Gaussian:
    """The model with ``axes`` new axes before the lanes."""
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *(1,) * axes, x.shape[-1]), model)


def smooth(model: Gaussian, drift: Array | None, evidence: Evidence, data: Data) -> Smoothed:
    """Both passes, for x' = A x + drift + w. Unused outputs cost nothing under ``jit``."""
    dims, lanes = model.C.shape
    dtype, schedule = model.C.dtype, data.schedule
    centred = replace(model, offset=model.offset - data.centre)
    flat, wide = _widen(centred, 1), _widen(centred, 2)
    own = _Noise(wide.state_variance, full=False)
    shared = None if flat.shared_covariance is None else _Noise(flat.shared_covariance, full=True)
    first = _Noise(flat.root_covariance, full=True)
    values = None if model.features is None else joined(data, "features")
    rows, root_rows = split_slots(schedule, data.row)
    daughters = range(rows.shape[1])

    def observed(row: Array) -> tuple[Evidence, Array | None]:
        measured = None if values is None else take(values, row)
        return Evidence(*(take(part, row) for part in evidence)), measured

    def over_daughters(terms: Array) -> Array:
        return total(terms[..., d, :, :] for d in daughters)

    def up(below: Factor, row: Array) -> tuple[Factor, Array, tuple[_Cell, Factor]]:
        cell, exponent, determinants = _cell_up(below, *observed(row), wide, own)
        factor, exponent = Factor(*map(over_daughters, cell.factor)), over_daughters(exponent)
        determinant = determinants[0]
        for d in daughters[1:]:
            determinant *= determinants[d]
        if shared is not None:
            factor, through = shared.absorb(factor, flat.C)
            exponent, determinant = exponent + through.exponent, determinant * through.determinant
        h = factor.h
        if drift is not None:
            h = h - matvec(factor.J, drift[:, None])
            exponent += dot(h + factor.h, drift[:, None])
        back = transpose(flat.A)
        message = Factor(matmul(back, matmul(factor.J, flat.A)), matvec(back, h))
        return message, exponent - special.log(determinant), (cell, factor)

    def down(mother: Moments, inputs: tuple) -> tuple[Moments, tuple, tuple[Array, Array]]:
        row, (cell, factor) = inputs
        inherited = matmul(flat.A, mother.covariance)
        mean = matvec(flat.A, mother.mean) + (0 if drift is None else drift[:, None])
        before = Moments(mean, matmul(inherited, transpose(flat.A)))
        residual = factor.h - matvec(factor.J, mean)
        slope_a = outer(residual, mother.mean) - matmul(factor.J, inherited)
        slope_shared = None
        if shared is not None:
            before, _, slope_shared = shared.smooth(before, factor)
        before = Moments(before.mean[:, None], before.covariance[:, :, None])
        state, (_, slope, *observation), log_time = _cell_down(before, cell, own)
        # Coupled sisters are counted as a full family, which keeps their M-step in closed form.
        count = over_daughters((row > 0).astype(dtype))
        count = count if shared is None else len(daughters) * jnp.minimum(count, 1)
        cells = tuple(map(over_daughters, (small.diagonal(slope), *observation)))
        return (
            state,
            (slope_a, residual, slope_shared, count * _second_moments(mother), cells),
            log_time,
        )

    leaf = Factor(jnp.zeros((dims, dims, lanes), dtype), jnp.zeros((dims, lanes), dtype))
    below, twice, kept = upward(schedule, leaf, up, rows)
    root, exponent, determinant = _cell_up(below, *observed(root_rows), flat, first)
    J, h = root.factor
    exponent += dot(2 * h - matvec(J, flat.root_mean), flat.root_mean)
    twice += (exponent - jnp.log(determinant)).sum(0)

    before = Moments(flat.root_mean, jnp.zeros_like(flat.root_covariance))
    root_state, root_terms, root_log_time = _cell_down(before, root, first)
    states, sums, log_time = downward(schedule, root_state, down, (rows, kept))
    slope_a, slope_drift, slope_shared, mothers, (slope_own, *observation) = sums
    slope_mean, slope_root, *root_observation = (term.sum(-2) for term in root_terms)
    offset, noise, weights = map(jnp.add, observation, root_observation)
    slope_features, measured = None, None
    if values is not None:
        slope_features, measured = _feature_slopes(flat, take(values, data.row), states)
    gradient = replace(
        model,
        A=slope_a,
        C=weights,
        offset=offset,
        state_variance=slope_own,
        noise_variance=noise,
        shared_covariance=slope_shared,
        root_mean=slope_mean,
        root_covariance=slope_root,
        features=slope_features,
    )
    by_slot = map(join_slots, log_time, root_log_time)
    return Smoothed(
        twice / 2, gradient, slope_drift, mothers, measured, J.sum(-2), states, *by_slot
    )


def _feature_slopes(model: Gaussian, values: Array, states: Moments) -> tuple[object, Array]:
    features = model.features
    assert features is not None
    assert features.loading is not None
    seen, gap, inverse = _feature_gaps(model, values)
    loading = transpose(features.loading)
    residual = gap - dot(loading, states.mean[:, None])
    linked = matmul(states.covariance, loading)
    square = residual**2 + dot(loading, linked)
    slopes = replace(
        features,
        mean=(inverse * residual).sum(-2),
        sd=((inverse * square - seen) / features.sd).sum(-2),
        loading=transpose((inverse * (residual * states.mean[:, None] - linked)).sum(-2)),
    )
    return slopes, (seen[:, None, None] * _second_moments(states)).sum(-2)
