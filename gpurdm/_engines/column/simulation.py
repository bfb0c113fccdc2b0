"""A column's case, as the driver runs it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._case.load import RawCase
from gpurdm._driver.simulation import (
    Needs,
    Runner,
    Simulation,
    Verdict,
    unreleased_warning,
    with_seed,
)
from gpurdm._driver.stages import geometric_stages
from gpurdm._driver.state import Mismatch, RunState, Saved
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally
from gpurdm._results.scores import Estimates, relative_error

from .accuracy.rare import has_light_cells, with_rare_particles
from .accuracy.steps import Trials, choose_steps, size_class
from .accuracy.verdict import coarse_precision, finer_steps, judge, tolerance_warning
from .case.problem import ColumnProblem
from .case.resolve import resolve
from .format_1.tallies import OldHeader, OldPart
from .format_2 import SampledHeader, SampledPart
from .plan.build import ColumnPlan, Planner
from .plan.schedule import Steps
from .results.dataset import make_dataset
from .results.estimates import BY_SOURCE, MAPS, estimate, few_particles_warning, pooled

if TYPE_CHECKING:
    import xarray as xr

_MISFIT = "has tallies of another size than this case needs"


@dataclass(eq=False)
class ColumnState(RunState):
    """The checkpoint state of a column's run.

    `resolution` is the stored name of `Steps.refinement`. It and `in_flight` are None until the
    steps are chosen, and `resolution` stays None if they are ungraded. `sized_for` is the most
    particles that they were chosen for, or None if they serve any number.
    """

    resolution: list[float] | None = None
    in_flight: bool | None = None
    sized_for: int | None = None
    youngest: float = 0.0
    corrects_travel: bool = False  # which is what a format 2 checkpoint means
    format_1: OldHeader | None = None  # its tallies are among the arrays
    format_2: SampledHeader | None = None  # likewise, if the case has averages

    @classmethod
    def restored(cls, saved: Saved, averages: bool) -> "ColumnState":
        """Return the state that a checkpoint holds. Particles that an earlier format tallied in
        another way are set apart."""
        if saved.format_version > (2 if averages else 1):
            return cls.of(saved)
        header = saved.header
        state, done = cls(header["seed"], header["backends"]), [(a, b) for a, b in header["done"]]
        if saved.format_version == 1:
            state.format_1 = OldHeader(header["resolution"], done)
        else:
            state.format_2 = SampledHeader(header["resolution"], done, header["in_flight"])
        state.arrays = {f"old_{name}": saved.arrays[name] for name in ("words", "carries")}
        return state

    @property
    def old(self) -> OldHeader | None:
        return self.format_1 or self.format_2

    @property
    def has_steps(self) -> bool:
        return self.in_flight is not None

    @property
    def steps(self) -> Steps:
        refinement = None if self.resolution is None else np.array(self.resolution)
        return Steps(refinement, bool(self.in_flight), 1.0, self.youngest, self.corrects_travel)

    @steps.setter
    def steps(self, steps: Steps) -> None:
        self.resolution = None if steps.refinement is None else steps.refinement.tolist()
        self.in_flight, self.tally = steps.in_flight, None
        self.youngest, self.corrects_travel = steps.youngest, steps.corrects_travel

    @property
    def inherited(self) -> int:
        return self.old.particles if self.old else 0

    def start_tally(self, size: int) -> Tally:
        """Start a tally whose particles are numbered from after the last of an earlier format's."""
        tally = super().start_tally(size)
        tally.first = self.old.done[-1][1] if self.old else 0
        return tally


class ColumnSimulation(Simulation[ColumnState]):
    """Supplies the driver with a column's plans, estimates and checks of the step."""

    problem: ColumnProblem
    stages = staticmethod(geometric_stages)
    most_restarts, inherited_format, can_always_save = 3, 1, True

    def __init__(self, raw: RawCase) -> None:
        self.problem = resolve(raw)
        self.axes = vars(self.problem.output)
        self.releases_anything = bool(self.problem.sources.amount.any())
        self._plan: ColumnPlan | None = None  # of the particles that are not inherited
        self._trials: Trials | None = None

    def prepare(self, saved: Saved | None) -> Needs:
        """Start or restore the state, read any tallies of an earlier format, and return what the
        run needs."""
        averages = bool(self.problem.output.average)
        state = ColumnState.restored(saved, averages) if saved else ColumnState(self.problem.seed)
        self.state = state
        self.problem = with_seed(self.problem, state.seed)
        if state.sized_for and self.problem.particles > state.sized_for:
            # The run has outgrown its steps. It starts afresh, as an unbroken one would.
            state.tally = state.in_flight = None
        if not state.has_steps:
            state.sized_for = None if state.old else size_class(self.problem)
        self._planner = planner = Planner(self.problem)
        planner.segments(Steps())  # which refuses a run of too many steps
        self._old: OldPart | SampledPart | None = None
        if state.format_1:
            self._old = OldPart(state.format_1, state.arrays, planner)
        elif state.format_2:
            self._old = SampledPart(state.format_2, state.arrays, self.problem)
            self.inherited_format = 2
        if self._old and not self._old.fits:
            raise Mismatch(_MISFIT)
        self._inherited = self._found = self._old.estimate() if self._old else {}
        return Needs(planner.variant().kernel, planner.cells, planner.least_memory)

    def _trials_by(self, runner: Runner) -> Trials:
        self._trials = self._trials or Trials(
            self._planner, runner.pool, runner.make_bar, self.state.sized_for
        )
        return self._trials

    def choose_steps(self, runner: Runner) -> None:
        self.state.steps, left, failed = choose_steps(self._trials_by(runner))
        self.state.unmet_tolerance = tolerance_warning(self.problem, None, left) if left else None
        self.state.restarts = self.most_restarts * failed  # no shorter step would help

    def count(self, goals: np.ndarray, runner: Runner) -> None:
        """Run particles until the goal is met, and update the estimates."""
        state, problem, bar = self.state, self.problem, runner.bar
        plan = self._plan = self._plan or self._planner.plan(state.steps)
        tally = state.tally or state.start_tally(plan.job.counters)
        if len(tally.words) != plan.job.counters:
            raise Mismatch(_MISFIT)

        def on_range(count: int) -> None:
            bar.update(count)
            runner.save_if_due()

        bar.total = int(goals[0]) if problem.target_error else problem.particles
        bar.n = bar.last_print_n = state.particles
        fill(runner.pool, plan.job, tally, int(goals[0]) - state.inherited, on_range)
        self._found = self._own = estimate(plan, tally)
        if self._inherited:
            self._found = pooled(self._inherited, self._own, state.inherited / state.particles)

    def relative_errors(self) -> np.ndarray:
        return np.array([_relative_error(self._found)])

    @property
    def reviews_steps(self) -> bool:
        return self.state.resolution is not None

    def shorten_steps(self, runner: Runner) -> bool:
        if finer := finer_steps(self._trials_by(runner), self.state.steps, self._own):
            self.state.steps, self._plan = finer, None
        return bool(finer)

    def check_steps(self, runner: Runner) -> Verdict:
        verdict = judge(self._trials_by(runner), self._plan, self._found, self.state.particles)
        rounding = coarse_precision(self.problem, self._planner.origin)
        return replace(verdict, warning=rounding or verdict.warning)

    def warnings(self) -> Iterator[str | None]:
        found, outputs = self._found, self.problem.output.stops[1]
        if np.isinf(_relative_error(found)):
            yield f"{_why_empty(self.problem, found)}, so the concentration is 0 in every cell"
        cell = found["concentration"].value.reshape(len(outputs), -1)[:, 0]
        yield unreleased_warning(outputs[np.isnan(cell + found["remaining"].value)])
        if self._plan and self.state.tally:
            yield few_particles_warning(self._plan, self.state.tally)

    def dataset(self, attrs: dict[str, Any]) -> "xr.Dataset":
        """Return the result, with wider error bars for cells that hold only light particles."""
        found, planner, plan = self._found, self._planner, self._plan
        if not self.releases_anything:
            plan = planner.plan(Steps())
            found = estimate(plan, Tally.empty(plan.walk.parts.size))
        elif self._trials and has_light_cells(found):
            found = with_rare_particles(found, self._trials.reference)
        if plan:
            steps = plan.steps_taken
        elif self._old:
            steps = self._old.steps_taken()
        return make_dataset(self.problem, planner.grid, found, steps, attrs)


def _relative_error(found: Estimates) -> float:
    """Return the relative error of the concentration or of any exposure, whichever is larger. The
    cells of separate sources are all taken as cells of one grid."""
    shown = found | {name: found[name + BY_SOURCE] for name in MAPS if name + BY_SOURCE in found}
    if "exposure" not in shown or not (shown["exposure"].value > 0).any():
        return relative_error(shown)
    maps = (shown[name] for name in ("concentration", "exposure"))
    return max(relative_error({"concentration": each}) for each in maps if (each.value > 0).any())


def _why_empty(problem: ColumnProblem, found: Estimates) -> str:
    """Return the reason why no cell of the output holds a particle."""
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
