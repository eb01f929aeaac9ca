"""Units of time, and the options that set them."""

from __future__ import annotations

import math
from numbers import Real

from lemjax.errors import InputError

FRAMES = "frames"
_SPELLINGS = {
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    FRAMES: "frame frames",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def standard_unit(unit: str | None) -> str | None:
    """Our spelling of a unit that we know; any other unit as it was written."""
    unit = (unit or "").strip()
    return UNITS.get(unit.lower(), unit) or None


def check_number(name: str, value: object, *, positive: bool = False) -> None:
    if value is None:
        return
    number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or (positive and float(str(value)) <= 0):
        raise InputError(
            f"{name} must be a {'positive' if positive else 'finite'} number; got {value!r}"
        )


def calibrate(
    own: str | None, frame_interval: float | None, time_unit: str | None
) -> tuple[float, str | None, list[str]]:
    """The factor for times written in the unit ``own``, their unit after it, and what to say."""
    own, wanted = standard_unit(own), standard_unit(time_unit)
    if own in (None, FRAMES) and frame_interval is not None:
        return float(frame_interval), time_unit, []
    if own is None:
        return 1.0, time_unit, []
    if own == FRAMES:
        if wanted not in (None, FRAMES):
            raise InputError(f"times are in frames; to have them in {wanted} pass --frame-interval")
        return 1.0, FRAMES, ["times are in frames; --frame-interval and --time-unit convert them"]
    unused = f"the data has its own times, in {own}, so --frame-interval is not used"
    notes = [] if frame_interval is None else [unused]
    if wanted in (None, own):
        return 1.0, time_unit or own, notes
    if own not in SECONDS or wanted not in SECONDS:
        raise InputError(f"times are in {own}, which cannot be converted to {wanted}")
    notes.append(f"times were converted from {own} to {wanted}")
    return SECONDS[own] / SECONDS[wanted], time_unit, notes
