"""95% intervals for every identified quantity, and the reason wherever there is none."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from lemjax.errors import InputError, require_choice, warn
from lemjax.fitting.bootstrap import bootstrap, refit_options
from lemjax.fitting.correction import Scheme
from lemjax.fitting.information import Errors, standard_errors
from lemjax.fitting.kernel import Layout, plan_layout
from lemjax.fitting.options import INTERVALS, require_count
from lemjax.fitting.problem import Problem
from lemjax.fitting.quantities import Entries, Quantities, Vectors
from lemjax.fitting.replicas import SHARED_ANCESTORS, fitted_forest, shares_ancestors
from lemjax.fitting.result import Result
from lemjax.fitting.space import Space

REPLICATES = 199
_TAILS = np.array([0.025, 0.975])
_FEWEST_REPLICATES = 39
"""With fewer, the extremes of the replicas span less than 95%."""
_WIDEST = 2.5
"""A standard error of a log or a logit beyond which the likelihood is far from quadratic."""

_BOUNDARY = "the estimate lies at or next to a boundary"
_FLAT = "the likelihood is flat in this direction, so the data does not determine it"
_BASIS = "it depends on the basis of the state, which is not identified; use the eigenvalues"
_CLOSE = "eigenvalues lie within each other's error, where only a bootstrap can bound them"
_NO_RATE = "the model, or one within its error, has no growth rate"
_ROOT_LAW = ("root", "root_mean", "root_covariance")
_PREFIXES = ("no interval for ", "no intervals: ", "the bootstrap: ")


def intervals(
    result: Result,
    *,
    method: str = "information",
    replicates: int = REPLICATES,
    seed: int = 0,
    executor: Any = None,
) -> Result:
    """The same result with 95% intervals in ``.intervals``.

    An entry at a boundary or in a flat direction gets NaN, with the reason under ``"note"``.

    Args:
        method: ``"information"`` for the observed information, ``"trees"`` to resample whole
            trees, or ``"model"`` to simulate from the fitted model.
        replicates: the number of refits in a bootstrap.
        seed: the seed of a bootstrap.
        executor: a ``dask.distributed`` client, or any ``concurrent.futures`` executor.
    """
    fitted_forest(result)
    require_choice("method", method, INTERVALS)
    require_count("replicates", replicates, _FEWEST_REPLICATES)
    require_count("seed", seed, 0)
    found = _bounded(result, _problem(result), None, method, replicates, seed, executor)
    warn(message for message in found.warnings if message.startswith(_PREFIXES))
    return found


def with_intervals(
    results: Sequence[Result],
    method: str,
    *,
    layout: Layout | None = None,
    executor: Any = None,
) -> list[Result]:
    """Intervals for results that have just been fitted, each with the seed of its own fit.

    What cannot be done becomes a warning, so that no fit is lost. ``layout`` is the one in which
    a batch was fitted, whose compiled kernel is then used again.
    """
    require_choice("intervals", method, INTERVALS)
    by_space: dict[Space, dict[int, Problem]] = {}
    for index, result in enumerate(results):
        if result.model is not None:
            problem = _problem(result)
            by_space.setdefault(problem.space, {})[index] = problem
    found = list(results)
    for problems in by_space.values():
        own = layout or _layout(results[min(problems)], list(problems.values()))
        for index, problem in problems.items():
            result = results[index]
            try:
                found[index] = _bounded(
                    result, problem, own, method, REPLICATES, result.seed, executor
                )
            except InputError as error:
                found[index] = _without(result, str(error))
    return found


def _problem(result: Result) -> Problem:
    forest, options = fitted_forest(result), refit_options(result)
    return Problem(forest, options.space(forest, result.correction), options.rate)


def _layout(result: Result, problems: list[Problem]) -> Layout:
    tasks = result.settings["restarts"] * len(problems)
    return plan_layout(problems, tasks, refit_options(result).memory, 8)


def _bounded(
    result: Result,
    problem: Problem,
    layout: Layout | None,
    method: str,
    replicates: int,
    seed: int,
    executor: Any,
) -> Result:
    if result.status not in ("converged", "degenerate"):
        return _without(result, "the fit did not reach a maximum")
    if method != "trees" and shares_ancestors(result):
        raise InputError(f"{SHARED_ANCESTORS}; the method trees resamples their founders")
    quantities, layout = Quantities(result), layout or _layout(result, [problem])
    alone = layout.shared and result.settings["restarts"] <= layout.lanes
    devices = 1 if alone else jax.local_device_count()
    errors = standard_errors(result, quantities, problem, layout, devices)
    reasons, centre, notes = _reasons(result, quantities, errors), quantities.estimate, []
    if method == "information":
        bounds = quantities.free(centre) + ndtri(_TAILS)[:, None] * errors.standard
        reasons[_BOUNDARY] |= quantities.bounded & (errors.standard > _WIDEST)
        reasons[_CLOSE] = _unresolved(quantities, errors)
    else:
        drawn = bootstrap(result, quantities, method, replicates, seed, executor)
        scores = quantities.free(drawn.vectors)
        # A replica without a growth rate could lie on either side.
        low = np.quantile(np.nan_to_num(scores, nan=-1e300), _TAILS[0], 0, method="weibull")
        high = np.quantile(np.nan_to_num(scores, nan=1e300), _TAILS[1], 0, method="weibull")
        bounds = np.array([low, high])
        reasons[_NO_RATE] |= (np.abs(bounds) > 1e200).any(0)
        if method == "model" and _biased(result):
            # The replicas repeat the estimate's own bias, which must not count twice.
            middle = np.median(np.where(np.isnan(scores), quantities.free(centre), scores), 0)
            bounds += quantities.free(centre) - middle
        if drawn.unconverged > 0.05 * replicates:
            notes.append(
                f"the bootstrap: {drawn.unconverged} of {replicates} refits failed or did not "
                "converge, so its intervals are rough"
            )
    # Where nothing varies, such as a fixed parameter, both bounds are the value itself.
    still = errors.constant & (np.ptp(bounds, axis=0) < 1e-9)
    bounds = np.where(still, centre, quantities.natural(bounds))
    return _attach(result, quantities, bounds, reasons, notes)


def _unresolved(quantities: Quantities, errors: Errors) -> Entries:
    """Eigenvalues whose intervals overlap. Where two meet, they split like a square root."""
    entries = np.zeros_like(errors.flat)
    if "eigenvalues" in quantities.shapes:
        values, standard, close = (
            quantities.split(vector)["eigenvalues"]
            for vector in (quantities.estimate, errors.standard, entries)
        )
        reach = ndtri(_TAILS[1]) * np.linalg.norm(standard, axis=1)
        distance = np.linalg.norm(values[:, None] - values, axis=2)
        np.fill_diagonal(distance, np.inf)
        close[(distance < reach[:, None] + reach).any(1)] = True
    return entries


def _biased(result: Result) -> bool:
    inexact = result.correction in ("growth", "tilt", "none")
    return inexact and Scheme(fitted_forest(result)).growing


def _reasons(result: Result, quantities: Quantities, errors: Errors) -> dict[str, Entries]:
    """The entries that get no interval, by cause. The first cause that applies is reported."""
    pinned = set(result.settings["fixed"] or ()) - {"offset", "noise_variance"}
    boundary = errors.boundary.copy()
    parts = quantities.split(boundary)
    # A spread on its floor takes with it the family's parameters, which depend on it.
    for name in {"sd", "shape", "rate", "sigma"} & set(parts) if "sd" in parts else ():
        parts[name] |= parts["sd"]
    return {
        _NO_RATE: ~np.isfinite(quantities.estimate + errors.standard),
        _BASIS: quantities.basis_dependent & ~errors.constant & (not pinned),
        _FLAT: errors.flat,
        _BOUNDARY: boundary,
    }


def _attach(
    result: Result,
    quantities: Quantities,
    bounds: Vectors,
    reasons: Mapping[str, Entries],
    notes: list[str],
) -> Result:
    found: dict[str, dict[str, Any]] = {name: {} for name in quantities.shapes}
    missing = np.zeros(bounds.shape[1], bool)
    for reason, entries in reasons.items():
        names = [name for name, part in quantities.split(entries & ~missing).items() if part.any()]
        for name in names:
            found[name]["note"] = "; ".join(filter(None, [found[name].get("note"), reason]))
        # A few roots seldom settle their own law, and nothing else depends on it.
        if names := [name for name in names if name not in _ROOT_LAW]:
            notes = [*notes, f"no interval for some or all of {', '.join(names)}: {reason}"]
        missing |= entries
    low, high = (quantities.split(np.where(missing, np.nan, bound)) for bound in bounds)
    content = {name: {"low": low[name], "high": high[name], **found[name]} for name in found}
    return _replaced(result, content, notes)


def _without(result: Result, reason: str) -> Result:
    content = {
        name: {"low": np.full(shape, np.nan), "high": np.full(shape, np.nan), "note": reason}
        for name, shape in Quantities(result).shapes.items()
    }
    return _replaced(result, content, [f"no intervals: {reason}"])


def _replaced(result: Result, content: dict[str, Any], notes: list[str]) -> Result:
    """The result with these intervals, and without what was said of earlier ones."""
    kept = [message for message in result.warnings if not message.startswith(_PREFIXES)]
    return dataclasses.replace(result, intervals=content, warnings=(*kept, *notes))
