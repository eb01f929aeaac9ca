"""Parameters that a hypothesis holds fixed, checked and made hashable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lemjax.errors import InputError
from lemjax.fitting.discrete_space import field_names
from lemjax.fitting.discrete_step import CLOSED_FORM
from lemjax.models.lifetimes import Lifetime

UNINHERITED = "uninherited"
"""As the value for ``transition``: all rows are equal, so a mother passes nothing on."""

Fixed = tuple[tuple[str, tuple[float | None, ...]], ...]


def _arrays(
    fixed: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """Each value in its parameter's shape, with NaN for a free entry."""
    arrays = {}
    for name, value in fixed.items():
        if name not in shapes:
            raise InputError(
                f"{name} cannot be fixed in this model; choose from {', '.join(shapes)}"
            )
        try:
            array = np.array(value, float)
            array = np.full(shapes[name], array) if array.ndim == 0 else array.reshape(shapes[name])
        except (TypeError, ValueError):
            raise InputError(
                f"fixed {name} must be one number or have shape {shapes[name]}, with None for a "
                f"free entry; got {value!r}"
            ) from None
        if np.isinf(array).any():
            raise InputError(f"fixed {name} must be finite")
        if not np.isnan(array).all():
            arrays[name] = array
    return arrays


def _frozen(arrays: Mapping[str, np.ndarray]) -> Fixed:
    return tuple(
        (name, tuple(None if np.isnan(value) else value for value in array.ravel().tolist()))
        for name, array in sorted(arrays.items())
    )


def fixed_gaussian(fixed: Mapping[str, Any], dims: int) -> Fixed:
    shapes = {"A": (dims, dims), "offset": (), "state_variance": (dims,), "noise_variance": ()}
    arrays = _arrays(fixed, shapes | {"root_mean": (dims,)})
    if np.any(arrays.get("state_variance", 0) < 0) or arrays.get("noise_variance", 1) <= 0:
        raise InputError(
            "a fixed state_variance must not be negative, and noise_variance must be positive"
        )
    return _frozen(arrays)


def fixed_discrete(
    fixed: Mapping[str, Any],
    states: int,
    family: type[Lifetime],
    coupled: bool,
    death: bool,
    forbidden: np.ndarray | None,
) -> Fixed:
    """``forbidden`` marks the zeros of a starting model's transitions, which stay zero."""
    if isinstance(rows := fixed.get("transition"), str) and rows == UNINHERITED:
        fixed, forbidden = {name: fixed[name] for name in fixed if name != "transition"}, None
    fields = field_names(family)
    names = ["root", *fields] + ["mean"] * (family in CLOSED_FORM) + ["death_rate"] * death
    arrays = _arrays(fixed, {"transition": (states, states)} | dict.fromkeys(names, (states,)))
    if forbidden is not None and forbidden.any():
        given = arrays.get("transition", np.full(forbidden.shape, np.nan))
        arrays["transition"] = np.where(forbidden & np.isnan(given), 0, given)
    if "mean" in arrays and set(fields) & set(arrays):
        raise InputError(f"fix either mean or the family's own {' and '.join(fields)}, not both")
    if coupled and np.any(arrays.get("transition", 0) > 0):
        raise InputError("with coupled sisters, a transition can be fixed only at 0")
    for name, array in arrays.items():
        if name in ("transition", "root"):
            total, free = np.nansum(array, -1), np.isnan(array).any(-1)
            if (array < 0).any() or np.any(total > 1 + 1e-9) or np.any(~free & (total < 1 - 1e-9)):
                raise InputError(f"fixed {name} must hold probabilities that can sum to 1")
        elif name == "death_rate" and (array < 0).any():
            raise InputError("fixed death_rate must not be negative")
        elif name not in ("death_rate", *family.real_fields) and (array <= 0).any():
            raise InputError(f"fixed {name} must be positive")
    return _frozen(arrays)
