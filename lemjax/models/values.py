"""Parameters as users write them: checked when they are numbers, passed on when JAX traces them."""

import dataclasses
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lemjax.errors import InputError

Module = TypeVar("Module")


def concrete(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> ModuleType:
    """NumPy for NumPy values, which keeps their float64 whatever JAX's precision is."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def as_floats(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Any:
    """A finite float array, broadcast from a single number to ``shape`` if that is given."""
    if concrete(value):
        try:
            array: Any = np.array(value, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers; got {value!r}") from None
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite; got {array.tolist()}")
    else:
        array = jnp.asarray(value) * 1.0
    if shape is None or array.shape == shape:
        return array
    if array.size != 1:
        raise InputError(f"{name} must have shape {shape}; got {array.shape}")
    return namespace(array).full(shape, array.reshape(()))


def require(condition: Any, message: str) -> None:
    """Refuse a value, unless it is being traced and so cannot be looked at."""
    if concrete(condition) and not np.all(condition):
        raise InputError(message)


def assemble(kind: type[Module], **fields: Any) -> Module:
    """A module made without conversion or checks, for arrays that carry a lane axis."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replace(module: Any, **changes: Any) -> Any:
    """A copy with some fields changed, without conversion or checks."""
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return assemble(type(module), **(fields | changes))
