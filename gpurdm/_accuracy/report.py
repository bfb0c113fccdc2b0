"""Puts the errors of a run into words, and finds a step that would mend them."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpurdm._results.scores import OF_SPREAD, OF_VALUE

from .comparison import is_moment
from .errors import Errors
from .richardson import LEAST_ORDER


def describe(
    errors: Errors, outputs: Sequence[str], labels: Mapping[str, str] | None = None
) -> str:
    """Return a sentence that gives the worst error in each variable, the worst of all first.

    `outputs` says where each output is, such as "t = 600 s", or is "" to say nothing. `labels`
    gives the user's name for a variable, where that differs. An example is "The steps misstate
    mass_deposited by about 40% at t = 600 s."
    """
    excess, parts = errors.excess, []
    for name in dict.fromkeys(errors.variable[np.argsort(-excess, kind="stable")]):
        at = int(np.argmax(np.where(errors.variable == name, excess, -1)))
        fraction = errors.size[at] / max(errors.scale[at], 1e-300)
        size = f"about {100 * fraction:.2g}%" if fraction < 0.995 else "100% or more"
        size += " of the spread" * is_moment(name)
        where = outputs[errors.output[at]]
        parts.append(f"{(labels or {}).get(name, name)} by {size}{f' at {where}' * bool(where)}")
    return f"The steps misstate {'; '.join(parts)}."


def not_met(tolerance: float) -> str:
    """Return a sentence that says that the tolerance was not met, and what it allows."""
    return (
        f"tolerance = {tolerance:g} was not met: it allows {100 * OF_VALUE * tolerance:g}% of a "
        f"value and {100 * OF_SPREAD * tolerance:g}% of a spread."
    )


def sufficient_step(
    errors: Errors, step: float, tolerance: float, order: float = LEAST_ORDER
) -> float:
    """Return a step at which errors that were made at `step` would be half of what is allowed.

    An error that is near the value itself has saturated and falls more slowly at first, so it
    gets up to four times the margin.
    """
    fraction = min(float((errors.size / np.maximum(errors.scale, 1e-300)).max()), 0.75)
    excess = min(float(errors.excess.max()), 1 / (OF_SPREAD * tolerance))
    return step * (0.5 * (1 - fraction) / excess) ** (1 / order)
