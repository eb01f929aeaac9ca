"""The one fitting loop's bookkeeping: accept, shorten or stop, in every lane at once.

Each lane spends exactly one evaluation per turn, so a lane in a line search holds up no other.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lemjax.fitting.directions import Directions, Lanes, Position, inner
from lemjax.fitting.space import Evaluation

IDLE, RUNNING, CONVERGED, MAX_STEPS, DECREASED, FAILED = range(6)
_NAMES = {CONVERGED: "converged", MAX_STEPS: "max_steps", DECREASED: "decreased", FAILED: "failed"}
_LONGEST_STEP = 1.0
_PATIENCE = 200
"""The steps for which a user's optimiser may stay well below its best."""
_WILD_SLACK = 100.0
"""An error of the sites, in log-likelihood, that no step may be accepted with."""
_TERM_SIZE = 200
"""About the size of the terms that cancel in one cell's log-density."""


class Outcome(NamedTuple):
    theta: Float[np.ndarray, " size"]
    value: float
    status: str
    trace: Float[np.ndarray, " steps"]
    """The log-likelihood at the start and after each step."""
    evaluations: int
    health: np.ndarray


class Ascent:
    def __init__(
        self, directions: Directions, lanes: int, size: int, tolerance: float, epsilon: float
    ) -> None:
        self._directions, self._tolerance, self._epsilon = directions, tolerance, epsilon
        self.status = np.full(lanes, IDLE)
        self.trial = np.zeros((lanes, size))
        self._at = Position(
            self.trial.copy(), np.zeros(lanes), self.trial.copy(), self.trial.copy()
        )
        self._best, self._direction = self.trial.copy(), self.trial.copy()
        self._health: np.ndarray | None = None
        self._trace = np.zeros((lanes, 64))
        self._best_value, self._slack, self._length, self._stretch, self._cells = np.zeros(
            (5, lanes)
        )
        counters = np.zeros((7, lanes), int)
        self._steps, self._limit, self._evaluations, self._misses = counters[:4]
        self._calm, self._sweeps, self._best_step = counters[4:]
        self._cautious = np.zeros(lanes, bool)

    @property
    def damping(self) -> Float[np.ndarray, " lanes"]:
        """Sites that are slow to settle are oscillating, and take shorter steps."""
        return np.where(self._sweeps < 4, 1.0, np.where(self._sweeps < 16, 0.6, 0.3))

    def begin(self, lane: int, theta: np.ndarray, max_steps: int, cells: int) -> None:
        self.status[lane], self.trial[lane] = RUNNING, theta
        self._best[lane] = self._at.theta[lane] = theta
        self._at.value[lane] = self._best_value[lane] = -np.inf
        self._steps[lane], self._limit[lane], self._cells[lane] = -1, max_steps, cells
        self._evaluations[lane] = self._calm[lane] = self._sweeps[lane] = self._slack[lane] = 0
        self._stretch[lane] = 1
        self._directions.restart(np.arange(len(self.status)) == lane)

    def finish(self, lane: int) -> Outcome:
        assert self._health is not None
        status, self.status[lane] = _NAMES[self.status[lane]], IDLE
        return Outcome(
            self._best[lane].copy(),
            float(self._best_value[lane]),
            status,
            self._trace[lane, : self._steps[lane] + 1].copy(),
            int(self._evaluations[lane]),
            self._health[lane].copy(),
        )

    @np.errstate(all="ignore")
    def advance(self, found: Evaluation) -> None:
        """Take in the evaluation of ``trial``, and set the next one."""
        value, gradient, em, slack, health = (np.asarray(part, float).T for part in found)
        if self._health is None:
            self._health = np.zeros_like(health)
        running = self.status == RUNNING
        self._evaluations += running
        finite = np.isfinite(value + gradient.sum(1) + em.sum(1))
        gain = np.where(finite, value - self._at.value, -np.inf)
        tolerance = self._tolerance + self._epsilon * self._cells
        # Where rounding hides a gain, as in float32, the gradient still shows the way.
        rounding = self._epsilon * (np.abs(np.where(finite, value, 0)) + _TERM_SIZE * self._cells)
        doubt = 2 * (slack + self._slack) + np.where(rounding > self._tolerance / 10, rounding, 0)

        enough = np.maximum(0.02 * np.minimum(np.abs(gain), 1e3), tolerance / 10)
        unsettled = running & finite & (slack > enough) & (self._sweeps < 40)
        self._sweeps = np.where(unsettled, self._sweeps + 1, 0)
        running &= ~unsettled
        # Sites that diverge give any value at all, so such a point counts as a miss.
        finite &= slack < _WILD_SLACK
        gain = np.where(finite, gain, -np.inf)
        rose = gain >= -doubt if self._directions.searched else True
        accepted = running & finite & rose
        if (running & ~accepted).any():
            self._shorten(running & ~accepted, gain, tolerance)
        if accepted.any():
            new = Position(self.trial, value, gradient, em)
            self._slack[accepted] = slack[accepted]
            self._accept(accepted, new, health, np.maximum(np.abs(gain) - doubt, 0), tolerance)
        moving = running & (self.status == RUNNING)
        target = self._at.theta + self._length[:, None] * self._direction
        self.trial = np.where(moving[:, None], target, self.trial)

    def _accept(
        self,
        lanes: Lanes,
        found: Position,
        health: np.ndarray,
        change: np.ndarray,
        tolerance: np.ndarray,
    ) -> None:
        assert self._health is not None
        old, searched = self._at, self._directions.searched
        self._at = new = Position(
            *(np.where(lanes, a.T, b.T).T for a, b in zip(found, old, strict=True))
        )
        self._steps += lanes
        if self._steps.max() >= self._trace.shape[1]:
            self._trace = np.concatenate([self._trace, self._trace], axis=1)
        self._trace[lanes, self._steps[lanes]] = new.value[lanes]
        best = lanes & (searched | (new.value > self._best_value))
        self._best[best], self._best_value[best] = new.theta[best], new.value[best]
        self._health[best], self._best_step[best] = health[best], self._steps[best]

        proposal = self._directions.propose(lanes, old, new, self._steps)
        if searched:
            # Where the slope has hardly fallen along the last step, the next may be longer.
            steep = inner(new.gradient, self._direction) > 0.9 * inner(
                old.gradient, self._direction
            )
            stretch = np.where(
                steep & (self._steps > 3) & (self._misses == 0), 2 * self._stretch, 1
            )
            self._stretch = np.where(lanes, np.minimum(stretch, 1e3), self._stretch)
            self._aim(lanes, proposal, cautious=False)
            self._retreat(lanes & ~(inner(new.gradient, proposal) > 0))
            promise = inner(new.gradient, self._direction)
            quiet, needed = (change < 10 * tolerance) & (promise < tolerance), 2
        else:
            self._direction[lanes], self._length[lanes] = proposal[lanes], 1
            # A small gain may only mean a small learning rate, so the gradient must agree.
            flat = inner(new.gradient, new.em) < 10 * tolerance
            quiet, needed = (change < tolerance) & flat, 5
        self._calm = np.where(lanes, (self._calm + 1) * quiet, self._calm)
        spent = lanes & (self._steps >= self._limit)
        self.status[spent] = MAX_STEPS
        self.status[lanes & (self._calm >= needed)] = CONVERGED
        if not searched:
            lost = (self._steps - self._best_step > _PATIENCE) | (self.status != RUNNING)
            self.status[lanes & lost & (new.value < self._best_value - 1)] = DECREASED

    def _aim(self, lanes: Lanes, direction: np.ndarray, *, cautious: bool) -> None:
        reach = _LONGEST_STEP / np.abs(direction[lanes]).max(1)
        self._direction[lanes], self._misses[lanes] = direction[lanes], 0
        self._cautious[lanes] = cautious
        self._length[lanes] = np.minimum(1 if cautious else self._stretch[lanes], reach)

    def _retreat(self, lanes: Lanes) -> None:
        if lanes.any():
            self._directions.restart(lanes)
            self._aim(lanes, self._directions.cautious(self._at), cautious=True)

    def _shorten(self, lanes: Lanes, gain: np.ndarray, tolerance: np.ndarray) -> None:
        self.status[lanes & (self._steps < 0)] = FAILED
        lanes = lanes & (self._steps >= 0)
        if not self._directions.searched:
            self.status[lanes] = DECREASED
            return
        slope = inner(self._at.gradient, self._direction)
        expected = self._length * slope
        # The top of the parabola through both values and the slope.
        share = np.clip(np.nan_to_num(expected / (2 * (expected - gain))), 0.1, 0.5)
        self._length[lanes] *= share[lanes]
        self._misses += lanes
        # When the whole gain on offer is below the tolerance, a miss is only rounding.
        done = lanes & (np.abs(slope) < tolerance)
        exhausted = lanes & ~done & ((expected < tolerance / 100) | (self._misses > 12))
        stuck = exhausted & self._cautious
        self.status[done] = CONVERGED
        overshot = stuck & np.isfinite(gain) & (np.abs(gain) < tolerance)
        self.status[stuck] = DECREASED
        self.status[overshot & (self._promise() < 1e3 * tolerance)] = CONVERGED
        self._retreat(lanes & ~done & ~self._cautious & (exhausted | (self._misses > 4)))

    def _promise(self) -> np.ndarray:
        """About twice what an EM step would gain, which is a unit-free size for the gradient."""
        return np.abs(inner(self._at.gradient, self._at.em))
