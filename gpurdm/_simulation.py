"""One case, from the choice of its steps to its judged result."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ._accuracy.rare import has_light_cells, with_rare_particles
from ._accuracy.steps import Trials, choose_steps
from ._accuracy.verdict import coarse_precision, complaint, finer_steps, judge
from ._case.problem import Problem
from ._errors import warn
from ._execution.checkpoint import Checkpoint, Progress
from ._execution.pools import Pool
from ._execution.ranges import fill
from ._execution.tally import Tally
from ._plan.build import Plan, Planner
from ._plan.schedule import Steps
from ._results.dataset import make_dataset
from ._results.estimates import Estimates, estimate, pool, relative_error

if TYPE_CHECKING:
    import xarray as xr

_FIRST_STAGE, _FIRST_REVIEW = 2**16, 2**17


class Simulation:
    def __init__(
        self,
        planner: Planner,
        workers: Pool,
        checkpoint: Checkpoint | None,
        make_bar: Callable[..., Any],
        label: str | None,
    ) -> None:
        self.planner, self.problem, self.workers = planner, planner.problem, workers
        self.checkpoint, self._make_bar, self._label = checkpoint, make_bar, label
        self.progress = (checkpoint and checkpoint.saved) or Progress(self.problem.seed)
        self.trials = Trials(planner, workers, make_bar)
        old = self.progress.old
        if checkpoint and old and not old.fits(planner):
            raise checkpoint.refusal("has tallies of another size than this case needs")
        self._old = None if old is None else old.estimate(planner)
        self._inherited = 0 if old is None else old.particles

    def result(self) -> "xr.Dataset":
        problem, progress, old = self.problem, self.progress, self.progress.old
        if not problem.sources.amount.any():
            return self._nothing_released()
        if old and self._old and not progress.tally and self._is_enough(self._old, old.particles):
            found, particles, steps_taken = self._old, old.particles, old.steps_taken(self.planner)
            plan = None
        else:
            plan, found = self._count()
            assert progress.tally is not None
            particles, steps_taken = self._inherited + progress.tally.particles, plan.steps_taken
        if old:
            warn(
                f"{old.particles:,} of these {particles:,} particles come from a format 1 "
                "checkpoint, and keep the error of the steps that they took. Use a new folder to "
                "start afresh.",
                UserWarning,
            )
        verdict = judge(self.trials, plan, found, particles)
        rounding = coarse_precision(problem, self.planner.origin)
        if warning := rounding or verdict.warning or progress.unmended:
            warn(warning)
        error = relative_error(found)
        if np.isinf(error):
            warn(f"{_why_empty(problem, found)}, so the concentration is 0 in every cell")
        elif problem.target_error and error > problem.target_error:
            warn(
                f"target_error = {problem.target_error:g} was not met: the relative error "
                f"is {error:.2g} at the cap, max_particles = {particles:,}"
            )
        unseen = np.isnan(
            found["concentration"].value.reshape(len(steps_taken[1]), -1)[:, 0]
            + found["remaining"].value
        )
        if unseen.any():
            first = problem.output.stops[1][unseen][0]
            warn(
                f"no particle was released by the output at {first:g}, which is NaN: "
                "use more particles"
            )
        attrs = {
            "particles": particles,
            "relative_error": error,
            "step_error": verdict.error,
            "backend": self.workers.backend,
            "hardware": self.workers.description,
        }
        if has_light_cells(found):
            found = with_rare_particles(found, self.trials.reference)
        return make_dataset(problem, self.planner.grid, found, steps_taken, attrs)

    def _nothing_released(self) -> "xr.Dataset":
        plan = self.planner.plan(Steps())
        found = estimate(plan, Tally.empty(plan.walk))
        attrs: dict[str, Any] = {"particles": 0, "relative_error": 0.0, "step_error": 0.0}
        attrs |= {"backend": self.workers.backend, "hardware": self.workers.description}
        return make_dataset(self.problem, plan.grid, found, plan.steps_taken, attrs)

    def _is_enough(self, found: Estimates, particles: int) -> bool:
        target = self.problem.target_error
        return particles >= self.problem.particles or bool(
            target and relative_error(found) <= target
        )

    def _count(self) -> tuple[Plan, Estimates]:
        progress, checkpoint = self.progress, self.checkpoint
        if progress.steps is None:
            progress.steps, unmended = choose_steps(self.trials)
            progress.unmended = complaint(self.problem, None, unmended) if unmended else None
        if checkpoint:
            held = self._inherited + (progress.tally.particles if progress.tally else 0)
            checkpoint.begin(progress, self.workers.backend, held < self.problem.particles)
        try:
            while True:
                plan = self.planner.plan(progress.steps)
                if found := self._count_with(plan):
                    return plan, found
        finally:
            if checkpoint:
                checkpoint.save(progress)

    def _count_with(self, plan: Plan) -> Estimates | None:
        """None if the run showed its steps to be too long, and must start again with new ones."""
        progress, checkpoint, problem = self.progress, self.checkpoint, self.problem
        if progress.tally is None:
            progress.tally = Tally.empty(plan.walk, progress.old.done[-1][1] if progress.old else 0)
        elif checkpoint and len(progress.tally.words) != plan.walk.offsets["end"]:
            raise checkpoint.refusal("has tallies of another size than this case needs")
        tally, most = progress.tally, problem.particles - self._inherited
        reviewed = plan.steps.resolution is not None
        with self._make_bar(self._label, total=most, initial=tally.particles) as bar:

            def on_range(count: int) -> None:
                bar.update(count)
                if checkpoint:
                    checkpoint.save_if_due(progress)

            begun = max((end for _, end in tally.done), default=0)
            for total, stage, review in _pauses(begun, most, bool(problem.target_error), reviewed):
                bar.total = total if problem.target_error else most
                fill(self.workers, plan.walk, tally, total, on_range)
                found = estimate(plan, tally)
                whole = found
                if self._old:
                    whole = pool(self._old, found, self._inherited / (self._inherited + total))
                ends = total == most or (stage and self._is_enough(whole, self._inherited + total))
                if (
                    reviewed
                    and (review or ends)
                    and (finer := finer_steps(self.trials, plan.steps, found))
                ):
                    progress.tally, progress.steps = None, finer
                    return None
                if ends:
                    break
        return whole


def _why_empty(problem: Problem, found: Estimates) -> str:
    z, (bottom, top) = problem.output.z, problem.walls
    if z is not None and (z[-1] <= bottom or z[0] >= top):
        return (
            f"output.z, from {z[0]:g} to {z[-1]:g} m, lies outside the column, which runs from "
            f"{bottom:g} to {top:g} m"
        )
    if not np.nan_to_num(found["remaining"].value).any():
        return "no particle remains in the fluid"
    centre = [
        f"{axis} = {found[f'{axis}_mean'].value[-1]:.4g}"
        for axis in "xz"
        if f"{axis}_mean" in found
    ]
    ending = f" (the cloud ends round {', '.join(centre)} m)" if centre else ""
    return f"no particle is on the output grid{ending}"


def _pauses(begun: int, most: int, stages: bool, reviews: bool) -> Iterator[tuple[int, bool, bool]]:
    """The totals at which a run looks at its error, and at its steps; the last is `most`. They are
    fixed, so that timing, workers and restarts cannot change what a run decides."""
    stage, review = _FIRST_STAGE if stages else math.inf, _FIRST_REVIEW if reviews else math.inf
    while True:
        total = int(min(stage, review, most))
        if total >= begun:
            yield total, total == stage, total == review
        if total == most:
            return
        stage = math.ceil(stage * 1.25 / 1024) * 1024 if total == stage else stage
        review = 2 * review if total == review else review
