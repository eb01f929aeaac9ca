"""The reported quantities as one vector, and the scales on which their errors are symmetric."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logit

from lemjax.fitting.discrete_space import field_names
from lemjax.fitting.result import Result
from lemjax.fitting.result_file import estimates
from lemjax.models.gaussian import Gaussian

Vectors = Float[np.ndarray, "... entries"]
Entries = Bool[np.ndarray, " entries"]

_PROBABILITIES = ("transition", "joint", "root")
_POSITIVE = ("mean", "sd", "death_rate", "removal_rate", "state_variance", "noise_variance")
_COVARIANCES = ("shared_covariance", "root_covariance")
_IN_STATE_BASIS = ("A", "state_variance", "root_mean", *_COVARIANCES)


class Quantities:
    """The entries of one result's estimates, and of its rates, laid end to end."""

    def __init__(self, result: Result) -> None:
        self._model = model = result.model
        self._removal = result.removal_rate is not None
        own = self._named(model, result.growth_rate, result.removal_rate)
        self.shapes = {name: np.shape(value) for name, value in own.items()}
        self.estimate = self.vector(model, result.growth_rate, result.removal_rate)
        self._features = () if model.features is None else model.features.names

        positive = [*_POSITIVE, *(f"feature_{name}_sd" for name in self._features)]
        if not isinstance(model, Gaussian):
            family = type(model.lifetime)
            positive += [name for name in field_names(family) if name not in family.real_fields]
        # Death can make a population shrink.
        positive += [] if result.settings["death"] else ["growth_rate"]
        self._probability, self._positive = self.mask(_PROBABILITIES), self.mask(positive)
        for name, part in self.split(self._positive).items():
            if name in _COVARIANCES:
                np.fill_diagonal(part, True)

    def _named(self, model: Any, growth_rate: Any, removal_rate: Any) -> dict[str, Any]:
        values = {name: value for name, value in estimates(model).items() if name != "C"}
        values["growth_rate"] = np.array(growth_rate, float)
        return values | ({"removal_rate": removal_rate} if self._removal else {})

    def vector(self, model: Any, growth_rate: Any, removal_rate: Any) -> Vectors:
        values = self._named(model, growth_rate, removal_rate).values()
        return np.concatenate([np.ravel(value) for value in values])

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Views of a vector, each in its quantity's shape."""
        edges = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(vector, edges[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def mask(self, names: Sequence[str]) -> Entries:
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        return np.repeat([name in names for name in self.shapes], sizes)

    @property
    def bounded(self) -> Entries:
        return self._probability | self._positive

    @property
    def basis_dependent(self) -> Entries:
        """The entries that change when a continuous state of several dimensions is turned."""
        turnable = isinstance(self._model, Gaussian) and self._model.dims > 1
        names = [*_IN_STATE_BASIS, *(f"feature_{name}_loading" for name in self._features)]
        return self.mask(names if turnable else ())

    @np.errstate(all="ignore")
    def free(self, values: Vectors) -> Vectors:
        """Logits of probabilities, logs of positive values, and the rest as they are."""
        scores = np.where(self._positive, np.log(values.clip(1e-300)), values)
        return np.where(self._probability, logit(values.clip(1e-15, 1 - 1e-15)), scores)

    @np.errstate(all="ignore")
    def natural(self, scores: Vectors) -> Vectors:
        values = np.where(self._positive, np.exp(scores), scores)
        return np.where(self._probability, expit(scores), values)
