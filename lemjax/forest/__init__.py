"""Validated lineage trees as level-ordered parent arrays."""

from lemjax.forest.core import CENSORED, DIED, DIVIDED, FATES, Forest, Traced

__all__ = ["CENSORED", "DIED", "DIVIDED", "FATES", "Forest", "Traced"]
