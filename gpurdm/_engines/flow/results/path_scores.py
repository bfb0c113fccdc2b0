"""Turns the scores along an ensemble's paths into time means and exposures."""

import math

import numpy as np

from gpurdm._results.batches import batch_sizes, batch_sums, deviations_of

from ..ensemble import Tallies
from ..plan.packing import FlowPlan
from ..state import PathTerm

Amounts = tuple[np.ndarray, np.ndarray]  # some cells, and each batch's kg s in them


class PathScores:
    """Sums the bins of time of one kind, "mean" or "exposure", over each output's window."""

    def __init__(
        self, plan: FlowPlan, kind: str, tallies: Tallies, first: int, particles: int
    ) -> None:
        self._plan, self._kind, self._tallies, self._bins = plan, kind, tallies, plan.bins[kind]
        self._sizes = batch_sizes(plan.batches, particles, first)
        self._mass = plan.weights.mass / max(particles, 1)  # of a particle of the largest weight
        self._latest: dict[int, tuple[range, Amounts]] = {}  # by group; exposure builds on it

    def of(self, output: int, group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the cells that a group has visited, their batches' deviations, their values, and
        the most that one particle can add."""
        window = self._bins.of_output(output)
        index, amounts = self._summed(window, group)
        seconds = self._plan.problem.output.average if self._kind == "mean" else 1.0
        assert seconds is not None
        span = self._bins.edges[[window.start, window.stop]].tolist()
        whole = self._mass * (span[1] - span[0]) * math.exp(self._plan.log_scale_during(span))
        deviations = deviations_of(amounts, self._sizes) / seconds
        return index, deviations, amounts.sum(axis=1) / seconds, whole / seconds

    def _summed(self, window: range, group: int) -> Amounts:
        """Return the amounts over some bins."""
        done, summed = self._latest.get(group, (range(0), None))
        if summed is None or done.start != window.start or done.stop > window.stop:
            done, summed = (
                range(window.start, window.start),
                (np.zeros(0, int), np.zeros((0, len(self._sizes)))),
            )
        parts = [summed, *(self._of_bin(number, group) for number in range(done.stop, window.stop))]
        parts = [each for each in parts if len(each[0])] or [summed]
        if parts[1:]:
            index = np.unique(np.concatenate([cells for cells, _ in parts]))
            total = np.zeros((len(index), len(self._sizes)))
            for cells, amounts in parts:
                total[index.searchsorted(cells)] += amounts
            parts = [(index, total)]
        self._latest = {group: (window, parts[0])}
        return parts[0]

    def _of_bin(self, number: int, group: int) -> Amounts:
        """Return the amounts in one bin."""
        _, size, bands, batches = self._plan.parts.shapes[self._kind]
        nothing = np.zeros(0, int), np.zeros((0, bands * batches))
        rows, words = self._tallies.get((self._kind, number), nothing)
        own = slice(*rows.searchsorted([group * size, (group + 1) * size]))
        rows, sums = rows[own] - group * size, batch_sums(words[own].reshape(-1, bands, batches))
        span, first_cell = self._bins.span(number), int(rows.searchsorted(PathTerm.PATH_CELLS))
        sums *= self._mass * (span[1] - span[0]) * math.exp(self._plan.log_scale_during(span))
        cells = sums[first_cell:]
        if first_cell and rows[0] == PathTerm.PATH_HIDDEN and (shown := sums[1:].sum(axis=0)).any():
            # The particles that are shown stand for the hidden ones too (tally.h). The second term
            # sums to 0, and gives each batch its part of the noise in that factor.
            ratio = sums[0].sum() / shown.sum()
            cells = (
                cells * (1 + ratio)
                + np.outer(cells.sum(axis=1), sums[0] - ratio * shown) / shown.sum()
            )
        return rows[first_cell:] - PathTerm.PATH_CELLS, cells
