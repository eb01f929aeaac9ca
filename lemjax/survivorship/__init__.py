"""Survivorship bias: growth rates, the retrospective process, and the samplings of a forest."""

from lemjax.survivorship.counts import counted_growth_rate
from lemjax.survivorship.rates import growth_rate

__all__ = ["counted_growth_rate", "growth_rate"]
