"""Special functions that are cheap to compile, cheap to run and twice differentiable.

The gamma's log-survival strips the factor x^a e^(−x) / Γ(a) from the incomplete gamma function.
On each side of x = a + 1, what remains is bounded and smooth in two variables: 1 / sqrt(a + 1),
and the distance from a + 1 mapped to [−1, 1]. It is fitted once by a polynomial in both, so a
shape costs one small matrix product and an age costs one Horner pass.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

_SHAPE_TERMS = 22
_AGE_TERMS = 15
# Distances from a + 1, in standard deviations, that map to the middle of [−1, 1].
_REACH = 2.7
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_HALF_LOG_TWO_PI = float(np.log(2 * np.pi) / 2)


def horner(coefficients: Array | tuple[float, ...] | list[Array], x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    value = coefficients[-1]
    for index in reversed(range(len(coefficients) - 1)):
        value = value * x + coefficients[index]
    return jnp.asarray(value)


def log_gamma(a: ArrayLike) -> Array:
    """log Γ(a) for a > 0, by Stirling's series at a + 8."""
    a = jnp.asarray(a)
    z = a + 8
    product = (a / z) * ((a + 1) / z) * ((a + 2) / z) * ((a + 3) / z)
    product *= ((a + 4) / z) * ((a + 5) / z) * ((a + 6) / z) * ((a + 7) / z)
    series = horner(_STIRLING, 1 / z**2) / z
    return (a - 0.5) * jnp.log(z) - z + _HALF_LOG_TWO_PI + series - jnp.log(product)


def _remainders(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounded parts of the lower and upper incomplete gamma functions, by quadrature."""
    width = 1 / v[:, None, None]
    a, w = width**2 - 1, (1 + t[None, :, None]) / 2
    # The double-exponential rule for an integrand that decays exponentially on (0, ∞).
    grid = np.arange(-64, 81) / 16
    nodes = np.exp(grid - np.exp(-grid))
    weights = nodes * (1 + np.exp(-grid)) / 16

    share = w * width / (width + _REACH)
    z = _REACH * share / (1 - share)
    x, scale = a + 1 - z * width, 1 / ((z + 1) * width)
    s = nodes * scale
    # 1F1(1; a + 1; x) = 1 + x ∫ exp(−(a + 1) s + x (1 − e^−s)) ds
    integral = (weights * scale * np.exp(-(a + 1) * s - x * np.expm1(-s))).sum(-1, keepdims=True)
    lower = (1 + x * integral) * (z + _REACH) / width

    z = _REACH * w / (1 - w)
    x, scale = a + 1 + z * width, 1 / ((z + 1) * width)
    s = nodes * scale
    # Γ(a, x) = x^a e^−x ∫ (1 + s)^(a − 1) e^(−x s) ds
    integral = (weights * scale * np.exp((a - 1) * np.log1p(s) - x * s)).sum(-1, keepdims=True)
    upper = integral * (z + _REACH) * width
    return lower[..., 0], upper[..., 0]


@cache
def _table() -> Float[np.ndarray, "side age_terms shape_terms"]:
    """Coefficients of the remainders: Chebyshev in the shape's variable, powers in the age's."""
    v, t = chebyshev.chebpts1(2 * _SHAPE_TERMS), chebyshev.chebpts1(2 * _AGE_TERMS)
    sides = []
    for values in _remainders((1 + v) / 2, t):
        series = chebyshev.chebfit(
            t, chebyshev.chebfit(v, values, _SHAPE_TERMS - 1).T, _AGE_TERMS - 1
        )
        sides.append(np.stack([chebyshev.cheb2poly(column) for column in series.T], axis=1))
    return np.stack(sides)


def _coefficients(a: Array) -> Float[Array, "side age_terms ..."]:
    angle = jnp.arccos(2 / jnp.sqrt(a + 1) - 1)
    basis = jnp.cos(jnp.arange(_SHAPE_TERMS, dtype=a.dtype).reshape(-1, *(1,) * a.ndim) * angle)
    return jnp.tensordot(jnp.asarray(_table(), a.dtype), basis, 1, precision="highest")


def _log_survival(a: Array, rate: Array, age: Array) -> tuple[Array, Array]:
    """log Q(a, x) at x = rate × age, and log(x^a e^−x / Γ(a))."""
    width, x = jnp.sqrt(a + 1), rate * age
    lower, upper = _coefficients(a)
    late = x > a + 1
    z = jnp.where(late, x - (a + 1), (a + 1) - x) * (1 / width)
    shrink = 1 / (z + _REACH)
    t = z * shrink * jnp.where(late, 2, 2 + 2 * _REACH / width) - 1
    terms = [jnp.where(late, upper[i], lower[i]) for i in range(_AGE_TERMS)]
    remainder = horner(terms, t) * shrink
    log_factor = (a * jnp.log(rate) - log_gamma(a)) + a * jnp.log(age) - x
    tail = jnp.where(
        late, remainder * (1 / width), 1 - jnp.exp(log_factor) * remainder * (width / a)
    )
    return jnp.log(tail) + jnp.where(late, log_factor, 0), log_factor


@jax.custom_jvp
def gamma_log_survival(shape: Array, rate: Array, age: Array) -> Array:
    """log P(τ > age) under Gamma(shape, rate), for age > 0."""
    return _log_survival(jnp.asarray(shape), rate, age)[0]


@gamma_log_survival.defjvp
def _gamma_log_survival_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    # Elementwise slopes keep reverse mode from summing over the ages once per coefficient.
    shape, rate, age = map(jnp.asarray, primals)
    (value, log_factor), (slope, _) = jax.jvp(
        lambda a: _log_survival(a, rate, age), (shape,), (jnp.ones_like(shape),)
    )
    scaled_hazard = jnp.exp(log_factor - value)
    return value, slope * tangents[0] - scaled_hazard * (tangents[1] / rate + tangents[2] / age)


@cache
def _mills_table() -> tuple[float, ...]:
    """Powers of t for (z + reach) S(z) / φ(z) on z ≥ 0, where t = (z − reach) / (z + reach)."""
    from scipy.special import erfcx

    def scaled(t: np.ndarray) -> np.ndarray:
        z = _REACH * (1 + t) / (1 - t)
        return (z + _REACH) * np.sqrt(np.pi / 2) * erfcx(z / np.sqrt(2))

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 24)).tolist())


def normal_tail(z: Array) -> tuple[Array, Array]:
    """log P(Z > z) for a standard normal, and its hazard φ(z) / P(Z > z)."""
    late = z > 0
    shrink = 1 / (jnp.where(late, z, -z) + _REACH)
    mills = horner(_mills_table(), 1 - 2 * _REACH * shrink) * shrink
    log_density = -0.5 * z**2 - _HALF_LOG_TWO_PI
    density = jnp.exp(log_density)
    tail = jnp.where(late, mills, 1 - density * mills)
    return jnp.log(tail) + jnp.where(late, log_density, 0), jnp.where(late, 1, density) / tail


@jax.custom_jvp
def normal_log_survival(z: Array) -> Array:
    return normal_tail(z)[0]


@normal_log_survival.defjvp
def _normal_log_survival_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, hazard = normal_tail(primals[0])
    return value, -hazard * tangents[0]
