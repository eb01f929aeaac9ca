"""From a forward discrete model to the laws that the observed cells follow under a correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lemjax.engine.passes import total
from lemjax.models import observations as kinds
from lemjax.models.discrete import Discrete
from lemjax.models.growth import discrete_growth_rate, retrospective_laws
from lemjax.models.observations import Data, Rows
from lemjax.models.semirings import LOG_ZERO, safe_log

TILTED = ("tilt", "retrospective")
_HALF_LOG_TWO_PI = float(np.log(2 * np.pi) / 2)


class Laws(NamedTuple):
    """All that the passes know of a discrete model."""

    root: Float[Array, "states lanes"]
    transition: Float[Array, "states states lanes"]
    joint: Float[Array, "states states states lanes"] | None
    log_evidence: Float[Array, "states rows lanes"]


def apparent_laws(model: Discrete, rate: Array | None, data: Data, correction: str) -> Laws:
    """``rate`` is the removal rate under ``growth``, or a given λ under the tilted corrections."""
    root, transition = model.root, model.transition
    if correction in TILTED and rate is None:
        rate = discrete_growth_rate(model)
    if correction == "retrospective":
        assert rate is not None
        root, transition = retrospective_laws(model, rate)
    blocks = [_log_evidence(model, rate, rows, correction) for rows in data.blocks]
    return Laws(root, transition, model.joint, jnp.concatenate(blocks, axis=1))


def _log_evidence(model: Discrete, rate: Array | None, rows: Rows, correction: str) -> Array:
    states, lanes = model.root.shape
    value = jnp.zeros((states, len(rows.kind), lanes), rows.time.dtype)
    for kind, term in _time_terms(model, rate, rows, correction).items():
        value = value + term if len(rows.kinds) == 1 else jnp.where(rows.kind == kind, term, value)
    if model.features is not None:
        assert rows.features is not None
        seen = ~jnp.isnan(rows.features)[:, None]
        mean, sd = model.features.mean[:, :, None], model.features.sd[:, :, None]
        score = (jnp.where(seen, rows.features[:, None], mean) - mean) * (1 / sd)
        value += total(jnp.where(seen, -0.5 * score**2 - jnp.log(sd) - _HALF_LOG_TWO_PI, 0))
    if rows.known is not None:
        state = jnp.arange(states, dtype=rows.known.dtype)[:, None, None]
        value = jnp.where((rows.known < 0) | (rows.known == state), value, LOG_ZERO)
    return value


def _time_terms(
    model: Discrete, rate: Array | None, rows: Rows, correction: str
) -> dict[int, Array]:
    """The log contribution of each kind of cell in this block."""
    lifetime = jax.tree.map(lambda values: values[:, None], model.lifetime)
    death = None if model.death_rate is None else model.death_rate[:, None]
    hazards = [hazard for hazard in (death, rate) if hazard is not None]
    hazard = total(hazards) if hazards else jnp.zeros((), rows.time.dtype)
    exposure = hazard * rows.time if hazards else 0
    terms = {}
    if kinds.COMPLETE in rows.kinds:
        terms[kinds.COMPLETE] = lifetime.log_density(rows.time) - exposure
        if correction in TILTED:
            terms[kinds.COMPLETE] -= lifetime.log_laplace(hazard)
    if kinds.SURVIVED in rows.kinds or kinds.DEAD in rows.kinds:
        terms[kinds.SURVIVED] = lifetime.log_survival(rows.time) - exposure
    if kinds.REMOVED in rows.kinds or kinds.DEAD_SOMETIME in rows.kinds:
        terms[kinds.DIVIDED_SOMETIME] = lifetime.log_laplace(hazard)
        undivided = safe_log(-jnp.expm1(terms[kinds.DIVIDED_SOMETIME]))
        terms[kinds.REMOVED] = undivided
        if death is not None:
            assert rate is not None
            terms[kinds.REMOVED] += jnp.log(rate / hazard)
            terms[kinds.DEAD_SOMETIME] = undivided + safe_log(death / hazard)
    if kinds.DEAD in rows.kinds:
        assert death is not None
        terms[kinds.DEAD] = terms[kinds.SURVIVED] + safe_log(death)
    return {kind: term for kind, term in terms.items() if kind in rows.kinds}
