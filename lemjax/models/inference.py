"""The likelihood and the posteriors of a given model, as functions that JAX can transform.

They follow the caller's precision. Results per cell come in the order of the user's rows.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from lemjax.engine.passes import total
from lemjax.errors import InputError, require_choice
from lemjax.forest import Forest, Traced
from lemjax.models import discrete_passes, propagation
from lemjax.models.discrete import Discrete
from lemjax.models.discrete_evidence import TILTED, Laws, apparent_laws
from lemjax.models.gaussian import Gaussian
from lemjax.models.gaussian_passes import Moments
from lemjax.models.observations import CORRECTIONS, Data, trace_data
from lemjax.models.semirings import LOG
from lemjax.models.values import as_floats, concrete, require

Model = Discrete | Gaussian


def check_support(correction: str, *, continuous: bool, coupled: bool, death: bool) -> None:
    """Refuse, by name, a correction that a model has no likelihood for."""
    if continuous and correction in TILTED:
        raise InputError(
            f"the correction {correction} is for discrete states only; with a continuous state "
            "use censoring, growth, or none (the paper's own procedure)"
        )
    if continuous and death:
        raise InputError("death is modelled for discrete states only; use states instead of dims")
    if death and correction not in ("censoring", "growth"):
        raise InputError(f"death needs the correction censoring or growth, not {correction}")
    if coupled and correction == "retrospective":
        raise InputError("coupled sisters cannot be fitted under retrospective: it sees no sisters")


def check_rates(correction: str, removal_rate: Any, growth_rate: Any) -> Any:
    """The one given rate that the correction uses, if any."""
    if removal_rate is not None and correction != "growth":
        raise InputError(f"removal_rate belongs to the correction growth, not {correction}")
    if growth_rate is not None and correction not in TILTED:
        raise InputError(
            f"growth_rate belongs to the corrections tilt and retrospective, not {correction}"
            + ("; give removal_rate instead" if correction == "growth" else "")
        )
    name, rate = (
        ("removal_rate", removal_rate) if correction == "growth" else ("growth_rate", growth_rate)
    )
    if rate is not None:
        rate = as_floats(rate, name, ())
        require(rate > 0, f"{name} must be a positive number")
    return rate


def check_known_states(known: Any, states: int) -> None:
    if concrete(known) and np.max(known) >= states:
        raise InputError(
            f"known_state holds {np.max(known)}, but the model has {states} states, counted from 0"
        )


def arguments(
    model: Model, forest: Forest, correction: str, removal_rate: Any, growth_rate: Any
) -> tuple[Any, Traced]:
    """Check a call, and return its rate and the arrays to trace."""
    if not isinstance(model, Discrete | Gaussian):
        raise InputError(f"expected a Discrete or Gaussian model; got {type(model).__name__}")
    if not isinstance(forest, Forest):
        raise InputError(f"expected a Forest; got {type(forest).__name__}")
    if correction == "auto":
        raise InputError("only fitting resolves auto; pass the correction that the result names")
    require_choice("correction", correction, CORRECTIONS)
    check_support(
        correction,
        continuous=isinstance(model, Gaussian),
        coupled=getattr(model, "joint", None) is not None,
        death=getattr(model, "death_rate", None) is not None,
    )
    rate = check_rates(correction, removal_rate, growth_rate)
    if correction == "growth" and rate is None:
        raise InputError("the correction growth needs removal_rate")
    cells = forest._traced
    if isinstance(model, Discrete):
        check_known_states(cells.known_state, model.states)
    names = () if model.features is None else model.features.names
    cells = cells._replace(
        measurements={
            name: cells.measurements[name]
            if name in cells.measurements
            else forest._measurement(name)
            for name in names
        }
    )
    if correction == "growth":
        cells = cells._replace(schedule=cells.paired_schedule)
    return rate, _padded(cells._replace(paired_schedule=cells.schedule))


def _padded(cells: Traced) -> Traced:
    """Pad the cells to the number of slots, so that forests of similar size share compiled code."""
    if not concrete(cells):
        return cells
    extra = len(cells.schedule.cell) - len(cells.row)

    def pad(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, extra), constant_values=np.nan if values.dtype.kind == "f" else 0)

    names = ("parent", "row", "duration", "fate", "known_state", "measurements")
    return cells._replace(**{name: jax.tree.map(pad, getattr(cells, name)) for name in names})


def one_lane(model: Any, rate: Any, cells: Traced, correction: str) -> tuple[Any, Any, Data]:
    """The model, the rate and the data, each with a lane axis and in the caller's precision."""
    names = () if model.features is None else model.features.names
    data = trace_data(cells, correction, getattr(model, "death_rate", None) is not None, names)
    dtype = jnp.result_type(float)
    model, rate = jax.tree.map(lambda x: jnp.asarray(x, dtype)[..., None], (model, rate))
    return model, rate, data


def _inner(gradient: Any, tangent: Any) -> Array:
    products = jax.tree.map(lambda slope, step: (slope * step).sum(), gradient, tangent)
    return total(jax.tree.leaves(products))


# By Fisher's identity the E-step is the gradient, so autodiff never has to reverse a scan.
@jax.custom_jvp
def _discrete_score(laws: Laws, data: Data) -> Array:
    return discrete_passes.smooth(laws, data, LOG).log_likelihood[0]


@_discrete_score.defjvp
def _discrete_score_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    laws, data = primals
    smoothed = discrete_passes.smooth(laws, data, LOG)
    return smoothed.log_likelihood[0], _inner(smoothed.gradient, tangents[0])


@jax.custom_jvp
def _gaussian_score(model: Gaussian, rate: Array | None, data: Data) -> Array:
    return propagation.settle(model, rate, data).log_likelihood[0]


@_gaussian_score.defjvp
def _gaussian_score_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = propagation.settle(*primals)
    gradient = result.smoothed.gradient, result.rate_gradient
    return result.log_likelihood[0], _inner(gradient, tangents[:2])


@partial(jax.jit, static_argnames="correction")
def _log_likelihood(model: Model, rate: Any, cells: Traced, correction: str) -> Array:
    model, rate, data = one_lane(model, rate, cells, correction)
    if isinstance(model, Gaussian):
        return _gaussian_score(model, rate, data)
    return _discrete_score(apparent_laws(model, rate, data, correction), data)


@partial(jax.jit, static_argnames=("correction", "output"))
def _per_cell(model: Model, rate: Any, cells: Traced, correction: str, output: str) -> Any:
    model, rate, data = one_lane(model, rate, cells, correction)
    if isinstance(model, Gaussian):
        mean, covariance = propagation.settle(model, rate, data).smoothed.states
        # A margin of a few roundings keeps a nearly singular covariance positive semi-definite.
        size = model.state_variance.sum() + jnp.trace(covariance)
        margin = 4 * jnp.finfo(mean.dtype).eps * size * jnp.eye(model.dims)[:, :, None, None]
        by_slot: Any = Moments(mean, (covariance + covariance.swapaxes(0, 1)) / 2 + margin)
        possible = jnp.isfinite(mean).all()
    else:
        laws = apparent_laws(model, rate, data, correction)
        if output == "best":
            by_slot, value = discrete_passes.best_assignment(laws, data)
        else:
            smoothed = discrete_passes.smooth(laws, data, LOG)
            by_slot, value = getattr(smoothed, output), smoothed.log_likelihood
        possible = jnp.isfinite(value[0])
        by_slot = jnp.where(possible, by_slot, -1 if output == "best" else jnp.nan)
    cell, count = data.schedule.cell[:, 0], len(cells.row)
    slot = jnp.zeros(count, jnp.int32).at[jnp.where(cell >= 0, cells.row[cell], count)]
    order = slot.set(jnp.arange(len(cell), dtype=jnp.int32), mode="drop")
    return jax.tree.map(
        lambda values: jnp.moveaxis(values[..., 0], -1, 0)[order], by_slot
    ), possible


def _cells(output: str, model: Model, forest: Forest, correction: str, *rates: Any) -> Any:
    rate, cells = arguments(model, forest, correction, *rates)
    if isinstance(model, Gaussian) and output != "posterior":
        raise InputError("this is for discrete states; posterior gives a continuous model's means")
    values, possible = _per_cell(model, rate, cells, correction, output)
    require(possible, "the data has probability 0 under this model, so there is no posterior")
    return jax.tree.map(lambda padded: padded[: len(forest)], values)


def log_likelihood(
    model: Model,
    forest: Forest,
    *,
    correction: str = "censoring",
    removal_rate: ArrayLike | None = None,
    growth_rate: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The marginal log-likelihood, as a density of division times in the data's own unit.

    ``growth`` needs ``removal_rate``. ``tilt`` and ``retrospective`` use the model's own λ unless
    ``growth_rate`` is given. For a continuous model, ``censoring`` and ``growth`` are approximated
    by expectation propagation.
    """
    rate, cells = arguments(model, forest, correction, removal_rate, growth_rate)
    return _log_likelihood(model, rate, cells, correction)


def posterior(
    model: Model,
    forest: Forest,
    *,
    correction: str = "censoring",
    removal_rate: ArrayLike | None = None,
    growth_rate: ArrayLike | None = None,
) -> Float[Array, "cells states"] | Moments:
    """Each cell's state probabilities, or her continuous state's ``mean`` and ``covariance``."""
    return _cells("posterior", model, forest, correction, removal_rate, growth_rate)


def pair_posterior(
    model: Discrete,
    forest: Forest,
    *,
    correction: str = "censoring",
    removal_rate: ArrayLike | None = None,
    growth_rate: ArrayLike | None = None,
) -> Float[Array, "cells states states"]:
    """P(mother in state x, cell in state y) at ``[cell, x, y]``. A root's entries are zero."""
    return _cells("pairs", model, forest, correction, removal_rate, growth_rate)


def best_states(
    model: Discrete,
    forest: Forest,
    *,
    correction: str = "censoring",
    removal_rate: ArrayLike | None = None,
    growth_rate: ArrayLike | None = None,
) -> Int[Array, " cells"]:
    """The most probable joint assignment of states to all cells."""
    return _cells("best", model, forest, correction, removal_rate, growth_rate)
