"""The continuous model: a linear Gaussian state inherited down the tree."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from lemjax.errors import InputError
from lemjax.models.features import FeatureLaws, Features, as_features
from lemjax.models.values import as_floats, concrete, namespace, require


class Gaussian(eqx.Module):
    """The forward process x' = A x + w, with log τ = offset + C x + v.

    Args:
        A: the inheritance matrix. An empty one gives independent log-normal lifetimes.
        state_variance: the diagonal of Σw, each daughter's own noise.
        noise_variance: the variance Σv of v.
        C: the weight of each component in log τ; ones by default.
        offset: the mean of log τ at x = 0.
        shared_covariance: for coupled sisters, the covariance of noise drawn once per division.
        root_mean, root_covariance: the law of a root's state; zero by default.
        features: ``{column: {"mean": m, "loading": [...], "sd": s}}``.
    """

    A: Float[Array, "dims dims"]
    C: Float[Array, " dims"]
    offset: Float[Array, ""]
    state_variance: Float[Array, " dims"]
    noise_variance: Float[Array, ""]
    shared_covariance: Float[Array, "dims dims"] | None
    root_mean: Float[Array, " dims"]
    root_covariance: Float[Array, "dims dims"]
    features: Features | None

    def __init__(
        self,
        *,
        A: Any,
        state_variance: Any,
        noise_variance: Any,
        C: Any = 1.0,
        offset: Any = 0.0,
        shared_covariance: Any = None,
        root_mean: Any = 0.0,
        root_covariance: Any = 0.0,
        features: FeatureLaws = None,
    ) -> None:
        matrix = as_floats(A, "A")
        if matrix.size <= 1:
            matrix = matrix.reshape(matrix.size, matrix.size)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"A must be a square matrix; got shape {matrix.shape}")
        dims = len(matrix)
        self.A = matrix
        self.C = as_floats(C, "C", (dims,))
        self.offset = as_floats(offset, "offset", ())
        self.state_variance = as_floats(state_variance, "state_variance", (dims,))
        require(self.state_variance >= 0, "state_variance must not be negative")
        self.noise_variance = as_floats(noise_variance, "noise_variance", ())
        require(self.noise_variance > 0, "noise_variance must be positive")
        self.shared_covariance = (
            None
            if shared_covariance is None
            else _covariance(shared_covariance, "shared_covariance", dims)
        )
        self.root_mean = as_floats(root_mean, "root_mean", (dims,))
        self.root_covariance = _covariance(root_covariance, "root_covariance", dims)
        self.features = as_features(features, {"mean": (), "sd": (), "loading": (dims,)})

    @property
    def dims(self) -> int:
        return self.C.shape[0]

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of A, largest in modulus first."""
        values = np.linalg.eigvals(np.asarray(self.A)).astype(complex)
        return values[np.lexsort((-values.imag, -np.abs(values)))]


def _covariance(value: Any, name: str, dims: int) -> Array:
    """A covariance matrix. A single number stands for that multiple of the identity."""
    matrix = as_floats(value, name)
    if matrix.ndim == 0:
        matrix = matrix * namespace(matrix).eye(dims)
    if matrix.size == 0 == dims:
        return matrix.reshape(0, 0)
    if matrix.shape != (dims, dims):
        raise InputError(f"{name} must have shape {(dims, dims)}; got {matrix.shape}")
    if concrete(matrix):
        margin = 1e-6 * np.abs(matrix).max()
        require(np.abs(matrix - matrix.T) <= margin, f"{name} must be symmetric")
        require(np.linalg.eigvalsh(matrix) >= -margin, f"{name} must be positive semi-definite")
    return matrix
