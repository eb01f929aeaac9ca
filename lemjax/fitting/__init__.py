"""EM, gradient ascent, restarts, batches, comparison and intervals."""
