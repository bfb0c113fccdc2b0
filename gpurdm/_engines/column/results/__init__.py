"""From tallies to a Dataset, its summary and its plots."""
