"""Per-cell measurements that are Gaussian given the hidden state."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from lemjax.errors import InputError
from lemjax.models.values import as_floats, namespace, require


class Features(eqx.Module):
    """The law of each measured column, independent of the others given the state.

    In the discrete model ``mean`` and ``sd`` have a value per state. In the continuous model a
    measurement is ``mean + loading @ x`` plus noise of standard deviation ``sd``.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    mean: Float[Any, "features ..."]
    sd: Float[Any, "features ..."]
    loading: Float[Any, "features dims"] | None = None

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """The mapping that the models' constructors take."""
        parts = {"mean": self.mean, "sd": self.sd, "loading": self.loading}
        return {
            name: {key: part[index] for key, part in parts.items() if part is not None}
            for index, name in enumerate(self.names)
        }


FeatureLaws = Features | Mapping[str, Mapping[str, Any]] | None


def as_features(laws: FeatureLaws, shapes: Mapping[str, tuple[int, ...]]) -> Features | None:
    """Check ``{"size": {"mean": ..., "sd": ...}}`` against the shapes that the model needs."""
    if isinstance(laws, Features):
        laws = laws.to_dict()
    if not laws:
        return None
    for name, law in laws.items():
        if set(law) != set(shapes):
            raise InputError(f"feature {name!r} needs exactly {', '.join(shapes)}")
    parts = {}
    for key, shape in shapes.items():
        rows = [as_floats(law[key], f"{key} of {name!r}", shape) for name, law in laws.items()]
        parts[key] = namespace(rows).stack(rows)
    require(parts["sd"] > 0, "the sd of a feature must be positive")
    return Features(tuple(laws), **parts)
