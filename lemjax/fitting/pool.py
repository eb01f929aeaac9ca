"""A pool of lanes. A start that finishes leaves at once, and the next one takes its lane."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from lemjax.fitting import kernel
from lemjax.fitting.ascent import RUNNING, Ascent, Outcome
from lemjax.fitting.directions import AcceleratedEM, Directions, Optax
from lemjax.fitting.kernel import Layout
from lemjax.fitting.options import Options
from lemjax.fitting.problem import Problem

Search = Generator[tuple[list[np.ndarray], int], list[Outcome], list[Outcome]]
"""Yields rounds of starts with their step limit, is sent their outcomes, and returns the last."""


@dataclass
class _Round:
    """One problem's starts, from when they are queued until the last has finished."""

    index: int
    search: Search
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    max_steps: int = 0
    outcomes: list[Any] = field(default_factory=list)
    left: int = 0


class Pool:
    @jax.enable_x64()
    def __init__(
        self, problems: Sequence[Problem], layout: Layout, options: Options, method: str
    ) -> None:
        self._problems, self._layout, self._space = problems, layout, problems[0].space
        self._dtype = np.dtype(options.precision).type
        alone = layout.shared and options.count_starts(self._space) <= layout.lanes
        self._devices = 1 if alone else jax.local_device_count()
        lanes, size = layout.lanes * self._devices, len(self._space.free())
        directions: Directions = AcceleratedEM(lanes, size)
        if method == "gradient":
            objective = kernel.objective(self._space)
            directions = Optax(options.optimizer, lanes, size, objective, lambda: self._context)
        self._ascent = Ascent(directions, lanes, size, options.tolerance, np.finfo(self._dtype).eps)
        self._queue: deque[tuple[_Round, int, np.ndarray]] = deque()
        self._occupants: list[Any] = [None] * lanes
        self._kept = np.zeros(lanes)

        first = problems[0].arrays(layout.sizes, self._dtype)
        sites = self._space.no_sites(first[0], lanes)
        self._bundles: list[kernel.Bundle] = []
        self._stale = not layout.shared
        if not layout.shared:
            self._bundles = [kernel.Bundle.of(first, layout.lanes) for _ in range(self._devices)]
        self._context = kernel.place((*(first if layout.shared else ()), sites), self._devices)

    def compile(self) -> None:
        """Compile the kernel ahead of its first call."""
        self._with_arguments(lambda *arguments: kernel.evaluate.lower(*arguments).compile())

    def run(
        self, search: Callable[[Problem], Search], tick: Callable[[int], None]
    ) -> Iterator[tuple[int, list[Outcome]]]:
        """Each problem's position and outcomes, as it finishes. ``tick`` counts finished starts."""
        waiting, finished = iter(enumerate(self._problems)), deque[tuple[int, list[Outcome]]]()
        while True:
            for lane, occupant in enumerate(self._occupants):
                if occupant is None and (self._queue or self._admit(waiting, search)):
                    self._seat(lane)
            if not any(self._occupants):
                yield from finished
                return
            stacked, sites = self._with_arguments(kernel.evaluate)
            self._context, self._kept[:] = (*self._context[:-1], sites), 1
            # The kernel is running now, so this is the time for the host's own work.
            while finished:
                yield finished.popleft()
            if len(self._queue) < len(self._occupants) // 4:
                self._admit(waiting, search)
            with jax.enable_x64():
                self._ascent.advance(kernel.unstack(stacked, self._ascent.trial.shape[1]))
            for lane in np.flatnonzero(self._ascent.status > RUNNING).tolist():
                job, position = self._occupants[lane]
                self._occupants[lane] = None
                job.outcomes[position] = self._ascent.finish(lane)
                job.left -= 1
                tick(1)
                if not job.left:
                    try:
                        self._enqueue(job, *job.search.send(job.outcomes))
                    except StopIteration as done:
                        finished.append((job.index, done.value))

    def _admit(
        self, waiting: Iterator[tuple[int, Problem]], search: Callable[[Problem], Search]
    ) -> bool:
        for index, problem in waiting:
            job = _Round(index, search(problem))
            if not self._layout.shared:
                job.columns = kernel.Bundle.of(
                    problem.arrays(self._layout.sizes, self._dtype)
                ).buffers
            self._enqueue(job, *next(job.search))
            return True
        return False

    def _enqueue(self, job: _Round, starts: list[np.ndarray], max_steps: int) -> None:
        job.max_steps, job.outcomes, job.left = max_steps, [None] * len(starts), len(starts)
        self._queue.extend((job, position, theta) for position, theta in enumerate(starts))

    def _seat(self, lane: int) -> None:
        job, position, theta = self._queue.popleft()
        self._occupants[lane], self._kept[lane] = (job, position), 0
        self._ascent.begin(lane, theta, job.max_steps, len(self._problems[job.index].forest))
        device, place = divmod(lane, self._layout.lanes)
        for kind, column in job.columns.items():
            self._bundles[device].buffers[kind][:, place], self._stale = column[:, 0], True

    def _with_arguments(self, function: Callable) -> Any:
        """Call a function with the kernel's arguments for this turn, in the fit's precision."""
        ascent = self._ascent
        controls = np.vstack([ascent.trial.T, ascent.damping, self._kept]).astype(self._dtype)
        with jax.enable_x64(self._dtype is np.float64):
            if self._stale:
                self._context = kernel.place_bundles(self._bundles), self._context[-1]
                self._stale = False
            return function(self._space, self._devices, controls, self._context)
