"""The estimator of the time step's error, which all the engines share.

An engine gives its results as named estimates. `comparison` sets them against another run or a
reference solution, `richardson` turns a difference between runs into an error, `convergence`
follows the errors over trials to find the steps that would do, and `report` words a warning.
"""

from .comparison import against_reference, against_run, is_moment
from .convergence import Convergence
from .errors import Errors
from .report import describe, not_met, sufficient_step
from .richardson import extrapolate

__all__ = [
    "Convergence",
    "Errors",
    "against_reference",
    "against_run",
    "describe",
    "extrapolate",
    "is_moment",
    "not_met",
    "sufficient_step",
]
