"""The options of a fit, checked once, and the space that they describe."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lemjax.errors import InputError, require_choice
from lemjax.fitting.discrete_space import DiscreteSpace
from lemjax.fitting.fixed import UNINHERITED, fixed_discrete, fixed_gaussian
from lemjax.fitting.gaussian_space import GaussianSpace
from lemjax.fitting.space import Space
from lemjax.forest import Forest
from lemjax.models.discrete import Discrete
from lemjax.models.gaussian import Gaussian
from lemjax.models.inference import check_known_states, check_rates, check_support
from lemjax.models.lifetimes import FAMILIES, Lifetime, family_name
from lemjax.models.observations import CORRECTIONS

METHODS = ("em", "gradient", "both")
SISTERS = ("independent", "coupled")
INTERVALS = ("information", "trees", "model")
PRECISIONS = ("float64", "float32")
_LARGEST = {"states": 64, "dims": 16}


def require_count(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= most
    ):
        span = f"{least} or more" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {span}; got {value!r}")


def _require_positive(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number; got {value!r}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of ``fit``, which documents them. What is left as None follows ``init``."""

    states: int | None = None
    dims: int | None = None
    family: Any = None
    correction: str = "auto"
    sisters: str | None = None
    death: bool | None = None
    features: Sequence[str] | None = None
    offset: bool = True
    fixed: Mapping[str, Any] | None = None
    removal_rate: float | None = None
    growth_rate: float | None = None
    method: str = "em"
    optimizer: Any = None
    init: Any = None
    restarts: int | None = None
    seed: int = 0
    max_steps: int = 2000
    tolerance: float = 1e-6
    intervals: bool | str = False
    precision: str = "float64"
    memory: float = 1.0

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        if unknown := keywords.keys() - {field.name for field in dataclasses.fields(cls)}:
            raise TypeError(f"fit has no keyword {', '.join(sorted(unknown))}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name, value in self._completed().items():
            object.__setattr__(self, name, value)
        require_choice("correction", self.correction, ("auto", *CORRECTIONS))
        require_choice("sisters", self.sisters, SISTERS)
        require_choice("method", self.method, METHODS)
        require_choice("precision", self.precision, PRECISIONS)
        if not isinstance(self.intervals, bool):
            require_choice("intervals", self.intervals, INTERVALS)
        require_count("seed", self.seed, 0)
        require_count("max_steps", self.max_steps, 1)
        require_count("restarts", 1 if self.restarts is None else self.restarts, 1)
        for name in ("tolerance", "memory", "removal_rate", "growth_rate"):
            if getattr(self, name) is not None or not name.endswith("rate"):
                _require_positive(name, getattr(self, name))
        if not isinstance(self.death, bool | np.bool_):
            raise InputError(f"death must be True or False; got {self.death!r}")
        if not isinstance(self.offset, bool | np.bool_):
            raise InputError(
                "offset must be True or False; hold a value with fixed={'offset': ...}"
            )
        if not isinstance(self.fixed, Mapping | None):
            raise InputError(f"fixed must map parameters' names to values; got {self.fixed!r}")
        if self.optimizer is not None and self.method == "em":
            raise InputError("optimizer is for the methods gradient and both; EM takes none")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.05)")
        if self.coupled and (self.dims == 0 or self.states == 1):
            raise InputError(
                "with dims 0 or one state there is no hidden state for sisters to share"
            )
        if self.dims is None and not self.offset:
            raise InputError("offset belongs to the continuous model; give dims instead of states")
        if self.dims == 0 and not self.offset:
            raise InputError(
                "with dims 0 the offset is the only mean there is, and cannot be left out"
            )
        if self.correction == "auto" and self.growth_rate is not None:
            raise InputError("growth_rate needs the correction tilt or retrospective")
        self._check(
            "growth" if self.removal_rate and self.correction == "auto" else self.correction
        )
        self._held()

    def _completed(self) -> dict[str, Any]:
        """The model's size and parts, from the keywords, then from ``init``, then by default."""
        if self.states is not None and self.dims is not None:
            raise InputError(
                "give states for a discrete model or dims for a continuous one, not both"
            )
        names = [self.features] if isinstance(self.features, str) else self.features
        if not isinstance(names, Iterable | None):
            raise InputError(f"features must be a list of columns; got {names!r}")
        given = {
            name: getattr(self, name) for name in ("states", "dims", "family", "sisters", "death")
        }
        given["features"] = None if names is None else tuple(names)
        if isinstance(self.family, str):
            require_choice("family", self.family, tuple(FAMILIES))
            given["family"] = FAMILIES[self.family]
        elif self.family is not None and not (
            isinstance(self.family, type) and issubclass(self.family, Lifetime)
        ):
            raise InputError(
                f"family must be a name or a subclass of Lifetime; got {self.family!r}"
            )
        if self.init is not None:
            _follow(self.init, given)
        if given["dims"] is not None and given["family"] is not None:
            raise InputError("family is for discrete states; with dims, lifetimes are log-normal")
        defaults = {"sisters": "independent", "death": False, "features": ()}
        defaults |= {"states": 2, "family": FAMILIES["gamma"]} if given["dims"] is None else {}
        given |= {name: value for name, value in defaults.items() if given[name] is None}
        for name, least in (("states", 1), ("dims", 0)):
            if given[name] is not None:
                require_count(name, given[name], least, _LARGEST[name])
                given[name] = int(given[name])
        for name in given["features"]:
            if given["features"].count(name) > 1:
                raise InputError(f"the feature {name} is duplicated: it is listed twice")
        return given

    @property
    def coupled(self) -> bool:
        return self.sisters == "coupled"

    @property
    def rate(self) -> float | None:
        return self.growth_rate if self.removal_rate is None else self.removal_rate

    @property
    def _inherited(self) -> bool:
        return not isinstance((self.fixed or {}).get("transition"), str)

    def _check(self, correction: str) -> None:
        correction = "censoring" if correction == "auto" else correction
        continuous = self.dims is not None
        check_support(
            correction, continuous=continuous, coupled=self.coupled, death=bool(self.death)
        )
        check_rates(correction, self.removal_rate, self.growth_rate)

    def _held(self) -> tuple[tuple[str, tuple[float | None, ...]], ...]:
        fixed = dict(self.fixed or {})
        if self.dims is not None:
            if not self.offset and "offset" in fixed:
                raise InputError("offset is both left out and fixed; give one of the two")
            return fixed_gaussian(fixed | ({} if self.offset else {"offset": 0}), self.dims)
        assert self.states is not None
        forbidden = None if self.init is None else np.asarray(self.init.transition) == 0
        return fixed_discrete(
            fixed, self.states, self.family, self.coupled, bool(self.death), forbidden
        )

    def space(self, forest: Forest, correction: str) -> Space:
        """The space for one forest, once its correction is resolved."""
        self._check(correction)
        common: dict[str, Any] = {
            "correction": correction,
            "coupled": self.coupled,
            "features": self.features,
            "rate_given": self.rate is not None,
            "fixed": self._held(),
        }
        if self.dims is not None:
            return GaussianSpace(dims=self.dims, one_root=forest.trees == 1, **common)
        assert self.states is not None
        check_known_states(forest.known_state, self.states)
        return DiscreteSpace(
            states=self.states,
            family=self.family,
            death=bool(self.death),
            known=bool(forest.known_state.max() >= 0),
            inherited=self._inherited,
            **common,
        )

    def count_starts(self, space: Space) -> int:
        return self.restarts or (space.default_restarts() if self.init is None else 1)

    def settings(self, space: Space | None) -> dict[str, Any]:
        """Plain keywords that make ``fit`` do the same again, ``init`` and ``optimizer`` aside."""
        names = [field.name for field in dataclasses.fields(self)]
        apart = ("init", "optimizer", "intervals", "memory")
        settings = {name: getattr(self, name) for name in names if name not in apart}
        fixed: dict[str, Any] = {name: list(values) for name, values in self._held()}
        fixed |= {} if self._inherited else {"transition": UNINHERITED}
        if not self.offset:
            del fixed["offset"]
        if self.family in FAMILIES.values():
            settings["family"] = family_name(self.family)
        if space is not None:
            settings |= {"correction": space.correction, "restarts": self.count_starts(space)}
        settings |= {"features": list(self.features or ()), "fixed": fixed or None}
        return jax.tree.map(lambda x: x.item() if isinstance(x, np.generic) else x, settings)


def _follow(init: Any, given: dict[str, Any]) -> None:
    """Fill in what the starting model settles, and refuse what contradicts it."""
    if not isinstance(init, Discrete | Gaussian):
        raise InputError(f"init must be a Discrete or Gaussian model; got {type(init).__name__}")
    has: dict[str, Any]
    if isinstance(init, Discrete):
        has = {"states": init.states, "dims": None, "family": type(init.lifetime)}
        has |= {} if init.joint is None else {"sisters": "coupled"}
        has |= {} if init.death_rate is None else {"death": True}
    else:
        has = {"states": None, "dims": init.dims}
        has |= {} if init.shared_covariance is None else {"sisters": "coupled"}
    has |= {} if init.features is None else {"features": init.features.names}
    for name, value in has.items():
        if given[name] is not None and given[name] != value:
            raise InputError(f"{name} is {given[name]!r}, but init has {value!r}")
        given[name] = value
