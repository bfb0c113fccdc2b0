"""Turns an ensemble's tallies into masses with their sampling variance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._case.releases import released_by
from gpurdm._results.batches import typical_weight
from gpurdm._results.scores import Field, Scores, relative_error, scores_of

from ..ensemble import SNAPSHOT, Tallies
from ..plan.packing import FlowPlan
from ..state import TERMS
from .path_scores import PathScores

_SAMPLED = TERMS.index("sampled")
_IN_FLUID_TERMS = [TERMS.index(name) for name in ("remaining", "outside", "sampled", "shown")]


@dataclass(frozen=True, eq=False)
class SparseMasses:
    """The masses in those cells of one part and one output that hold anything."""

    index: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    particle_weight: float  # what one more particle would add
    # These two are as in a Field, if the masses were scored along paths.
    deviations: np.ndarray | None = None
    whole_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class MassEstimator:
    """Estimates the mass in each part of the tallies: "terms", "cells", "ground", "regions" or
    "exposure". The last is a mass times seconds. A group is a source if the case asks for grids by
    source, and else there is one.

    The mass released by an output is known. It is divided among the particles released by then, in
    proportion to their weights. The masses are NaN if there are no such particles. A time mean
    and an exposure are instead plain means over all the particles, whose numbers start at `first`.
    """

    plan: FlowPlan
    tallies: Tallies
    particles: int
    first: int = field(default=0, kw_only=True)

    @cached_property
    def released(self) -> np.ndarray:
        """The mass released by each output."""
        return self._released_by(slice(None))

    def _released_by(self, rows: np.ndarray | slice, decay_rate: float = 0.0) -> np.ndarray:
        releases, times = self.plan.problem.releases, self.plan.problem.output.times
        return released_by(releases.times[rows], releases.amount[rows], times, times, decay_rate)

    @cached_property
    def _released_by_group(self) -> list[np.ndarray]:
        groups, sources = self.plan.problem.groups, self.plan.problem.releases.source
        return (
            [self._released_by(sources == n) for n in range(groups)]
            if groups > 1
            else [self.released]
        )

    @cached_property
    def _path_scores(self) -> dict[str, PathScores]:
        """The scores along paths, by the part that they give."""
        return {
            "cells" if kind == "mean" else kind: PathScores(
                self.plan, kind, self.tallies, self.first, self.particles
            )
            for kind in self.plan.bins
        }

    def has(self, part: str) -> bool:
        return part in self._path_scores or bool(math.prod(self.plan.parts.shapes.get(part, [0])))

    def shape(self, part: str) -> tuple[int, ...]:
        """Return the shape of one group's part at one output."""
        return self.plan.parts.shapes["cells" if part == "exposure" else part][1:-1]

    def _scores(self, part: str, output: int, group: int = 0) -> tuple[np.ndarray, Scores]:
        """Return the cells of a part that hold anything, and their scores."""
        plan, size = self.plan, math.prod(self.shape(part))
        rows, words = self.tallies.get(
            (SNAPSHOT, output), (np.zeros(0, int), np.zeros((0, plan.width)))
        )
        start = plan.parts.starts[part] // plan.width + group * size
        own = slice(*rows.searchsorted([start, start + size]))
        return rows[own] - start, scores_of(words[own].astype(float))

    def _totals(self, part: str, output: int, group: int = 0) -> np.ndarray:
        """Return the sums and the sums of squares of a small part, for all its cells."""
        index, scores = self._scores(part, output, group)
        totals = np.zeros((2, math.prod(self.shape(part))))
        totals[:, index] = scores.sums, scores.squares
        return totals

    def sparse(self, part: str, output: int, group: int = 0) -> SparseMasses:
        """Return a group's masses in any part but the regions."""
        if part in self._path_scores:
            index, deviations, value, whole = self._path_scores[part].of(output, group)
            whole *= self._released_by_group[group][output] > 0
            variance = np.einsum("cb,cb->c", deviations, deviations)
            (typical,) = typical_weight(*np.array([[value.sum()], [variance.sum()], [whole]]))
            return SparseMasses(index, value, variance, float(typical), deviations, whole)
        terms = dict(zip(TERMS, self._totals("terms", output, group).T, strict=True))
        plan, (index, scores) = self.plan, self._scores(part, output, group)
        # Undo the scaling of the weights in the fluid. The particles that the cells show stand for
        # all that they sampled (see tally.h).
        in_fluid = math.exp(plan.log_scale(output))
        hidden = terms["sampled"][0] / terms["shown"][0] if terms["shown"][0] else 1.0
        scale: ArrayLike
        shown: ArrayLike
        scale, shown = (1.0, 1.0) if part == "ground" else (in_fluid, hidden)
        if part == "terms":
            scale = np.where(np.isin(index, _IN_FLUID_TERMS), in_fluid, 1)
            shown = np.where(index == TERMS.index("outside"), hidden, 1)
        unit, particle_weight = self._unit(part, output, group)
        if part == "cells" and terms["shown"][0]:
            # A cell has its fraction of what is shown, times all that was sampled.
            fraction = scores.sums / terms["shown"][0]
            rows, totals = self._scores("terms", output, group)
            of_sampled = self._variance("terms", output, group, rows, totals)[rows == _SAMPLED]
            variance = scores.squares * (1 - 2 * fraction)
            variance += fraction**2 * (terms["shown"][1] + of_sampled / hidden**2)
        else:
            variance = self._variance(part, output, group, index, scores)
        mass = unit * np.multiply(scale, shown)  # that one unit of a score stands for
        particle_weight *= in_fluid if part == "cells" else 1
        return SparseMasses(
            index, scores.sums * mass, np.maximum(variance, 0) * mass**2, particle_weight
        )

    def _unit(self, part: str, output: int, group: int) -> tuple[float, float]:
        """Return the mass that one unit of a score stands for, and that of one more particle."""
        weights, squares = self._totals("terms", output, group)[:, TERMS.index("released")]
        unit = self._released_by_group[group][output] / max(weights, 1e-300)
        return unit, unit * squares / max(weights, 1e-300) if weights or not unit else math.nan

    def _variance(
        self, part: str, output: int, group: int, index: np.ndarray, scores: Scores
    ) -> np.ndarray:
        """Return the variance of scores x over the sum of all weights w, times that sum squared.

        It is the sum of (x - R w)^2, where R is their ratio.
        """
        plan = self.plan
        weights, squares = self._totals("terms", output, group)[:, TERMS.index("released")]
        if plan.has_products:
            rows, found = self._scores(f"{part}_products", output, group)
            products = np.interp(index, rows, found.squares) if len(rows) else 0 * scores.sums
        elif plan.weights.log_weights.any():
            products = scores.squares
        else:
            products = scores.sums * squares / max(weights, 1e-300)
        ratio = scores.sums / max(weights, 1e-300)
        return scores.squares - ratio * (2 * products - ratio * squares)

    def dense(self, part: str) -> Field:
        """Return the masses of a part, with the output as the first axis. Grids by source have the
        source as the second, and the budget's terms are those of all sources."""
        if part == "regions":
            return self._regions()
        found = self._gathered(part)
        if part != "terms" and self.plan.problem.output.by_source:
            return found
        return found.summed((1,)) if self.plan.problem.groups > 1 else _only_group(found)

    def relative_error(self) -> float:
        """Return the relative standard error of the cells at the worst output, and of the worst
        source if they have their own. With no grid it is that of the regions or the budget."""
        problem = self.plan.problem
        if not problem.output.concentration:
            found = self.dense("regions") if problem.regions else self.dense("terms")[:, :_SAMPLED]
            return relative_error({"concentration": found})
        for parts in (("cells", "exposure"), ("ground",)):
            fields = (each for part in filter(self.has, parts) for each in self._by_output(part))
            errors = [relative_error({"concentration": each}) for each in fields]
            if np.isfinite(errors).any():
                return max(filter(math.isfinite, errors))
        return math.inf

    def _by_output(self, part: str) -> Iterator[Field]:
        """Yield the cells that hold anything, for each group and output."""
        for group, output in np.ndindex(self.plan.problem.groups, len(self.released)):
            found = self.sparse(part, output, group)
            if not math.isnan(found.particle_weight):
                yield Field(
                    found.value[None], found.variance[None], np.full((1, 1), found.particle_weight)
                )

    def _gathered(self, part: str) -> Field:
        """Return the sparse masses of all outputs and groups in one dense array."""
        shape = len(self.released), self.plan.parts.shapes[part][0], *self.shape(part)
        value, variance, particle_weight = np.zeros(shape), np.zeros(shape), np.zeros(shape[:2])
        for group, output in np.ndindex(shape[1::-1]):
            found = self.sparse(part, output, group)
            value[output, group].reshape(-1)[found.index] = found.value
            variance[output, group].reshape(-1)[found.index] = found.variance
            particle_weight[output, group] = found.particle_weight
        value[np.isnan(particle_weight)] = np.nan
        return Field(value, variance, particle_weight.reshape(*shape[:2], *[1] * (len(shape) - 2)))

    def _regions(self) -> Field:
        """Return the mass from each source in each region. A source's own mass is divided among its
        own particles, which all weigh the same."""
        plan, outputs = self.plan, range(len(self.released))
        sources = plan.problem.releases.source
        released = np.array(
            [self._released_by(sources == n) for n in range(self.shape("sources")[0])]
        )

        def by_source(part: str) -> np.ndarray:
            totals = np.stack([self._totals(part, output) for output in outputs], axis=1)
            return totals.reshape(2, len(outputs), len(released), -1)

        (weights, squares), (sums, own_squares) = by_source("sources"), by_source("regions")
        in_fluid = np.exp([plan.log_scale(output) for output in outputs])
        mass = (released * in_fluid).T[..., None]
        count = np.divide(weights**2, squares, np.ones(weights.shape), where=weights > 0)
        unit = np.divide(mass, weights, 0 * mass, where=weights > 0)
        value, variance = sums * unit, np.maximum(own_squares - sums**2 / count, 0) * unit**2
        value[(weights.sum(axis=(1, 2)) == 0) & (self.released > 0)] = np.nan
        return Field(value, variance, mass / count)


def _only_group(found: Field) -> Field:
    return Field(found.value[:, 0], found.variance[:, 0], found.particle_weight[:, 0])
