"""fit.json: strict JSON that holds a result exactly, and all that is needed to score it again."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lemjax import __version__
from lemjax.errors import InputError
from lemjax.fitting.discrete_space import field_names
from lemjax.io import atomic
from lemjax.models.discrete import Discrete
from lemjax.models.gaussian import Gaussian
from lemjax.models.identification import modes
from lemjax.models.lifetimes import FAMILIES, Lifetime, family_name

if TYPE_CHECKING:
    from lemjax.fitting.result import Result

FORMAT = 1
_STORED = (
    *("log_likelihood", "parameters", "growth_rate", "counted_growth_rate", "removal_rate"),
    *("correction_reason", "status", "steps", "reached", "gap", "cells", "complete", "time_unit"),
    *("warnings", "intervals", "settings", "traces"),
)
_DERIVED = ("aic", "bic", "approximate", "correction", "method", "seed")
_DISCRETE = ("transition", "joint", "root", "death_rate")
_GAUSSIAN = (
    *("A", "C", "offset", "state_variance", "shared_covariance", "noise_variance"),
    *("root_mean", "root_covariance"),
)


def plain(value: Any) -> Any:
    """Lists, dicts and numbers that JSON can hold. What is not finite becomes None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, type):
        return family_name(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _own(model: Discrete | Gaussian) -> dict[str, np.ndarray]:
    names = _DISCRETE if isinstance(model, Discrete) else _GAUSSIAN
    values = {name: getattr(model, name) for name in names}
    if isinstance(model, Discrete):
        with jax.enable_x64():
            values |= {"mean": model.mean, "sd": model.lifetime.sd}
    pairs = [(mode.eigenvalue.real, mode.eigenvalue.imag) for mode in modes(model)]
    values["eigenvalues"] = np.reshape(pairs, (-1, 2))
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def _lifetime(model: Discrete) -> dict[str, np.ndarray]:
    names = field_names(type(model.lifetime))
    return {name: np.asarray(getattr(model.lifetime, name)) for name in names}


def estimates(model: Discrete | Gaussian) -> dict[str, np.ndarray]:
    """Every reported quantity of a model, by its name in tables."""
    values = _own(model)
    if isinstance(model, Discrete):
        values |= {name: value for name, value in _lifetime(model).items() if name not in values}
    for name, law in (model.features.to_dict() if model.features else {}).items():
        values |= {f"feature_{name}_{part}": np.asarray(value) for part, value in law.items()}
    return values


def encode_model(model: Discrete | Gaussian) -> dict[str, Any]:
    content: dict[str, Any]
    if isinstance(model, Discrete):
        content = {"kind": "discrete", "family": family_name(type(model.lifetime)), **_own(model)}
        # Your own family may name its parameters as it likes, so they are kept apart.
        built_in = type(model.lifetime) in FAMILIES.values()
        content |= _lifetime(model) if built_in else {"lifetime": _lifetime(model)}
    else:
        content = {"kind": "gaussian", **_own(model)}
        found = modes(model)
        content["memory"] = [mode.memory for mode in found]
        content["pattern"] = [mode.pattern for mode in found]
    return plain(content | ({"features": model.features.to_dict()} if model.features else {}))


def decode_model(content: dict[str, Any], family: type[Lifetime] | None) -> Discrete | Gaussian:
    features = content.get("features")
    if content["kind"] == "gaussian":
        optional = {"shared_covariance": None}
        return Gaussian(
            **{name: (optional | content)[name] for name in _GAUSSIAN}, features=features
        )
    if content["kind"] != "discrete":
        raise InputError(f"the model's kind is {content['kind']!r}, not discrete or gaussian")
    family = family if "lifetime" in content else FAMILIES[content["family"]]
    if family is None or family_name(family) != content["family"]:
        name = content["family"]
        raise InputError(
            f"the fit uses the custom family {name}; open it with load(path, family={name})"
        )
    values = content.get("lifetime", content)
    lifetime = family(**{name: values[name] for name in field_names(family)})
    laws = {name: content.get(name) for name in _DISCRETE}
    return Discrete(lifetime=lifetime, features=features, **laws)


def encode(result: Result) -> dict[str, Any]:
    content = {"format": FORMAT, "lemjax": __version__}
    content["model"] = None if result.model is None else encode_model(result.model)
    fields = {name: getattr(result, name) for name in (*_DERIVED, *_STORED)}
    if result.intervals is None:
        del fields["intervals"]
    return content | plain(fields)


def _intervals(content: Any) -> Any:
    """Bounds as arrays again, with NaN where there is none."""
    if not isinstance(content, dict):
        return content
    return {
        key: np.array(value, float) if key in ("low", "high") else _intervals(value)
        for key, value in content.items()
    }


def decode(content: Any, family: type[Lifetime] | None) -> dict[str, Any]:
    """The fields of a result."""
    if not isinstance(content, dict) or "format" not in content:
        raise InputError("this is not a lemjax result: it has no field 'format'")
    if content["format"] != FORMAT:
        raise InputError(
            f"format {content['format']!r} is unknown to lemjax {__version__}; upgrade it"
        )
    try:
        model = None if content["model"] is None else decode_model(content["model"], family)
        fields: dict[str, Any] = {name: ({"intervals": None} | content)[name] for name in _STORED}
        if isinstance(model, Discrete) and "lifetime" in content["model"]:
            fields["settings"] = fields["settings"] | {"family": type(model.lifetime)}
        score = fields["log_likelihood"]
        return fields | {
            "model": model,
            "log_likelihood": math.nan if score is None else float(score),
            "traces": {name: np.array(trace, float) for name, trace in fields["traces"].items()},
            "warnings": tuple(fields["warnings"]),
            "intervals": _intervals(fields["intervals"]),
        }
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"the result lacks {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the result is damaged: {error}") from None


def write(path: atomic.PathLike, content: Any, *, overwrite: bool) -> None:
    atomic.write_text(
        path, json.dumps(content, indent=1, allow_nan=False) + "\n", overwrite=overwrite
    )


def read(path: atomic.PathLike) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not JSON: {error}") from None
