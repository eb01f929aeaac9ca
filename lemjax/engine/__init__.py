"""The level schedule, and the upward and downward scans that both models use."""
