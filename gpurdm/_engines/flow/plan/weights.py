"""Divides a flow's particles among its releases, and weights them to match."""

from dataclasses import dataclass

import numpy as np

from ..case.problem import FlowProblem

DENSEST_AIR = 2.0  # kg/m3


@dataclass(frozen=True, eq=False)
class ReleaseWeights:
    """The probability that a particle belongs to each release, and the weight that it then has.

    Half the particles go in proportion to mass, and half equally to the sources, so that a weak
    source is still sampled. The weights make up for that.
    """

    probabilities: np.ndarray
    log_weights: np.ndarray  # at most 0
    mass: float  # that N particles of the largest weight would stand for

    @classmethod
    def of(cls, problem: FlowProblem) -> "ReleaseWeights":
        source, amount = problem.releases.source, problem.releases.amount
        totals = np.bincount(source, amount)
        chances = (amount / amount.sum() + amount / totals[source] / np.count_nonzero(totals)) / 2
        weights = amount / chances
        return cls(chances, np.log(weights / weights.max()).round(12), float(weights.max()))
