"""Checks of arguments that several functions share."""

from numbers import Integral

import numpy as np

from lemjax.errors import InputError
from lemjax.forest import Forest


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


def whole(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)
