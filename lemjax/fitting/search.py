"""From a forest to a result: prepare it, run its starts in rounds, and report the best."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lemjax.errors import InputError
from lemjax.fitting.ascent import Outcome
from lemjax.fitting.correction import Scheme, as_fitted, choose, contradictions
from lemjax.fitting.kernel import Layout
from lemjax.fitting.options import Options
from lemjax.fitting.pool import Pool, Search
from lemjax.fitting.problem import Problem
from lemjax.fitting.result import Result
from lemjax.forest import Forest
from lemjax.models.discrete_evidence import TILTED
from lemjax.survivorship.counts import counted_growth_rate_or_none
from lemjax.survivorship.rates import growth_rates_or_reasons

SAME_OPTIMUM = 0.01
"""Starts whose log-likelihoods are this close have reached the same fit."""
_FINALISTS = 12
_LONG_LINEAGE = 25
_FASTEST_GROWTH = 2.0
"""In units of the median cycle. Real populations come near log 2."""

Outcomes = dict[str, list[Outcome]]
"""Each start's outcome, for each method."""


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    reason: str
    warnings: tuple[str, ...]


def prepare(forest: Forest, options: Options) -> Prepared:
    if not isinstance(forest, Forest):
        raise InputError(
            f"expected a Forest, such as lemjax.read gives; got {type(forest).__name__}"
        )
    scheme, death = Scheme(forest), bool(options.death)
    given = options.removal_rate is not None
    correction, reason = choose(scheme, options.correction, removal_rate=given, death=death)
    warnings = contradictions(scheme, correction, death=death)
    if correction == "retrospective" and not scheme.chains:
        forest = as_fitted(forest, correction)
        warnings.append(
            f"the trees branch, so retrospective fits one separate lineage for each of their "
            f"{forest.trees} survivors, in which shared ancestors repeat"
        )
    if correction == "retrospective" and forest.complete.sum() < _LONG_LINEAGE * forest.trees:
        warnings.append(
            "the lineages are short for retrospective: each loses the long cycle that the end cuts "
            "off, so means come out low; with the survivors' whole trees, use censoring"
        )
    problem = Problem(forest, options.space(forest, correction), options.rate)
    if options.coupled and not problem.has_sisters:
        raise InputError("coupled sisters cannot be fitted: no mother has two listed daughters")
    if options.dims is not None and forest.known_state.max() >= 0:
        warnings.append(
            "known_state names discrete states, and the continuous model does not use it"
        )
    return Prepared(problem, reason, tuple(warnings))


def _starts(problem: Problem, options: Options) -> list[np.ndarray]:
    space, drawn = problem.space, options.count_starts(problem.space) - (options.init is not None)
    with jax.enable_x64():
        starts = []
        if options.init is not None:
            given = space.pack(space.adopt(options.init, problem), problem.scales)
            starts.append(space.off_boundary(np.array(given))[:, 0])
        if drawn:
            point = space.draw_starts(problem, drawn, options.seed)
            starts.extend(np.asarray(space.pack(point, problem.scales)).T)
        return starts


def _promise(outcome: Outcome, horizon: float) -> float:
    """The score that a start would reach if it kept its recent pace for ``horizon`` more steps."""
    recent = max(len(outcome.trace) // 4, 1)
    return outcome.value + (outcome.value - outcome.trace[-1 - recent]) * horizon / recent


def _rounds(starts: int) -> list[tuple[int, int]]:
    """The steps of each round, and at most how many starts go on after it."""
    cuts = [(40, starts // 4), (80, starts // 16)] if starts > 2 * _FINALISTS else [(120, 0)]
    return [(steps, max(kept, _FINALISTS)) for steps, kept in [*cuts, (200, 0), (400, 0)]]


def _search(problem: Problem, options: Options) -> Search:
    """Run every start for a while, and only the promising ones to the end."""
    starts = _starts(problem, options)
    rounds = _rounds(len(starts)) if len(starts) > 1 and options.optimizer is None else []
    outcomes: list[Any] = [None] * len(starts)
    going, left = list(range(len(starts))), options.max_steps
    for steps, kept in (*rounds, (options.max_steps, 0)):
        found = yield [starts[index] for index in going], min(steps, left)
        for index, outcome in zip(going, found, strict=True):
            if (before := outcomes[index]) is not None and outcome.status != "failed":
                trace = np.concatenate([before.trace, outcome.trace[1:]])
                spent = before.evaluations + outcome.evaluations
                outcome = outcome._replace(trace=trace, evaluations=spent)
            outcomes[index], starts[index] = outcome, outcome.theta
        left -= steps
        # The leader always goes on, so that the best fit is never one that was cut short.
        leader = max(range(len(starts)), key=lambda index: outcomes[index].value)
        going = [
            index
            for index, outcome in enumerate(outcomes)
            if outcome.status == "max_steps" and (index in going or index == leader)
            if index == leader or _promise(outcome, 1000) > outcomes[leader].value
        ]
        if left <= 0 or not going:
            break
        going.sort(key=lambda index: (index != leader, -_promise(outcomes[index], 20)))
        going = going[:kept]
    return outcomes


def methods_of(options: Options) -> tuple[str, ...]:
    return ("em", "gradient") if options.method == "both" else (options.method,)


def expected_ticks(options: Options, problem: Problem) -> int:
    """About how many starts, over all rounds and methods, will finish."""
    count = options.count_starts(problem.space)
    later = sum(min(kept, count) for _, kept in _rounds(count)[:2])
    return len(methods_of(options)) * (count + later)


def solve(
    problems: Sequence[Problem],
    layout: Layout,
    options: Options,
    tick: Callable[[int], None] = lambda _: None,
) -> Iterator[tuple[int, Outcomes]]:
    """Each problem's position and outcomes, as it finishes."""

    def run(method: str) -> Iterator[tuple[int, list[Outcome]]]:
        pool = Pool(problems, layout, options, method)
        return pool.run(lambda problem: _search(problem, options), tick)

    # The pools advance in turn, so that results keep coming when both methods run.
    methods, finished = methods_of(options), dict[int, Outcomes]()
    for turn in zip(*map(run, methods), strict=True):
        for method, (index, outcomes) in zip(methods, turn, strict=True):
            finished.setdefault(index, {})[method] = outcomes
            if len(finished[index]) == len(methods):
                found = finished.pop(index)
                yield index, {name: found[name] for name in methods}


def _best(outcomes: Sequence[Outcome], margin: float) -> Outcome:
    """The highest start, or the first converged one that is as high to within the margin."""
    top = max(outcomes, key=lambda outcome: outcome.value)
    level = (o for o in outcomes if o.status == "converged" and o.value >= top.value - margin)
    return next(level, top)


_ADVICE = {
    "max_steps": "the fit stopped at max_steps before it converged; raise max_steps",
    "decreased": "a step lowered the log-likelihood, so the fit stopped at the best point seen, "
    "which may not be a maximum; try another method, or a smaller learning rate",
}


def _conclude(prepared: Prepared, outcomes: Outcomes, options: Options) -> Result:
    problem, space = prepared.problem, prepared.problem.space
    forest, margin = problem.forest, max(100 * options.tolerance, 1e-4)
    winners = {method: _best(found, margin) for method, found in outcomes.items()}
    best = _best(list(winners.values()), margin)
    if best.status == "failed":
        raise InputError(
            "no start has a finite log-likelihood: the fixed or known values contradict the data, "
            "or give a spread below the floor, or the starting model lies far from the data"
        )
    point = space.unpack(best.theta[:, None], problem.scales)
    point = jax.tree.map(lambda values: np.array(values[..., 0]), point)
    diagnosis = space.diagnose(point, best.health, problem)
    warnings = [*forest.warnings, *prepared.warnings, *diagnosis.warnings]
    # Our own line search fails only against a floor, and then the floor is the cause to report.
    settled = best.status == "converged" or (
        best.status == "decreased" and options.optimizer is None
    )
    status = "degenerate" if diagnosis.degenerate and settled else best.status
    warnings += [_ADVICE[status]] if status in _ADVICE else []
    parameters, complete = space.parameters(problem), len(problem.sorted_durations)
    if complete < 2 * parameters:
        warnings.append(
            f"there are too few complete cycles ({complete}) for {parameters} parameters"
        )
    scores = np.max([[outcome.value for outcome in found] for found in outcomes.values()], axis=0)
    reached = int(np.count_nonzero(scores > best.value - SAME_OPTIMUM))
    if reached == 1 and options.count_starts(space) > 1:
        warnings.append(
            f"only one of {len(scores)} starts reached this fit; raise restarts to be sure of it"
        )
    gap = None
    if len(winners) == 2:
        gap = winners["em"].value - winners["gradient"].value
        if not abs(gap) <= SAME_OPTIMUM:
            warnings.append(
                f"EM and the gradient optimiser end {abs(gap):.3g} apart; the higher is reported"
            )
    return Result(
        model=space.publish(point, problem),
        log_likelihood=best.value,
        parameters=parameters,
        status=status,
        steps=len(best.trace) - 1,
        correction_reason=prepared.reason,
        removal_rate=float(point.rate) if space.correction == "growth" else None,
        counted_growth_rate=counted_growth_rate_or_none(forest) if problem.has_sisters else None,
        cells=len(forest),
        complete=complete,
        time_unit=forest.time_unit,
        traces={method: outcome.trace for method, outcome in winners.items()},
        gap=gap,
        reached=reached,
        warnings=tuple(warnings),
        settings=options.settings(space),
        forest=forest,
    )


def conclude(
    finished: Sequence[tuple[Prepared, Outcomes]], options: Options
) -> list[Result | InputError]:
    """The results of fits in one space. Their growth rates are solved together."""
    results: list[Any] = []
    with jax.enable_x64():
        for prepared, outcomes in finished:
            try:
                results.append(_conclude(prepared, outcomes, options))
            except InputError as error:
                results.append(error)
    good = [index for index, result in enumerate(results) if isinstance(result, Result)]
    rates = growth_rates_or_reasons([results[index].model for index in good]) if good else []
    for index, (rate, reason) in zip(good, rates, strict=True):
        result = results[index]
        notes = [f"there is no growth rate: {reason}"] if rate is None else []
        given = options.growth_rate if result.correction in TILTED else None
        if given and rate and abs(rate / given - 1) > 0.1:
            notes.append(f"the fitted model grows at {rate:.4g}, far from the given {given:.4g}")
        typical = np.median(finished[index][0].problem.sorted_durations)
        if rate and options.dims and rate * typical > _FASTEST_GROWTH:
            notes.append(
                f"do not use the growth rate {rate:.3g}: it belongs to the state's stationary law, "
                "whose cycles are far shorter than any typical one in the data"
            )
        results[index] = dataclasses.replace(
            result, growth_rate=rate, warnings=(*result.warnings, *notes)
        )
    return results
