"""One step of EM, for users who write their own loop."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from lemjax.fitting import discrete_step, gaussian_step
from lemjax.fitting.discrete_space import from_log_fields, to_log_fields
from lemjax.forest import Forest, Traced
from lemjax.models import discrete_passes, propagation
from lemjax.models.discrete import Discrete
from lemjax.models.discrete_evidence import TILTED, apparent_laws
from lemjax.models.gaussian import Gaussian
from lemjax.models.inference import Model, arguments, one_lane
from lemjax.models.observations import Data
from lemjax.models.semirings import LOG
from lemjax.models.values import replace

_SHARES = (1.0, 0.5, 0.1, 0.01, 0.0)


def _discrete(model: Discrete, rate: Array | None, data: Data, correction: str) -> Discrete:
    expectation = discrete_step.expect(model, rate, data, correction, LOG)
    proposal = discrete_step.maximise(model, expectation, data, correction)
    family = type(model.lifetime)
    if family in discrete_step.CLOSED_FORM:
        return proposal

    def log_evidence(position: Array) -> Array:
        moved = replace(model, lifetime=from_log_fields(family, position))
        return apparent_laws(moved, rate, data, correction).log_evidence

    position = to_log_fields(model.lifetime)
    _, pull_back = jax.vjp(partial(from_log_fields, family), position)
    (slope,) = pull_back(expectation.gradient.lifetime)
    position += discrete_step.scoring_step(log_evidence, position, slope, expectation)
    return replace(proposal, lifetime=from_log_fields(family, position))


@partial(jax.jit, static_argnames="correction")
def _em_step(model: Any, rate: Any, cells: Traced, correction: str) -> Model:
    model, rate, data = one_lane(model, rate, cells, correction)
    proposal: Model
    if isinstance(model, Gaussian):
        smoothed = propagation.settle(model, rate, data).smoothed
        proposal, exact = gaussian_step.maximise(model, None, smoothed, data)[0], False
    else:
        proposal = _discrete(model, rate, data, correction)
        exact = correction not in TILTED and type(model.lifetime) in discrete_step.CLOSED_FORM
    if exact:
        return jax.tree.map(lambda values: values[..., 0], proposal)

    # A step that is not a pure M-step is tried at several lengths, one per lane.
    shares = jnp.array(_SHARES)
    tried = jax.tree.map(lambda old, new: old + shares * (new - old), model, proposal)
    rate = None if rate is None else rate + 0 * shares
    fixed = jax.lax.stop_gradient(tried)
    if isinstance(fixed, Gaussian):
        scores = propagation.settle(fixed, rate, data).log_likelihood
    else:
        laws = apparent_laws(fixed, rate, data, correction)
        scores = discrete_passes.smooth(laws, data, LOG).log_likelihood
    longest = jnp.argmax(scores >= scores[-1])
    return jax.tree.map(lambda values: values[..., longest], tried)


def em_step(
    model: Model,
    forest: Forest,
    *,
    correction: str = "censoring",
    removal_rate: ArrayLike | None = None,
    growth_rate: ArrayLike | None = None,
) -> Model:
    """The model after one plain EM step, whose likelihood is never lower.

    Unlike ``fit``, it has no acceleration and no floor on a spread, and it holds the given rate.
    """
    rate, cells = arguments(model, forest, correction, removal_rate, growth_rate)
    return _em_step(model, rate, cells, correction)
