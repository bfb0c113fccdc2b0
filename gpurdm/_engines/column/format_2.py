"""Reads the averages of format 2, which sampled each particle once in each window."""

from dataclasses import dataclass

import numpy as np

from gpurdm._execution.tally import Tally
from gpurdm._results.scores import Estimates

from .case.problem import ColumnProblem
from .format_1.tallies import OldHeader
from .plan.build import Planner
from .plan.schedule import Steps
from .results.estimates import estimate


@dataclass(frozen=True)
class SampledHeader(OldHeader):
    """The steps that format 2 chose, and the particles that it counted."""

    in_flight: bool


class SampledPart:
    """The part of a run that a format 2 checkpoint of averages holds. `fits` says whether its
    tallies have the size that the case needs."""

    def __init__(
        self, header: SampledHeader, arrays: dict[str, np.ndarray], problem: ColumnProblem
    ) -> None:
        refinement = None if header.resolution is None else np.array(header.resolution)
        self._plan = Planner(problem, two_passes=True).plan(Steps(refinement, header.in_flight))
        words, carries = arrays["old_words"].astype(np.uint64), arrays["old_carries"]
        self._tally = Tally(words, np.zeros(len(words), np.uint32), header.done)
        self.fits = len(words) == self._plan.walk.parts.size and len(carries) <= len(words)
        if self.fits:
            self._tally.carries[: len(carries)] = carries

    def steps_taken(self) -> tuple[int | None, np.ndarray]:
        """Return the steps that format 2 took, as `ColumnPlan.steps_taken` gives them."""
        return self._plan.steps_taken

    def estimate(self) -> Estimates:
        """Return the estimates from format 2's particles alone."""
        return estimate(self._plan, self._tally)
