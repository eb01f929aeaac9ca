"""Fit one forest."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lemjax.errors import InputError, warn
from lemjax.fitting.kernel import plan_layout
from lemjax.fitting.options import Options
from lemjax.fitting.result import Result
from lemjax.fitting.search import conclude, expected_ticks, prepare, solve
from lemjax.forest import Forest
from lemjax.models.inference import Model
from lemjax.models.lifetimes import Lifetime

Progress = Callable[[int, int], object]
"""Called with the work done so far and the work in all."""


def add_intervals(results: list[Result], options: Options, **batch: Any) -> list[Result]:
    if not options.intervals:
        return results
    # The bootstrap is itself a batch of fits, so its module imports this one.
    from lemjax.fitting.uncertainty import with_intervals

    return with_intervals(
        results, "information" if options.intervals is True else options.intervals, **batch
    )


def fit_quietly(forest: Forest, options: Options, progress: Progress | None = None) -> Result:
    prepared = prepare(forest, options)
    problem, done = prepared.problem, 0
    work = expected_ticks(options, problem)

    def tick(count: int) -> None:
        nonlocal done
        done = min(done + count, work - 1)
        if progress is not None:
            progress(done, work)

    tick(0)
    itemsize = np.dtype(options.precision).itemsize
    layout = plan_layout([problem], options.count_starts(problem.space), options.memory, itemsize)
    ((_, outcomes),) = solve([problem], layout, options, tick)
    (result,) = conclude([(prepared, outcomes)], options)
    if isinstance(result, InputError):
        raise result
    if progress is not None:
        progress(work, work)
    return result


def fit(
    forest: Forest,
    *,
    states: int | None = None,
    dims: int | None = None,
    family: str | type[Lifetime] | None = None,
    correction: str = "auto",
    sisters: str | None = None,
    death: bool | None = None,
    features: Sequence[str] | None = None,
    offset: bool = True,
    fixed: Mapping[str, Any] | None = None,
    removal_rate: float | None = None,
    growth_rate: float | None = None,
    method: str = "em",
    optimizer: Any = None,
    init: Model | None = None,
    restarts: int | None = None,
    seed: int = 0,
    max_steps: int = 2000,
    tolerance: float = 1e-6,
    intervals: bool | str = False,
    precision: str = "float64",
    memory: float = 1.0,
    progress: Progress | None = None,
) -> Result:
    """Fit hidden states to lineage trees by maximum likelihood.

    Args:
        states: the number of discrete states; 2 unless ``dims`` is given.
        dims: the number of dimensions of a continuous state instead.
        family: ``"gamma"`` (the default), ``"lognormal"``, ``"exponential"``, or your own subclass
            of ``Lifetime``.
        correction: for survivorship bias: ``"auto"``, ``"censoring"``, ``"growth"``, ``"tilt"``,
            ``"retrospective"`` or ``"none"``.
        sisters: ``"independent"`` (the default) or ``"coupled"``.
        death: fit a death rate for each discrete state.
        features: columns of the table to use as further evidence of the state.
        offset: False leaves the offset out of the continuous model, as the paper does.
        fixed: parameters to hold, such as ``{"transition": [[None, None], [0, 1]]}``, with None
            for a free entry. ``{"transition": "uninherited"}`` makes all rows equal. States
            then keep their given order.
        removal_rate: under ``growth``, the known rate of flow-out; fitted otherwise.
        growth_rate: under ``tilt`` and ``retrospective``, a known λ; the model's own otherwise.
        method: ``"em"``, ``"gradient"``, or ``"both"`` to run them independently.
        optimizer: an optax optimiser for the gradient method, in place of L-BFGS.
        init: a model to start from. It settles the options that describe the model, its zero
            transitions stay zero, and it is the only start unless ``restarts`` is given.
        restarts: the number of starts; by default it grows with the model's size.
        seed: the seed of the random starts.
        max_steps: the most steps that one start may take.
        tolerance: a start has converged when it can gain less log-likelihood than this.
        intervals: True or ``"information"`` for 95% intervals from the observed information;
            ``"trees"`` or ``"model"`` for a bootstrap over whole trees or from the fitted model.
        precision: ``"float64"`` or ``"float32"``, whatever JAX's own setting is.
        memory: the budget, in GB, for the working arrays of the starts that run at once.
        progress: a function that is called with the work done and the work in all.
    """
    given = dict(locals())
    del given["forest"], given["progress"]
    options = Options(**given)
    (result,) = add_intervals([fit_quietly(forest, options, progress)], options)
    warn(message for message in result.warnings if message not in forest.warnings)
    return result
