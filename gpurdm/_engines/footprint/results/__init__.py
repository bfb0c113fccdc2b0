"""From tallies to a Dataset, its plots and its summary."""
