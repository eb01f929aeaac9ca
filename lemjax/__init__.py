"""Infer hidden, heritable cell states from lineage trees.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line can print its help, and configure XLA, before JAX is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "DataWarning": "errors",
    "InputError": "errors",
    "Forest": "forest",
    "read": "io",
    "Discrete": "models.discrete",
    "Gaussian": "models.gaussian",
    "Lifetime": "models.lifetimes",
    "Exponential": "models.lifetimes",
    "Gamma": "models.lifetimes",
    "LogNormal": "models.lifetimes",
    "log_likelihood": "models.inference",
    "posterior": "models.inference",
    "pair_posterior": "models.inference",
    "best_states": "models.inference",
    "align": "models.identification",
    "modes": "models.identification",
    "kin_correlation": "models.identification",
    "em_step": "fitting.step",
    "growth_rate": "survivorship",
    "simulate": "simulation",
    "fit": "fitting.single",
    "fit_many": "fitting.batch",
    "compare": "fitting.comparison",
    "Result": "fitting.result",
    "load": "fitting.result",
    "check": "fitting.checks",
    "intervals": "fitting.uncertainty",
    "inheritance_test": "fitting.hypotheses",
    "size_test": "fitting.hypotheses",
}
_MODULES = ("plot", "survivorship")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"lemjax.{name}")
    if name in _HOMES:
        return getattr(import_module(f"lemjax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'lemjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
