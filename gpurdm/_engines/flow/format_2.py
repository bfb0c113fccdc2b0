"""Takes up a checkpoint of format 2, whose particles took the steps of that release.

Its tallies form a part of the run with its own error, and are pooled with any that follow.
A batch that was in mid-course goes on from where it stood, and is added to that part.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpurdm._backends.counters import UNIT_BITS
from gpurdm._driver.state import Mismatch, Saved
from gpurdm._results.scores import Field, Scores

from .case.problem import FlowProblem
from .models.wrf import BUILT
from .plan.packing import FlowPlan
from .plan.segments import Segment, SingleSamples, make_segments
from .results.masses import MassEstimator
from .run_state import Currents, FlowState, OldPart

FIRST_SUBSEGMENT = 2**23  # later subsegments draw other random words than format 2's did
_TERMS, _MOST_STEPS, _FEWEST_STEPS = 5, 256, 8


def earlier_cases(case_json: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the ways in which format 2 may have recorded a case. It took a profile at the layers'
    interfaces, used an EXCH_H of zeros, and chose between pairs of currents by itself."""
    flow = case_json["flow"]
    used = flow["diffusivity_used"]
    used = used.replace(", with its end values", ", at the layers' interfaces, with its end values")
    unnamed = {key: value for key, value in flow.items() if key not in ("u", "v")}
    return [
        case_json | {"flow": keys | {"diffusivity_used": each}}
        for each in (used, "EXCH_H" if used == BUILT else used)
        for keys in (flow, unnamed)
    ]


def _digest(problem: FlowProblem) -> str:
    """Return format 2's hash of a flow's files, which took in the first record and the last."""
    model, found = problem.model, hashlib.sha256(problem.record_times.tobytes())
    for record in problem.records[:: len(problem.records) - 1]:
        found.update(np.nan_to_num(model.files.values(model.velocities[0], record)).tobytes())
    return found.hexdigest()


def old_segments(problem: FlowProblem) -> list[Segment]:
    """Return format 2's segments. A span has one for each time mean whose window covers it, and
    then one that takes all particles to its end."""
    times, window, found = problem.output.times, problem.output.average, []
    for segment in make_segments(problem, scored=False):
        (start, end), samples = segment.span, SingleSamples()
        if window and problem.output.cells_are_means and end > start:
            later = int(times.searchsorted(end + window))
            for output in range(int(times.searchsorted(end)), later):
                own = float(times[output]), window
                phases = (own[0] - end) / window, (own[0] - start) / window
                sampled = SingleSamples(own, samples.after, own, phases)
                found.append(replace(segment, output=output, samples=sampled))
                samples = SingleSamples(after=own)
            if later < len(times):
                samples = replace(samples, next=(float(times[later]), window))
        found.append(replace(segment, samples=samples))
    return found


def migrate(saved: Saved, plan: FlowPlan) -> FlowState:
    """Return today's state for a checkpoint of format 2."""
    segments = old_segments(plan.problem)
    header, arrays, balance = saved.header, saved.arrays, saved.header["balance"]
    if header["flow"] != _digest(plan.problem):
        raise Mismatch("belongs to other contents of flow.files")
    parts = list(_subsegments(plan.problem, segments, header["division"]))
    old = OldPart(
        particles=sum(end - first for first, end in header["done"]) + (header["under_way"] or 0),
        steps=sum({span: steps for _, span, steps, _ in parts}.values()),
        dt=max(longest * (steps > 0) for _, _, steps, longest in parts),
        currents=Currents(balance["current"], balance["correction"]),
        resume={},
    )
    state = FlowState(header["seed"], header["backends"], format_2=old)
    for name, renamed in (("main", "old"), ("paths", "paths")):
        own = {
            key.removeprefix(name): value for key, value in arrays.items() if key.startswith(name)
        }
        if "_rows" in own:  # today's counters have more terms, and each source's total
            added = plan.parts.starts["regions"] // plan.width - _TERMS
            own["_rows"][1] += added * (own["_rows"][1] >= _TERMS)
        if "_state" in own:
            first, done = own["_place"].tolist()
            number, span = parts[done][:2] if done < len(parts) else (len(segments), (0, 0))
            old.resume[renamed], own["_place"] = (number, span[0]), np.array([first, 0])
        state.arrays |= {renamed + key: value for key, value in own.items()}
    return state


def _subsegments(
    problem: FlowProblem, segments: list[Segment], division: float
) -> Iterator[tuple[int, tuple[float, float], int, float]]:
    """Yield the segment, span, steps and longest step of each of format 2's subsegments."""
    first = problem.releases.times.min()
    for number, segment in enumerate(segments):
        length = segment.span[1] - segment.span[0]
        longest = (
            min(problem.dt or (segment.next_output - first) / _FEWEST_STEPS, length) or 1
        ) / division
        steps = math.ceil(length / longest - 0.001)
        count = max(math.ceil(steps / _MOST_STEPS), 1)
        marks = np.arange(count + 1) * max(steps, 1) // count
        edges = np.interp(marks, marks[[0, -1]], segment.span).tolist()
        for n in range(count):
            taken = math.ceil((edges[n + 1] - edges[n]) / longest - 0.001)
            yield number, (edges[n], edges[n + 1]), taken, float(longest)


def remaining_segments(problem: FlowProblem, number: int, time: float) -> list[Segment]:
    """Return the segments that are left for particles that have reached a time in one of them."""
    rest = old_segments(problem)[number:]
    return [replace(segment, span=(time, segment.span[1])) for segment in rest[:1]] + rest[1:]


class OldEstimator(MassEstimator):
    """Estimates masses from format 2's tallies, which have no total for each source. The errors
    stay as that release gave them."""

    def _is_mean(self, part: str) -> bool:
        return part == "cells" and self.plan.problem.output.cells_are_means

    def _unit(self, part: str, output: int, group: int) -> tuple[float, float]:
        if not self._is_mean(part):
            return super()._unit(part, output, group)
        particle_weight = self.plan.weights.mass / self.particles
        return particle_weight / 2 ** (UNIT_BITS * (self.plan.bands > 0)), particle_weight

    def _variance(
        self, part: str, output: int, group: int, index: np.ndarray, scores: Scores
    ) -> np.ndarray:
        if self._is_mean(part):
            return scores.squares - scores.sums**2 / self.particles
        weights, squares = self._totals("terms", output)[:, 0]
        return scores.squares - scores.sums**2 / max(weights**2 / max(squares, 1e-300), 1)

    def _regions(self) -> Field:
        found = self._gathered("regions").summed((1,))
        in_fluid = np.exp([self.plan.log_scale(output) for output in range(len(self.released))])
        return replace(found, particle_weight=found.particle_weight * in_fluid[:, None, None])


@dataclass(frozen=True, eq=False)
class PooledEstimator(MassEstimator):
    """Estimates masses from today's particles together with those of format 2."""

    old: OldEstimator

    def dense(self, part: str) -> Field:
        """Return the mean of both parts' masses, weighted by their numbers of particles."""
        old, new = self.old.dense(part), super().dense(part)
        by_count = self.old.particles / (self.old.particles + self.particles)
        # An output that one part has no particle for comes from the other.
        weight = np.where(np.isnan(old.value), 0, np.where(np.isnan(new.value), 1, by_count))
        pairs = [
            np.nan_to_num([getattr(each, name) + 0 * weight for each in (old, new)])
            for name in ("value", "variance", "particle_weight")
        ]
        weights, missing = np.array([weight, 1 - weight]), np.isnan(old.value) & np.isnan(new.value)
        value = np.where(missing, np.nan, (weights * pairs[0]).sum(axis=0))
        return Field(value, (weights**2 * pairs[1]).sum(axis=0), (weights * pairs[2]).max(axis=0))

    def _by_output(self, part: str) -> Iterator[Field]:
        yield self.dense(part)
