"""Ranges of particles, the workers that take them, and checkpoints."""
