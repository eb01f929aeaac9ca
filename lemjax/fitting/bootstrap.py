"""Refit many resampled or simulated forests in batches."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from lemjax.errors import InputError
from lemjax.fitting.batch import fit_groups
from lemjax.fitting.fixed import UNINHERITED
from lemjax.fitting.options import Options
from lemjax.fitting.quantities import Quantities, Vectors
from lemjax.fitting.replicas import Replicas, fitted_forest, founders
from lemjax.fitting.result import Result
from lemjax.forest import Forest
from lemjax.models.discrete import Discrete
from lemjax.models.identification import align
from lemjax.models.values import replace

FEWEST_TREES = 10
_CELLS_PER_BATCH = 2_000_000


def refit_options(result: Result, **changes: Any) -> Options:
    """The result's own options, with EM, which reaches the same maxima as any other method."""
    keywords: dict[str, Any] = result.settings | {"method": "em"} | changes
    return Options(**keywords)


def in_batches(forests: Iterable[Forest]) -> Iterator[list[Forest]]:
    """As many forests at a time as sit comfortably in memory."""
    batch, cells = [], 0
    for forest in forests:
        batch.append(forest)
        cells += len(forest)
        if cells >= _CELLS_PER_BATCH:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch


def fit_all(forests: list[Forest], options: Options, executor: Any) -> list[Result]:
    batches = fit_groups(dict(enumerate(forests)), options, executor)
    found = dict(pair for some in batches for pair in some)
    return [found[index] for index in range(len(forests))]


def _resampled(result: Result, count: int, seed: int) -> Iterator[Forest]:
    """Whole trees drawn with replacement. Lineages from one founder stay together."""
    forest, founder = fitted_forest(result), founders(result)
    units, generator = founder.max() + 1, np.random.default_rng(seed)
    if units < FEWEST_TREES:
        raise InputError(
            f"a bootstrap over whole trees needs {FEWEST_TREES} or more, and there "
            f"{'is one' if units == 1 else f'are {units}'}"
        )
    for _ in range(count):
        copies = np.bincount(generator.integers(units, size=units), minlength=units)
        yield forest._subset(np.repeat(np.arange(forest.trees), copies[founder]))


def _off_the_boundary(model: Any) -> Any:
    """A start near the estimate. One on a boundary has no gradient with which to leave it."""
    if isinstance(model, Discrete):

        def mixed(law: Any, share: float) -> Any:
            axes = tuple(range(law.ndim > 1, law.ndim))
            law = law + share * (law > 0)
            return law / law.sum(axes, keepdims=True)

        joint = None if model.joint is None else mixed(model.joint, 0.002)
        deaths = model.death_rate
        return replace(
            model,
            joint=joint,
            transition=mixed(model.transition, 0.005) if joint is None else joint.sum(2),
            root=mixed(model.root, 0.1),
            death_rate=None if deaths is None else deaths + 0.01 * deaths.max(),
        )
    nudge = 0.01 * (model.noise_variance + model.state_variance.sum())
    ridge, shared = nudge * np.eye(model.dims), model.shared_covariance
    return replace(
        model,
        state_variance=model.state_variance + nudge,
        noise_variance=model.noise_variance + nudge,
        root_covariance=model.root_covariance + 10 * ridge,
        shared_covariance=None if shared is None else shared + ridge,
    )


def _matched(replica: Result, result: Result, quantities: Quantities) -> Vectors:
    """A replica's quantities, with its states or eigenvalues in the order of the reference's."""
    model, reference = replica.model, result.model
    if isinstance(model, Discrete):
        labelled = result.settings["fixed"] not in (None, {"transition": UNINHERITED})
        if not labelled and fitted_forest(result).known_state.max() < 0:
            model = align(model, reference)
        return quantities.vector(model, replica.growth_rate, replica.removal_rate)
    vector = quantities.vector(model, replica.growth_rate, replica.removal_rate)
    order = linear_sum_assignment(abs(reference.eigenvalues[:, None] - model.eigenvalues))[1]
    eigenvalues = quantities.split(vector)["eigenvalues"]
    eigenvalues[:] = eigenvalues[order]
    return vector


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    vectors: Vectors
    """The quantities of each replica that could be fitted."""
    unconverged: int


def bootstrap(
    result: Result, quantities: Quantities, method: str, count: int, seed: int, executor: Any
) -> Bootstrap:
    if method == "trees":
        forests = _resampled(result, count, seed)
    else:
        forests = Replicas(result, seed).forests(count)
    options = refit_options(result, init=_off_the_boundary(result.model), restarts=1)
    vectors, converged = [], 0
    for batch in in_batches(forests):
        for replica in fit_all(batch, options, executor):
            converged += replica.status in ("converged", "degenerate")
            if replica.model is not None:
                vectors.append(_matched(replica, result, quantities))
    if 2 * len(vectors) < count:
        raise InputError(f"only {len(vectors)} of {count} replicas could be fitted")
    return Bootstrap(np.array(vectors), count - converged)
