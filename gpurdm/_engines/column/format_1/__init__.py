"""Reads the tallies of a format 1 checkpoint, as a finished part of a run."""
