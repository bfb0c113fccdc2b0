"""Steps that are graded by a particle's age. kernels/mixing/grading.h explains them."""

import numpy as np

Times = np.ndarray | float


def graded_step(coarseness: Times, youngest: Times, age: Times, to_go: Times) -> np.ndarray:
    """Return the step, with all times as fractions of the particle's age at its next output."""
    scale, least = np.minimum(np.maximum(np.maximum(youngest, 1e-9), 4 * age), 1), coarseness**2
    step = coarseness * np.sqrt(np.minimum((age + least * scale) * scale, np.maximum(to_go, least)))
    return np.minimum(step, least**2 * scale + 2 * age)


def even_step(left: np.ndarray, wanted: Times) -> np.ndarray:
    """Return the longest step, to a thousandth, that is no longer than wanted and divides the time
    that is left."""
    return left / np.maximum(np.rint(left / np.maximum(wanted, 1e-30) + 0.499), 1)
