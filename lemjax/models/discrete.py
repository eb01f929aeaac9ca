"""The discrete model: a few hidden states that daughters inherit or switch between."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from lemjax.errors import InputError
from lemjax.models.features import FeatureLaws, Features, as_features
from lemjax.models.lifetimes import Lifetime
from lemjax.models.values import as_floats, namespace, require

_TOLERANCE = 1e-4


class Discrete(eqx.Module):
    """The forward process of a population with discrete hidden states.

    Args:
        transition: T(x' | x), with a row for each state of the mother.
        lifetime: the law π(τ | x) of the division time in each state.
        root: the law of a root's state; uniform by default.
        joint: for coupled sisters, the symmetric law ``joint[x, a, b]`` of both daughters' states
            given the mother's. ``transition`` is its marginal and may be left out. A lone daughter,
            and each of three, draws from the marginal independently.
        death_rate: a constant hazard of death in each state, which competes with division.
        features: ``{column: {"mean": [...], "sd": [...]}}``, with a value per state.
    """

    transition: Float[Array, "states states"]
    lifetime: Lifetime
    root: Float[Array, " states"]
    joint: Float[Array, "states states states"] | None
    death_rate: Float[Array, " states"] | None
    features: Features | None

    def __init__(
        self,
        *,
        lifetime: Lifetime,
        transition: Any = None,
        root: Any = None,
        joint: Any = None,
        death_rate: Any = None,
        features: FeatureLaws = None,
    ) -> None:
        if not isinstance(lifetime, Lifetime):
            raise InputError(f"lifetime must be a family such as Gamma(...); got {lifetime!r}")
        shape = jax.tree.leaves(lifetime)[0].shape
        if len(shape) != 1 or not shape[0]:
            raise InputError(f"lifetime must have one value per state; got shape {shape}")
        (states,) = shape
        if joint is not None:
            joint = _law(joint, "joint", (states,) * 3, axes=(1, 2))
            asymmetry = abs(joint - joint.swapaxes(1, 2))
            require(asymmetry < _TOLERANCE, "joint must be symmetric in the two daughters")
            transition = joint.sum(2) if transition is None else transition
        if transition is None:
            raise InputError("a discrete model needs transition, or joint for coupled sisters")
        self.transition = _law(transition, "transition", (states, states), axes=(1,))
        if joint is not None:
            gap = abs(joint.sum(2) - self.transition)
            require(gap < _TOLERANCE, "transition must be the marginal of joint")
        if death_rate is not None:
            death_rate = as_floats(death_rate, "death_rate", shape)
            require(death_rate >= 0, "death_rate must not be negative")
        self.lifetime = lifetime
        self.root = _law(1 / states if root is None else root, "root", shape, axes=(0,))
        self.joint = joint
        self.death_rate = death_rate
        self.features = as_features(features, {"mean": shape, "sd": shape})

    @property
    def states(self) -> int:
        return self.root.shape[0]

    @property
    def mean(self) -> Float[Array, " states"]:
        """The mean division time of each state."""
        return self.lifetime.mean


def _law(value: Any, name: str, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    law = as_floats(value, name, shape)
    require(law >= 0, f"{name} must not hold a negative probability")
    total = namespace(law).sum(law, axis=axes)
    where = " for each state of the mother" if len(shape) > 1 else ""
    require(abs(total - 1) < _TOLERANCE, f"{name} must sum to 1{where}")
    return law
