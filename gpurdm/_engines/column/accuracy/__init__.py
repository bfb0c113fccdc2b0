"""The finite-volume solver, and the choice of step that rests on it."""
