"""Lifetime families, the discrete model and the continuous model."""
