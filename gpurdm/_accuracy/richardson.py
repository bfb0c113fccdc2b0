"""Richardson extrapolation: the error of a run, from its difference from a run with other steps."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from .errors import Errors

LEAST_ORDER = 0.5  # that of a random walk at a wall or a jump in K


def extrapolate(
    differences: Errors,
    ratio: np.ndarray | float,
    of: Literal["coarse", "fine"],
    order: Mapping[str, float] | float | None = None,
) -> Errors:
    """Return the errors of one of two runs, whose steps differ by `ratio`, which is over 1.

    `order` is the order of convergence, for all variables or by name. Where it is not given, the
    estimate is the geometric mean of those for the lowest and highest orders that are likely. The
    coarse run's error is then right to a factor of 1.6 for any order from 1/2 to 2, if the ratio is
    at least 2. The fine run's is right to a factor of 2 for orders from 1/2 to 1, if the ratio is
    at most 9, and is overstated at higher orders.
    """
    low = np.full(len(differences), LEAST_ORDER)
    high = np.full(len(differences), 2.0 if of == "coarse" else 1.0)
    if isinstance(order, Mapping):
        for name, known in order.items():
            low[differences.variable == name] = high[differences.variable == name] = known
    elif order is not None:
        low[:] = high[:] = order
    return differences.times(np.sqrt(gain(ratio, low, of) * gain(ratio, high, of)))


def gain(
    ratio: np.ndarray | float, order: np.ndarray | float, of: Literal["coarse", "fine"]
) -> np.ndarray:
    """Return one run's error over the difference between the two, at a known order."""
    fall = np.power(ratio, order)
    return (fall if of == "coarse" else 1) / (fall - 1)
