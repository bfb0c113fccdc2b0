"""From tallies to a Dataset, and its plots and summary."""
