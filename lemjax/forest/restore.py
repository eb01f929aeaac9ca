"""Restore the unfinished cells of a movie whose end is known."""

from __future__ import annotations

import numpy as np

from lemjax.errors import InputError
from lemjax.forest.cells import (
    CENSORED,
    DIVIDED,
    Cells,
    Locate,
    absolute_ends,
    count_daughters,
    counted,
    refuse,
    time_slack,
)


def restore(cells: Cells, end_time: float, locate: Locate) -> tuple[Cells, list[str]]:
    """Give ageless cells their age at ``end_time``, and every mother two daughters."""
    notes = []
    if np.isnan(cells.end).all() and np.isnan(cells.birth).all():
        notes.append("there are only durations, so the end time counts from each root's birth")
    end = absolute_ends(cells)
    mother_end = np.where(cells.parent < 0, np.nan, end[cells.parent])
    ageless = (cells.fate == CENSORED) & np.isnan(cells.duration)
    birth = np.where(np.isnan(cells.birth), end - cells.duration, cells.birth)
    inferred = np.isnan(cells.birth) & (cells.parent >= 0) & (ageless | np.isnan(cells.end))
    birth = np.where(inferred & (ageless | ~np.isnan(end)), mother_end, birth)
    unlisted = np.where(cells.fate == DIVIDED, np.maximum(2 - count_daughters(cells.parent), 0), 0)
    late = np.fmax(end, birth) > end_time + time_slack(end_time)
    if late.any():
        raise InputError(
            f"{locate(int(late.argmax()))}: the cell is seen after the end time {end_time:g}; "
            f"the data goes on to {np.nanmax(np.fmax(end, birth)):g}"
        )
    unknown = "--end-time needs to know when {}, and the data does not say"
    faults = {
        unknown.format("this cell divided"): (unlisted > 0) & np.isnan(end),
        unknown.format("this cell was born"): ageless & (cells.parent >= 0) & np.isnan(birth),
    }
    refuse(faults, locate)

    end = np.where(ageless & np.isnan(end), np.fmax(end_time, birth), end)
    mothers = np.repeat(np.arange(len(end)), unlisted)
    born, last = end[mothers], np.maximum(end_time, end[mothers])
    old = cells._replace(
        birth=birth, end=end, duration=np.where(ageless, end - birth, cells.duration)
    )
    new = Cells(
        mothers, last - born, born, last, np.full(len(born), CENSORED), np.full(len(born), -1)
    )
    ages = np.concatenate([old.duration[ageless], new.duration])
    cycles = cells.duration[(cells.fate == DIVIDED) & ~np.isnan(cells.duration)]
    if len(cycles) and (old_cells := np.count_nonzero(ages > 2 * cycles.max())):
        notes.append(
            f"{counted(old_cells, 'restored cell')} lived over twice the longest cycle; "
            "--end-time is right only if no cell was lost before the end"
        )
    return Cells(*map(np.concatenate, zip(old, new, strict=True))), notes
