"""Survivorship bias: growth rates, the retrospective process, and the samplings of a forest."""

from lemjax.survivorship.counts import counted_growth_rate, outflow_growth_rate
from lemjax.survivorship.lineages import lineage_weights, selection_strength
from lemjax.survivorship.rates import growth_rate
from lemjax.survivorship.sampling import empirical_laws, prune, sample
from lemjax.survivorship.theory import forward_model, retrospective_process, state_fractions

__all__ = [
    "counted_growth_rate",
    "empirical_laws",
    "forward_model",
    "growth_rate",
    "lineage_weights",
    "outflow_growth_rate",
    "prune",
    "retrospective_process",
    "sample",
    "selection_strength",
    "state_fractions",
]
