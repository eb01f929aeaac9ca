"""What the data can tell apart: normal forms, alignment, memory and kin correlations.

Relabelling discrete states leaves the likelihood unchanged, and so does any change of basis of the
continuous state. Everything here takes concrete models and works in NumPy.
"""

import itertools
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lemjax.errors import InputError
from lemjax.models.discrete import Discrete
from lemjax.models.gaussian import Gaussian
from lemjax.models.gaussian_growth import instability
from lemjax.models.values import replace

Model = TypeVar("Model", Discrete, Gaussian)
Matrix = Float[np.ndarray, "dims dims"]
Bases = Float[np.ndarray, "... dims dims"]

_MOST_PERMUTED = 6


class Mode(NamedTuple):
    """One eigenvalue of the inheritance, and how it shows along a lineage."""

    eigenvalue: complex
    memory: float
    """Generations in which it decays by a factor e; infinite if it does not decay."""
    pattern: str
    """``aperiodic``, ``alternating`` or ``oscillating``."""
    period: float | None
    """Generations per cycle, unless it is aperiodic."""


def permute(model: Model, order: ArrayLike) -> Model:
    """The same model, in which state or component ``i`` is the old one ``order[i]``."""
    plain, index = _in_numpy(model), np.asarray(order)
    size = _size(model)
    if index.ndim != 1 or sorted(index.tolist()) != list(range(size)):
        raise InputError(f"order must hold each of 0 to {size - 1} once; got {index.tolist()}")
    index = index.astype(int)
    if isinstance(model, Gaussian):
        return change_basis(plain, np.eye(size)[index])
    moved = jax.tree.map(
        lambda leaf: leaf[np.ix_(*[index] * leaf.ndim)], replace(plain, features=None)
    )
    return replace(moved, features=jax.tree.map(lambda leaf: leaf[:, index], plain.features))


def change_basis(model: Gaussian, basis: Matrix) -> Any:
    """The model of the state ``basis @ x``. The basis must keep Σw diagonal."""
    inverse = np.linalg.inv(basis)

    def congruent(covariance: Any) -> Matrix:
        moved = basis @ covariance @ basis.T
        return (moved + moved.T) / 2

    features, shared = model.features, model.shared_covariance
    return replace(
        model,
        A=basis @ model.A @ inverse,
        C=model.C @ inverse,
        state_variance=basis**2 @ model.state_variance,
        shared_covariance=None if shared is None else congruent(shared),
        root_mean=basis @ model.root_mean,
        root_covariance=congruent(model.root_covariance),
        features=features and replace(features, loading=features.loading @ inverse),
    )


def normal_form(model: Gaussian) -> Gaussian:
    """The equivalent model with C = 1, its components in falling order of their entry A[i, i].

    A component that never reaches log τ, and cannot be mixed with one that does, has no such form
    and keeps its C. That happens only when log τ sees next to none of the state's own noise.
    """
    if not isinstance(model, Gaussian):
        raise InputError(f"normal_form takes a Gaussian model; got {type(model).__name__}")
    plain = _in_numpy(model)
    if not model.dims or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(plain)):
        return plain
    for component in range(model.dims):
        plain = _made_visible(plain, component)
    share = abs(plain.C) * _typical_size(plain)
    visible = share > 1e-7 * max(share.max(), np.sqrt(plain.noise_variance))
    plain = change_basis(plain, np.diag(np.where(visible, plain.C, 1)))
    plain = replace(plain, C=np.where(visible, 1.0, plain.C))
    return permute(plain, np.lexsort((-plain.state_variance, -np.diag(plain.A).round(12))))


def _typical_size(model: Any) -> Float[np.ndarray, " dims"]:
    """The root mean square of each component once noise has had time to reach it, or else 1."""
    moment = model.root_covariance + np.outer(model.root_mean, model.root_mean)
    for _ in range(model.dims + 1):
        moment = model.A @ moment @ model.A.T + _lineage_noise(model)
    size = np.sqrt(np.diag(moment).clip(0))
    return np.where(size > 0, size, 1)


def _made_visible(model: Any, faint: int) -> Any:
    """Mix a component that log τ hardly sees with the best seen, since C = 1 would divide by 0."""
    size = _typical_size(model)
    share, noise = abs(model.C) * size, np.sqrt(model.state_variance) / size
    seen = int(np.lexsort((share, share * noise))[-1])
    if share[faint] >= 1e-3 * share[seen] or noise[seen] < 1e-4 * noise[faint]:
        return model
    ratio = noise[faint] / noise[seen] if noise[faint] else 0.0
    amount = 1 / max(1, ratio)
    basis = np.eye(model.dims)
    # The second entry cancels the covariance of the noise that the first brings about.
    basis[seen, faint] = -amount * size[seen] / size[faint]
    basis[faint, seen] = amount * ratio**2 * size[faint] / size[seen]
    return change_basis(model, basis)


def align(model: Model, reference: Model) -> Model:
    """The model equivalent to ``model`` that is closest to ``reference``, to compare entries.

    Discrete states are relabelled. A continuous state is turned through the k(k − 1)/2 directions
    that the normal form leaves free, and takes the reference's C where that is not zero.
    """
    plain, target = _in_numpy(model), _in_numpy(reference)
    if isinstance(model, Gaussian) != isinstance(reference, Gaussian):
        raise InputError("a discrete and a continuous model cannot be aligned")
    if _size(model) != _size(reference):
        raise InputError(
            f"the model has size {_size(model)} and the reference {_size(reference)}, "
            "so they cannot be aligned"
        )
    if isinstance(model, Gaussian):
        return _closest_basis(normal_form(plain), target)
    return permute(model, matching_order(plain, target))


def matching_order(model: Discrete, reference: Discrete) -> np.ndarray:
    """The order for ``permute`` that best matches lifetimes, switching, death and features."""

    def distance(mean: Any, sd: Any, other_mean: Any, other_sd: Any) -> Matrix:
        """Between each state of the reference, in rows, and each state of the model."""
        gap = (other_mean[:, None] - mean) ** 2 / (other_sd[:, None] ** 2 + sd**2)
        return gap + np.log(other_sd[:, None] / sd) ** 2

    cost = distance(*_moments(model), *_moments(reference))
    if model.death_rate is not None and reference.death_rate is not None:
        deaths = np.asarray(reference.death_rate)[:, None] - np.asarray(model.death_rate)
        cost += (deaths * _moments(reference)[0][:, None]) ** 2
    for law, other in _common_features(model, reference):
        cost += distance(law["mean"], law["sd"], other["mean"], other["sd"])
    transition, target = np.asarray(model.transition), np.asarray(reference.transition)
    if model.states > _MOST_PERMUTED:
        from scipy.optimize import linear_sum_assignment

        cost += (np.diag(target)[:, None] - np.diag(transition)) ** 2
        return linear_sum_assignment(cost)[1]
    orders = np.array(list(itertools.permutations(range(model.states))))
    switching = ((transition[orders[:, :, None], orders[:, None]] - target) ** 2).sum((1, 2))
    return orders[np.argmin(cost[np.arange(model.states), orders].sum(1) + switching)]


def _closest_basis(model: Any, reference: Any) -> Any:
    weights = np.where(reference.C == 0, 1, reference.C)
    # Distances are measured where C = 1, so that the reference's units do not matter.
    target = change_basis(reference, np.diag(weights))
    best = model
    if model.dims > 1 and (model.C == 1).all():
        basis = _descend(
            partial(_gaps, model, target), _starts(model, target), model.state_variance
        )
        best = change_basis(model, np.linalg.inv(basis).sum(0)[:, None] * basis)
    best = change_basis(best, np.diag(1 / weights))
    return replace(best, C=np.where(np.isclose(best.C, weights, 1e-10, 0), weights, best.C))


def _gaps(model: Any, target: Any, bases: Bases) -> Float[np.ndarray, "... entries"]:
    """The differences from the target in each basis, once that is rescaled to keep C = 1."""
    inverse = np.linalg.inv(bases)
    seen = inverse.sum(-2)
    bases, inverse = seen[..., None] * bases, inverse / seen[..., None, :]
    spread = np.trace(_lineage_noise(target)) + target.noise_variance
    parts = [
        bases @ model.A @ inverse - target.A,
        (bases**2 @ model.state_variance - target.state_variance) / spread,
    ]
    if model.shared_covariance is not None and target.shared_covariance is not None:
        parts.append(
            (bases @ model.shared_covariance @ bases.mT - target.shared_covariance) / spread
        )
    for law, other in _common_features(model, target):
        size = np.hypot(np.linalg.norm(other["loading"]), other["sd"] / np.sqrt(spread))
        parts.append((law["loading"] @ inverse - other["loading"]) / size)
    return np.concatenate([part.reshape(*bases.shape[:-2], -1) for part in parts], axis=-1)


@np.errstate(all="ignore")
def _descend(
    gaps: Callable[[Bases], np.ndarray], bases: Bases, variance: Float[np.ndarray, " dims"]
) -> Matrix:
    """Levenberg-Marquardt from the best starts at once, over the bases that keep Σw diagonal."""
    dims = len(variance)
    rows, columns = np.triu_indices(dims, 1)
    total, each = variance[rows] + variance[columns], np.arange(len(rows))
    part = np.where(total > 0, variance[rows] / total, 0.5)
    # Rotations of the whitened noise, which become shears where a variance is 0.
    generators = np.zeros((len(rows), dims, dims))
    generators[each, rows, columns], generators[each, columns, rows] = part, part - 1

    def turn(generator: Bases) -> Bases:
        return np.linalg.solve(np.eye(dims) - generator / 2, np.eye(dims) + generator / 2)

    def cost(bases: Bases) -> np.ndarray:
        return np.nan_to_num((gaps(bases) ** 2).sum(-1), nan=np.inf)

    bases = bases[np.argsort(cost(bases))[: 4 * dims]]
    damping, least, nudges = np.full(len(bases), 1e-2), cost(bases), turn(1e-7 * generators)
    for _ in range(50):
        gap = gaps(bases)[:, None]
        slope = (gaps(bases[:, None] @ nudges) - gap) / 1e-7
        curvature = slope @ slope.mT
        ridge = damping * np.trace(curvature, axis1=1, axis2=2) + 1e-12
        step = np.linalg.solve(
            curvature + ridge[:, None, None] * np.eye(len(rows)), -slope @ gap.mT
        )
        step = np.nan_to_num(step[..., 0]).clip(-2, 2)
        trial = bases @ turn(np.tensordot(step, generators, 1))
        better = (reached := cost(trial)) < least
        bases[better], least[better] = trial[better], reached[better]
        damping = np.maximum(damping * np.where(better, 0.25, 8), 1e-12)
    return bases[least.argmin()]


def _starts(model: Any, target: Any) -> Bases:
    """Permutations, random rotations, and the rotation that best matches the responses to noise."""
    dims, generator = model.dims, np.random.default_rng(0)
    orders = itertools.islice(itertools.permutations(range(dims)), 120)
    starts = [np.eye(dims)[list(order)] for order in orders]
    sd = np.sqrt(model.state_variance)
    if sd.min() <= 1e-5 * sd.max():
        return np.array(starts)

    def responses(of: Any) -> Matrix:
        lags = [of.C @ np.linalg.matrix_power(of.A, lag) for lag in range(dims)]
        return np.array(lags) * np.sqrt(of.state_variance)

    left, _, right = np.linalg.svd(responses(target).T @ responses(model))
    rotations = [left @ right, *np.linalg.qr(generator.normal(size=(12 * dims, dims, dims)))[0]]
    return np.array(starts + [rotation / sd for rotation in rotations])


def modes(model: Discrete | Gaussian) -> list[Mode]:
    """The eigenvalues of A, or those of T after its 1, longest memory first."""
    plain = _in_numpy(model)
    if isinstance(model, Gaussian):
        values = model.eigenvalues
    else:
        values = np.linalg.eigvals(_stochastic(plain.transition)).astype(complex)
        values = np.delete(values, abs(values - 1).argmin())
        values = values[np.lexsort((-values.imag, -abs(values)))]
    found = []
    for value in values.tolist():
        modulus = abs(value)
        memory = np.inf if modulus > 1 - 1e-12 else -1 / np.log(modulus) if modulus else 0.0
        # Rounding splits a repeated real eigenvalue into a pair that is slightly complex.
        if abs(value.imag) > 1e-5:
            period = 2 * np.pi / abs(float(np.angle(value)))
            found.append(Mode(value, float(memory), "oscillating", period))
        elif value.real < -1e-12:
            found.append(Mode(value, float(memory), "alternating", 2.0))
        else:
            found.append(Mode(value, float(memory), "aperiodic", None))
    return found


def kin_correlation(model: Discrete | Gaussian, up: int, down: int) -> float:
    """The correlation of the division times of two relatives, in the stationary forward process.

    Their last common ancestor is ``up`` generations above one and ``down`` above the other: (1, 0)
    is a mother, (1, 1) a sister and (2, 2) a cousin. Death and selection are left out.
    """
    value, reason = kin_correlation_or_reason(model, up, down)
    if value is None:
        raise InputError(f"the model implies no kin correlation: {reason}")
    return value


def kin_correlation_or_reason(
    model: Discrete | Gaussian, up: int, down: int
) -> tuple[float | None, str | None]:
    for name, steps in (("up", up), ("down", down)):
        if not isinstance(steps, Integral) or steps < 0:
            raise InputError(f"{name} must be a whole number of generations; got {steps!r}")
    plain = _in_numpy(model)
    if isinstance(model, Gaussian) and (reason := instability(model)):
        return None, reason
    if up == down == 0:
        return 1.0, None
    correlation = _gaussian_kin if isinstance(model, Gaussian) else _discrete_kin
    return float(correlation(plain, max(up, down), min(up, down))), None


def _discrete_kin(model: Any, far: int, near: int) -> float:
    transition = _stochastic(model.transition)
    law = model.root @ dominant_part(transition)
    law /= law.sum()
    mean, sd = _moments(model)
    mean = mean - law @ mean

    def expected(generations: int) -> np.ndarray:
        return np.linalg.matrix_power(transition, generations) @ mean

    if model.joint is None or not near:
        covariance = law @ (expected(far) * expected(near))
    else:
        covariance = law @ (model.joint @ expected(far - 1) @ expected(near - 1))
    return covariance / (law @ (sd**2 + mean**2))


def _gaussian_kin(model: Any, far: int, near: int) -> float:
    stationary, power = _lineage_noise(model), model.A
    for _ in range(26):
        stationary, power = stationary + power @ stationary @ power.T, power @ power

    def response(generations: int) -> np.ndarray:
        return model.C @ np.linalg.matrix_power(model.A, generations)

    covariance = response(far) @ stationary @ response(near)
    if near and model.shared_covariance is not None:
        covariance += response(far - 1) @ model.shared_covariance @ response(near - 1)
    variance = model.C @ stationary @ model.C + model.noise_variance
    # expm1(covariance) / expm1(variance), for log-normal times, without overflow.
    return (np.exp(covariance - variance) - np.exp(-variance)) / -np.expm1(-variance)


def dominant_part(matrix: Matrix) -> Matrix:
    """The limit of a non-negative matrix's powers, up to scale, with any period averaged out.

    Its columns are multiples of the right Perron vector, and its rows of the left one.
    """
    power = matrix + np.eye(len(matrix))
    for _ in range(32):
        power = power @ power
        power /= power.sum()
    return power


def _stochastic(transition: Matrix) -> Matrix:
    return transition / transition.sum(1, keepdims=True)


def _lineage_noise(model: Any) -> Matrix:
    shared = 0 if model.shared_covariance is None else model.shared_covariance
    return np.diag(model.state_variance) + shared


def _moments(model: Discrete) -> tuple[np.ndarray, np.ndarray]:
    with jax.enable_x64():
        return np.asarray(model.lifetime.mean), np.asarray(model.lifetime.sd)


def _common_features(model: Any, reference: Any) -> list[tuple[dict, dict]]:
    if model.features is None or reference.features is None:
        return []
    others = reference.features.to_dict()
    return [(law, others[name]) for name, law in model.features.to_dict().items() if name in others]


def _size(model: Discrete | Gaussian) -> int:
    return model.dims if isinstance(model, Gaussian) else model.states


def _in_numpy(model: object) -> Any:
    if not isinstance(model, Discrete | Gaussian):
        raise InputError(f"expected a Discrete or a Gaussian model; got {type(model).__name__}")
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
