"""Tallies turned into datasets, files, summaries and plots."""
