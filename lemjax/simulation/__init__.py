"""Seeded simulation of colonies, chambers and mother machines."""

from lemjax.simulation.presets import PRESETS
from lemjax.simulation.run import DESIGNS, MAX_CELLS, simulate, simulate_table

__all__ = ["DESIGNS", "MAX_CELLS", "PRESETS", "simulate", "simulate_table"]
