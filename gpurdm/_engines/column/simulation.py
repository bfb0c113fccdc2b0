"""One case, from the choice of its steps to its judged result."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._case.load import RawCase
from gpurdm._contract import Kernel
from gpurdm._errors import warn
from gpurdm._execution.checkpoint import Checkpoint, Progress
from gpurdm._execution.pools import Pool
from gpurdm._execution.ranges import fill, pauses
from gpurdm._execution.tally import Tally
from gpurdm._results.scores import Estimates, relative_error

from .accuracy.rare import has_light_cells, with_rare_particles
from .accuracy.steps import Trials, choose_steps
from .accuracy.verdict import coarse_precision, complaint, finer_steps, judge
from .case.problem import Problem
from .case.resolve import resolve
from .format_1.tallies import OldPart
from .plan.build import Plan, Planner
from .plan.schedule import Steps
from .results.dataset import make_dataset
from .results.estimates import estimate, pooled

if TYPE_CHECKING:
    import xarray as xr


_MISFIT = "has tallies of another size than this case needs"


class ColumnSimulation:
    def __init__(self, raw: RawCase) -> None:
        self.problem = resolve(raw)
        self.record, self.axes = self.problem.record, vars(self.problem.output)

    def prepare(self, checkpoint: Checkpoint | None) -> tuple[Kernel, int, int]:
        self._checkpoint = checkpoint
        self._progress = (checkpoint and checkpoint.saved) or Progress(self.problem.seed)
        seed = self._progress.seed
        self.problem = replace(self.problem, seed=seed, record=self.record | {"seed": seed})
        self._planner = planner = Planner(self.problem)
        planner.segments(Steps())
        self._old = OldPart.of(self._progress)
        if checkpoint and self._old and not self._old.fits(planner):
            raise checkpoint.refusal(_MISFIT)
        self._earlier = self._old and self._old.estimate(planner)
        self._inherited = self._old.particles if self._old else 0
        return planner.variant().kernel, planner.cells, planner.least_memory

    def result(self, pool: Pool, make_bar: Callable[..., Any]) -> "xr.Dataset":
        problem, planner, old = self.problem, self._planner, self._old
        trials = Trials(planner, pool, make_bar)
        attrs: dict[str, Any] = {"particles": 0, "relative_error": 0.0, "step_error": 0.0}
        attrs |= {"backend": pool.backend, "hardware": pool.description}
        if not problem.sources.amount.any():
            empty = planner.plan(Steps())
            found = estimate(empty, Tally.empty(empty.walk.parts.size))
            return make_dataset(problem, planner.grid, found, empty.steps_taken, attrs)

        finished = self._earlier and not self._progress.tally
        if old and finished and self._earlier and self._is_enough(self._earlier, old.particles):
            plan, found, steps_taken = None, self._earlier, old.steps_taken(planner)
        else:
            plan, found = self._count(trials)
            steps_taken = plan.steps_taken
        verdict = judge(trials, plan, found, self._particles)
        attrs |= {"particles": self._particles, "relative_error": relative_error(found)}
        self._warn(found, verdict.warning, attrs["relative_error"])
        if has_light_cells(found):
            found = with_rare_particles(found, trials.reference)
        return make_dataset(
            problem, planner.grid, found, steps_taken, attrs | {"step_error": verdict.error}
        )

    @property
    def _particles(self) -> int:
        return self._inherited + (self._progress.tally.particles if self._progress.tally else 0)

    def _warn(self, found: Estimates, of_steps: str | None, error: float) -> None:
        problem, particles = self.problem, self._particles
        if self._old:
            warn(
                f"{self._inherited:,} of these {particles:,} particles come from a format 1 "
                "checkpoint, and keep the error of the steps that they took. Use a new folder to "
                "start afresh.",
                UserWarning,
            )
        rounding = coarse_precision(problem, self._planner.origin)
        if warning := rounding or of_steps or self._progress.facts.get("unmended"):
            warn(warning)
        if np.isinf(error):
            warn(f"{_why_empty(problem, found)}, so the concentration is 0 in every cell")
        elif problem.target_error and error > problem.target_error:
            warn(
                f"target_error = {problem.target_error:g} was not met: the relative error "
                f"is {error:.2g} at the cap, max_particles = {particles:,}"
            )
        outputs = problem.output.stops[1]
        cell = found["concentration"].value.reshape(len(outputs), -1)[:, 0]
        if len(unseen := outputs[np.isnan(cell + found["remaining"].value)]):
            warn(
                f"no particle was released by the output at {unseen[0]:g}, which is NaN: "
                "use more particles"
            )

    def _is_enough(self, found: Estimates, particles: int) -> bool:
        target = self.problem.target_error
        return particles >= self.problem.particles or bool(
            target and relative_error(found) <= target
        )

    def _count(self, trials: Trials) -> tuple[Plan, Estimates]:
        progress, checkpoint = self._progress, self._checkpoint
        if "in_flight" not in progress.facts:
            steps, unmended = choose_steps(trials)
            warning = unmended and complaint(self.problem, None, unmended)
            progress.facts = (
                {"format_1": None} | progress.facts | steps.facts | {"unmended": warning}
            )
        if checkpoint:
            checkpoint.begin(
                progress, trials.pool.backend, self._particles < self.problem.particles
            )
        try:
            while True:
                plan = self._planner.plan(Steps.of(progress.facts))
                if found := self._count_with(trials, plan):
                    return plan, found
        finally:
            if checkpoint:
                checkpoint.save(progress)

    def _count_with(self, trials: Trials, plan: Plan) -> Estimates | None:
        """None if the run showed its steps to be too long, and must start again with new ones."""
        progress, checkpoint, problem = self._progress, self._checkpoint, self.problem
        tally = progress.tally or progress.start_tally(plan.job.counters)
        if checkpoint and len(tally.words) != plan.job.counters:
            raise checkpoint.refusal(_MISFIT)
        most, reviewed = problem.particles - self._inherited, plan.steps.resolution is not None
        with trials.make_bar(total=most, initial=tally.particles) as bar:

            def on_range(count: int) -> None:
                bar.update(count)
                if checkpoint:
                    checkpoint.save_if_due(progress)

            begun = max((end for _, end in tally.done), default=0)
            for total, stage, review in pauses(begun, most, bool(problem.target_error), reviewed):
                bar.total = total if problem.target_error else most
                fill(trials.pool, plan.job, tally, total, on_range)
                whole = found = estimate(plan, tally)
                if self._earlier:
                    whole = pooled(
                        self._earlier, found, self._inherited / (self._inherited + total)
                    )
                ends = total == most or (stage and self._is_enough(whole, self._inherited + total))
                if (
                    reviewed
                    and (review or ends)
                    and (finer := finer_steps(trials, plan.steps, found))
                ):
                    progress.tally, progress.facts = None, progress.facts | finer.facts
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
