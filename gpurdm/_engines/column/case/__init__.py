"""Checks a case and fills in its defaults."""
