"""Where each lane goes next: accelerated EM, L-BFGS, or a user's optax optimiser.

Arrays here are NumPy, with the lanes first.
"""

import abc
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Lanes = Bool[np.ndarray, " lanes"]
Vectors = Float[np.ndarray, "lanes size"]


class Position(NamedTuple):
    theta: Vectors
    value: Float[np.ndarray, " lanes"]
    gradient: Vectors
    em: Vectors


def inner(left: Vectors, right: Vectors) -> Float[np.ndarray, " lanes"]:
    return np.einsum("ij,ij->i", left, right)


class Directions(abc.ABC):
    searched = True
    """Whether a step is shortened until the likelihood rises."""

    @abc.abstractmethod
    def restart(self, lanes: Lanes) -> None:
        """Forget what these lanes have learnt."""

    @abc.abstractmethod
    def propose(self, lanes: Lanes, old: Position, new: Position, steps: np.ndarray) -> Vectors:
        """The next step of the lanes that have just moved from ``old`` to ``new``."""

    @abc.abstractmethod
    def cautious(self, at: Position) -> Vectors:
        """A step that needs no history, for when a proposal has failed."""


class AcceleratedEM(Directions):
    """EM with the quasi-Newton acceleration QN2 of Jamshidian and Jennrich (1997).

    An EM step is a preconditioned gradient. BFGS updates learn the matrix that is missing from
    that preconditioner, so a step is the EM step plus that matrix times the gradient.
    """

    PLAIN_STEPS = 3

    def __init__(self, lanes: int, size: int) -> None:
        self._missing = np.zeros((lanes, size, size))

    def restart(self, lanes: Lanes) -> None:
        self._missing[lanes] = 0

    def propose(self, lanes: Lanes, old: Position, new: Position, steps: np.ndarray) -> Vectors:
        moved, fallen = new.theta - old.theta, old.gradient - new.gradient
        curvature = inner(moved, fallen)
        learn = np.flatnonzero(lanes & (steps >= self.PLAIN_STEPS) & (curvature > 1e-14))
        moved, fallen, curvature = moved[learn], fallen[learn], curvature[learn, None]
        predicted = (old.em - new.em)[learn] + (self._missing[learn] @ fallen[..., None])[..., 0]
        half = (1 + inner(fallen, predicted)[:, None] / curvature) / 2 * moved - predicted
        change = (half / curvature)[:, :, None] * moved[:, None]
        self._missing[learn] += change + change.mT
        return new.em + (self._missing @ new.gradient[..., None])[..., 0]

    def cautious(self, at: Position) -> Vectors:
        return at.em


@partial(jax.jit, static_argnames=("optimizer", "objective"))
def _update(
    optimizer: Any,
    objective: Callable,
    state: Any,
    moved: Array,
    fresh: Array,
    at: Position,
    context: Any,
) -> tuple[Array, Any]:
    """One optax update in each lane. Optax minimises, so the signs are turned."""

    def one(
        state: Any, moved: Array, fresh: Array, at: Position, context: Any
    ) -> tuple[Array, Any]:
        state = jax.tree.map(partial(jnp.where, fresh), optimizer.init(at.theta), state)
        step, updated = optimizer.update(
            -at.gradient,
            state,
            at.theta,
            value=-at.value,
            grad=-at.gradient,
            value_fn=lambda theta: -objective(theta, context),
        )
        return step, jax.tree.map(partial(jnp.where, moved), updated, state)

    axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else x.ndim - 1, context)
    context = jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., None], context)
    return jax.vmap(one, (0, 0, 0, 0, axes))(state, moved, fresh, at, context)


class Optax(Directions):
    """Steps from an optax optimiser.

    ``objective(theta, context)`` is one lane's log-likelihood, for optimisers that run their own
    line search, and ``context()`` gives the data that it needs.
    """

    def __init__(
        self, optimizer: Any, lanes: int, size: int, objective: Callable, context: Callable[[], Any]
    ) -> None:
        self.searched = optimizer is None
        self._optimizer = _lbfgs() if optimizer is None else _with_extras(optimizer)
        self._objective, self._context = objective, (lambda: None) if self.searched else context
        shapes = jax.eval_shape(jax.vmap(self._optimizer.init), np.zeros((lanes, size)))
        self._state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        self._fresh = np.ones(lanes, bool)

    def restart(self, lanes: Lanes) -> None:
        self._fresh = self._fresh | lanes

    def propose(self, lanes: Lanes, old: Position, new: Position, steps: np.ndarray) -> Vectors:
        if self.searched:
            self.restart(lanes & ~(inner(new.theta - old.theta, old.gradient - new.gradient) > 0))
        fresh = self._fresh
        step, self._state = _update(
            self._optimizer, self._objective, self._state, lanes, fresh, new, self._context()
        )
        self._fresh = fresh & ~lanes
        return np.where((fresh & self.searched)[:, None], self.cautious(new), np.asarray(step))

    def cautious(self, at: Position) -> Vectors:
        steepness = np.sqrt(inner(at.gradient, at.gradient))[:, None]
        return 0.1 * at.gradient / np.maximum(steepness, 1)


@cache
def _lbfgs() -> Any:
    import optax

    # The fitting loop does the line search, so that each lane spends one evaluation at a time.
    return optax.lbfgs(memory_size=30, linesearch=None, learning_rate=1.0)


@lru_cache(maxsize=16)
def _with_extras(optimizer: Any) -> Any:
    import optax

    return optax.with_extra_args_support(optimizer)
