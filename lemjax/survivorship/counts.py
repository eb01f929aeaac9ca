"""The growth rate as measured on the data, without a model."""

import numpy as np
from jaxtyping import Bool, Float, Int

from lemjax.errors import InputError
from lemjax.forest import CENSORED, DIED, DIVIDED, Forest


def counted_growth_rate(forest: Forest) -> float:
    """The least-squares slope of the log of the number of living cells against time.

    It needs absolute times, and every cell followed until it divides, dies or its movie ends.
    Trees may start and end at different times: the count then follows the growth of those in view,
    and each moment is weighted by their number.
    """
    require_times(forest)
    start, stop = windows(forest)
    daughters = daughter_counts(forest)
    lost = np.count_nonzero((forest.fate == CENSORED) & ~survivors(forest))
    lost += np.maximum(2 - daughters, 0)[forest.fate == DIVIDED].sum()
    if lost:
        raise InputError(
            f"{lost:,} cells are lost or not listed before the end, so counts do not show the "
            "growth; for a chamber, use outflow_growth_rate"
        )
    ended = forest.fate != CENSORED
    times = np.unique(np.concatenate([start, stop, forest.end[ended]]))

    def total(when: np.ndarray, amount: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(np.searchsorted(times, when), amount, len(times)).astype(float)

    change = total(forest.end[ended], daughters[ended] - 1)
    left = total(stop[forest.tree[~ended]])
    after = np.cumsum(total(start) + change - left) + left
    before = after - change
    if not (after > 0).all():
        raise InputError("every cell dies, so the log of the count has no slope")
    log_count = np.cumsum(np.log(after / before))[:-1]
    span, middle = np.diff(times), (times[1:] + times[:-1]) / 2
    weight = span * np.cumsum(total(start) - total(stop))[:-1]
    if not weight.any():
        raise InputError("the cells are seen at a single time")
    middle -= np.average(middle, weights=weight)
    # The count is a step function; span² / 12 is the spread of time within a step.
    return float((weight * middle * log_count).sum() / (weight * (middle**2 + span**2 / 12)).sum())


def counted_growth_rate_or_none(forest: Forest) -> float | None:
    try:
        return counted_growth_rate(forest)
    except InputError:
        return None


def require_times(forest: Forest) -> None:
    require_forest(forest)
    missing = np.count_nonzero(np.isnan(forest.end))
    if missing:
        raise InputError(
            f"this needs absolute times, and {missing:,} of {len(forest):,} cells have no end"
        )


def require_forest(forest: object) -> None:
    if not isinstance(forest, Forest):
        raise InputError(f"expected a Forest; got {type(forest).__name__}")


def daughter_counts(forest: Forest) -> Int[np.ndarray, " cells"]:
    return np.bincount(forest.parent[forest.parent >= 0], minlength=len(forest))


def windows(forest: Forest) -> tuple[Float[np.ndarray, " trees"], Float[np.ndarray, " trees"]]:
    """When each tree comes into view, and when its movie ends."""
    roots = slice(forest.trees)
    start = forest.birth[roots]
    if np.isnan(start).any():
        if "first_seen" in forest.to_frame():
            start = np.where(np.isnan(start), forest._measurement("first_seen")[roots], start)
        earliest = np.nanmin(np.concatenate([start, forest.end]))
        start = np.where(np.isnan(start), earliest, start)
    stop = np.full(forest.trees, -np.inf)
    np.maximum.at(stop, forest.tree, forest.end)
    # A tree that dies out says nothing about when its movie ended.
    extinct = np.ones(forest.trees, bool)
    extinct[forest.tree[(forest.fate != DIED) & (daughter_counts(forest) == 0)]] = False
    return np.minimum(start, forest.end[roots]), np.where(extinct, stop.max(), stop)


def survivors(forest: Forest) -> Bool[np.ndarray, " cells"]:
    """Which cells are alive at the end of their tree's movie."""
    start, stop = windows(forest)
    margin = 1e-9 * (stop - start)
    return (forest.fate == CENSORED) & (forest.end >= (stop - margin)[forest.tree])
