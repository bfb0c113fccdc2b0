"""Vertical profiles of diffusivity and wind."""
