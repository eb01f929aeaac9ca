"""The relation between a movie's frames and its times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lemjax.errors import InputError
from lemjax.forest.units import FRAMES, standard_unit

Times = Float[np.ndarray, " detections"]


class Clock(NamedTuple):
    interval: float = 1.0
    unit: str | None = FRAMES
    start: float = 0.0

    def time(self, frames: Times) -> Times:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.start + frames * self.interval


def find_clock(
    frames: Times | None,
    times: Times | None,
    unit: str | None,
    owners: Int[np.ndarray, " detections"] | None = None,
) -> tuple[Times, Clock]:
    """Each detection's frame, and the clock. Uneven time stamps become fractional frames.

    ``owners`` says which detections are of one cell, for files whose movies are out of step.
    """
    unit = standard_unit(unit)
    if frames is not None and (times is None or unit == FRAMES or np.isnan(times).all()):
        return frames, Clock()
    if times is None:
        raise InputError("there is neither a frame nor a time")
    if not len(times) or not np.isfinite(times).all():
        return times, Clock(unit=unit)
    with np.errstate(all="ignore"):
        if frames is not None and np.ptp(frames) > 0:
            early, late = frames.argmin(), frames.argmax()
            interval = _tidy((times[late] - times[early]) / (frames[late] - frames[early]))
            if not interval > 0 or (unit is None and np.array_equal(times, frames)):
                return frames, Clock()
            start = times[early] - frames[early] * interval
        else:
            steps = _steps(times, owners)
            steps = np.sort(steps[steps > 1e-9 * np.abs(times).max()])
            interval = _tidy(steps[(len(steps) - 1) // 2]) if len(steps) else 1.0
            interval, start = 1.0 if unit == FRAMES else interval, times.min()
        start = 0.0 if abs(start) < 1e-3 * interval else _tidy(start, 11)
        exact = (times - start) / interval
        even = (np.abs(exact - exact.round()) < 0.01).all()
    return exact.round() if even else exact, Clock(interval, unit, start)


def _steps(times: Times, owners: Int[np.ndarray, " detections"] | None) -> Times:
    if owners is not None:
        order = np.lexsort((times, owners))
        if (same := np.diff(owners[order]) == 0).any():
            return np.diff(times[order])[same]
    return np.diff(np.unique(times))


def _tidy(value: float, digits: int = 9) -> float:
    """Without the dust of floating point, so that equal cycles stay equal."""
    return float(f"{value:.{digits}g}")
