"""The unconstrained coordinates θ in which both optimisers move, and what a model must supply.

Probabilities and variances are squares of their coordinates. A boundary is then an ordinary
stationary point, which a quasi-Newton method reaches in a few steps rather than never.
"""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lemjax.models.features import Features
from lemjax.models.observations import Data
from lemjax.models.values import namespace

if TYPE_CHECKING:
    from lemjax.fitting.problem import Problem

Parts = dict[str, Any]
"""θ cut into named arrays, each ending in the lane axis."""


class Scales(NamedTuple):
    """The sizes in a forest that make coordinates free of its units."""

    centre: Float[Any, " lanes"]
    """The mean log duration of complete cells."""
    spread: Float[Any, " lanes"]
    """The standard deviation of those log durations."""
    floor: Float[Any, " lanes"]
    """The least standard deviation that a lifetime may have."""
    rate: Float[Any, " lanes"]
    """The removal rate or λ, where the user gave one."""
    feature_mean: Float[Any, "features lanes"]
    feature_sd: Float[Any, "features lanes"]
    feature_floor: Float[Any, "features lanes"]


class Point(NamedTuple):
    """Everything that θ stands for."""

    model: Any
    rate: Any
    drift: Any = None


class Evaluation(NamedTuple):
    value: Float[Array, " lanes"]
    gradient: Float[Array, "size lanes"]
    em: Float[Array, "size lanes"]
    """The move in θ that one EM step makes."""
    slack: Float[Array, " lanes"]
    """The error left in ``value`` by sites that have not settled."""
    health: Float[Array, "checks lanes"]
    """Figures from which the space judges a finished fit."""


@dataclass(frozen=True, kw_only=True)
class Space(abc.ABC):
    """A kind of model under a correction. It is hashable, and static to the compiled kernel."""

    correction: str
    coupled: bool = False
    features: tuple[str, ...] = ()
    rate_given: bool = False
    fixed: tuple[tuple[str, tuple[float | None, ...]], ...] = ()

    death: bool = False
    known: bool = False

    @abc.abstractmethod
    def model_shapes(self) -> dict[str, tuple[int, ...]]: ...

    @abc.abstractmethod
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """The kinds of evidence in each block of rows. The first block holds ``NOTHING``."""

    @abc.abstractmethod
    def merges_rows(self) -> bool:
        """Whether cells with the same observation can share one row."""

    @abc.abstractmethod
    def floats_per_slot(self) -> int:
        """The kernel's working memory for each slot and lane."""

    @abc.abstractmethod
    def unpack(self, theta: Any, scales: Scales) -> Point: ...

    @abc.abstractmethod
    def pack(self, point: Point, scales: Scales, like: Any = None) -> Any:
        """The coordinates of a point; of those that give it, the nearest to ``like``."""

    @abc.abstractmethod
    def evaluate(
        self, theta: Array, data: Data, scales: Scales, sites: Any, damping: Array
    ) -> tuple[Evaluation, Any]:
        """One E-step at θ, and the sites to use next."""

    @abc.abstractmethod
    def default_restarts(self) -> int: ...

    @abc.abstractmethod
    def draw_starts(self, problem: Problem, count: int, seed: int) -> Point: ...

    @abc.abstractmethod
    def adopt(self, model: Any, problem: Problem) -> Point:
        """A user's model as a point of one lane."""

    @abc.abstractmethod
    def publish(self, point: Point, problem: Problem) -> Any:
        """The user's model for a point without a lane axis."""

    @abc.abstractmethod
    def diagnose(self, point: Point, health: np.ndarray, problem: Problem) -> Diagnosis: ...

    @abc.abstractmethod
    def parameters(self, problem: Problem) -> int:
        """The number of identified parameters of the model."""

    @abc.abstractmethod
    def off_boundary(self, theta: np.ndarray) -> np.ndarray:
        """A start moved off any boundary, where EM would take ages to see that it should leave."""

    def no_sites(self, data: Data, lanes: int) -> Any:
        return None

    @property
    def fits_rate(self) -> bool:
        return self.correction == "growth" and not self.rate_given

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.model_shapes() | ({"rate": ()} if self.fits_rate else {})

    def split(self, theta: Any) -> Parts:
        parts, start = {}, 0
        for name, shape in self.shapes().items():
            size = math.prod(shape)
            parts[name] = theta[start : start + size].reshape(*shape, theta.shape[-1])
            start += size
        return parts

    def join(self, parts: Parts) -> Any:
        return namespace(parts).concatenate(
            [
                parts[name].reshape(math.prod(shape), parts[name].shape[-1])
                for name, shape in self.shapes().items()
            ]
        )

    def held(self, name: str, shape: tuple[int, ...]) -> Float[np.ndarray, "... 1"]:
        """The fixed values of a parameter, with NaN where it is free."""
        values = dict(self.fixed).get(name)
        if values is None:
            return np.full((*shape, 1), np.nan)
        return np.array(values, float).reshape(*shape, 1)

    def hold(self, name: str, values: Any) -> Any:
        """``values`` with the fixed entries put in."""
        if name not in dict(self.fixed):
            return values
        held = self.held(name, values.shape[:-1]).astype(values.dtype)
        return namespace(values).where(np.isnan(held), values, held)

    def unpack_rate(self, theta: Any, scales: Scales) -> Any:
        xp = namespace(theta)
        if self.fits_rate:
            return xp.exp(self.split(theta)["rate"] - scales.centre)
        return xp.broadcast_to(scales.rate, theta.shape[-1:]) if self.rate_given else None

    def pack_rate(self, rate: Any, scales: Scales) -> Parts:
        if not self.fits_rate:
            return {}
        xp = namespace(rate)
        return {"rate": xp.maximum(xp.log(xp.maximum(rate, 1e-30)) + scales.centre, -25)}

    def start_rate(self, problem: Problem, count: int) -> Any:
        """The removal rate of a steady chamber whose cells all take the typical time."""
        return np.log(2) * np.exp(-problem.scales.centre) * np.ones(count)

    def pull_back(self, theta: Array, scales: Scales, gradient: Point) -> Array:
        return jax.vjp(lambda theta: self.unpack(theta, scales), theta)[1](gradient)[0]

    def move(self, theta: Array, scales: Scales, old: Point, new: Point) -> Array:
        """The change in θ between two points, with that of fixed parameters left out."""
        old, new = (self.pack(point, scales, theta) for point in (old, new))
        return jnp.where(self.free(), new - old, 0)

    def free(self) -> np.ndarray:
        """Which coordinates are not held by a fixed parameter of the same name."""
        return self.join(
            {name: np.isnan(self.held(name, shape)) for name, shape in self.shapes().items()}
        )


class Diagnosis(NamedTuple):
    degenerate: bool
    warnings: list[str]


def signed_root(square: Any, like: Any) -> Any:
    xp = namespace(square, like)
    root = xp.sqrt(xp.maximum(square, 0))
    return root if like is None else xp.where(like < 0, -root, root)


def floored_features(features: Features | None, scales: Scales) -> list[str]:
    if features is None:
        return []
    return [
        f"the spread of the feature {name} sits at its floor of {floor:.3g}: its values are tied, "
        "or the state follows them exactly"
        for name, spread, floor in zip(
            features.names, features.sd, scales.feature_floor[:, 0], strict=True
        )
        if np.any(spread < 1.01 * floor)
    ]
