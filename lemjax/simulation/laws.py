"""Draws from a model: the states of roots and daughters, their lives, and their measurements."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from lemjax.models.discrete import Discrete
from lemjax.models.gaussian import Gaussian

States = Shaped[np.ndarray, "cells ..."]
Lives = tuple[Float[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]
"""The age at which each cell divides or dies, and whether it dies."""


class DiscreteDraws:
    def __init__(self, model: Discrete, generator: np.random.Generator) -> None:
        self.model = model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
        self.generator = generator
        self.mortal = model.death_rate is not None and bool(model.death_rate.any())
        self._single = _thresholds(model.transition)
        self._pair = None if model.joint is None else _thresholds(model.joint)

    def roots(self, count: int) -> States:
        return self._choose(_thresholds(self.model.root[None]), np.zeros(count, int))

    def daughters(self, mothers: States, each: int) -> States:
        """One or two daughters of each mother, sisters next to each other."""
        if each == 1 or self._pair is None:
            return self._choose(self._single, mothers.repeat(each))
        return np.stack(np.divmod(self._choose(self._pair, mothers), self.model.states), 1).ravel()

    def lives(self, states: States) -> Lives:
        division = np.asarray(self.model.lifetime.sample(self.generator, states), float)
        if self.model.death_rate is None:
            return division, np.zeros(len(states), bool)
        with np.errstate(divide="ignore"):
            death = self.generator.standard_exponential(len(states)) / self.model.death_rate[states]
        return np.minimum(division, death), death < division

    def columns(self, states: States) -> dict[str, np.ndarray]:
        columns = {"true_state": states}
        if self.model.features is not None:
            for name, law in self.model.features.to_dict().items():
                columns[name] = self.generator.normal(law["mean"][states], law["sd"][states])
        return columns

    def _choose(
        self, thresholds: Float[np.ndarray, "rows cuts"], rows: Int[np.ndarray, " cells"]
    ) -> Int[np.ndarray, " cells"]:
        level = self.generator.random(len(rows))
        choice = np.zeros(len(rows), np.int64)
        for threshold in thresholds.T:
            choice += level >= threshold[rows]
        return choice


class GaussianDraws:
    mortal = False

    def __init__(self, model: Gaussian, generator: np.random.Generator) -> None:
        self.model = model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
        self.generator = generator
        shared = model.shared_covariance
        self._shared = None if shared is None else _factor(shared)

    def roots(self, count: int) -> States:
        return self.model.root_mean + self._noise(count) @ _factor(self.model.root_covariance).T

    def daughters(self, mothers: States, each: int) -> States:
        """One or two daughters of each mother, sisters next to each other."""
        inherited = mothers @ np.asarray(self.model.A).T
        if self._shared is not None:
            inherited += self._noise(len(mothers)) @ self._shared.T
        own = self._noise(each * len(mothers)) * np.sqrt(self.model.state_variance)
        return inherited.repeat(each, axis=0) + own

    def lives(self, states: States) -> Lives:
        centre = self.model.offset + states @ self.model.C
        division = self.generator.lognormal(centre, np.sqrt(self.model.noise_variance))
        return division, np.zeros(len(states), bool)

    def columns(self, states: States) -> dict[str, np.ndarray]:
        columns = {f"true_x_{index}": values for index, values in enumerate(states.T)}
        if self.model.features is not None:
            for name, law in self.model.features.to_dict().items():
                centre = law["mean"] + states @ law["loading"]
                columns[name] = self.generator.normal(centre, law["sd"])
        return columns

    def _noise(self, count: int) -> Float[np.ndarray, "cells dims"]:
        return self.generator.standard_normal((count, self.model.dims))


Draws = DiscreteDraws | GaussianDraws


def _thresholds(laws: Float[jax.Array, "rows ..."]) -> Float[np.ndarray, "rows cuts"]:
    total = np.asarray(laws).reshape(len(laws), -1).cumsum(1)
    return total[:, :-1] / total[:, -1:]


def _factor(covariance: Float[jax.Array, "dims dims"]) -> Float[np.ndarray, "dims dims"]:
    """The symmetric square root, which a singular covariance has too."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T
