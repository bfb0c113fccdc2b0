"""The flow engine's side of a run: what the driver calls to prepare, count, check and save it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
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
from gpurdm._driver.stages import ProjectedStages
from gpurdm._driver.state import Mismatch, Saved
from gpurdm._errors import warn
from gpurdm._execution.pools import Pool

from . import format_2
from .accuracy.convection import near_field_warning
from .accuracy.currents import judge_currents, make_probes
from .accuracy.steps import checking_run, choose_steps, highest_level, judge, judge_source_columns
from .case.problem import FlowProblem
from .case.resolve import resolve
from .ensemble import FIRST_PATH, Ensemble
from .models import close_files
from .plan.packing import FlowPlan
from .plan.schedule import Schedule, Steps
from .plan.segments import make_segments
from .results.dataset import make_dataset
from .results.masses import MassEstimator
from .run_state import Currents, FlowState
from .shard import Report
from .traversal import Traversal

if TYPE_CHECKING:
    import xarray as xr

BATCH = 2**24  # particles that go through the records together
_RESTART_FACTOR = 3.0  # on the refinement level, in a run that shows its steps to be too long


class FlowSimulation(Simulation[FlowState]):
    """Runs a flow's case in ensembles, which go through the model's records together.

    The result comes from the `main` ensemble. With its first batch go the `probes` of the currents,
    the `paths` that are followed, and any `old` particles that format 2 left in mid-course. A
    smaller run, the `check`, joins the first stage that calls for one.
    """

    problem: FlowProblem
    stages = ProjectedStages(first=2**16, last_empty=2**20 + 1)
    most_restarts, inherited_format = 2, 2
    bar_style = {"bar_format": "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"}  # noqa: RUF012

    def __init__(self, raw: RawCase) -> None:
        try:
            self._raw, self.problem = raw, resolve(raw)
        finally:
            self.close()
        problem, output = self.problem, self.problem.output
        self.axes = output.axes | {
            "times": output.times,
            "shape": problem.shape[: 3 * output.concentration],
            "paths": output.paths,
            "grids": [output.exposure, output.by_source],
            "names": [*problem.regions, *(each.name for each in problem.sources)],
        }
        self._warned = list(problem.model.files.findings.warnings)
        for message in self._warned:
            warn(message)

    def adopt(self, saved: Saved) -> list[str]:
        if saved.format_version == 2 or saved.header.get("format_2"):
            self.problem = resolve(self._raw, as_format_2=True)
        if saved.format_version == 2:
            cases = format_2.earlier_cases(self.problem.case_json)
            return min(map(saved.differences, cases), key=len)
        return super().adopt(saved)

    @property
    def identity(self) -> dict[str, Any]:
        # A checkpoint knows the files by their contents, wherever they lie.
        case = self.problem.case_json
        return case | {"flow": case["flow"] | {"files": None, "grid": None}}

    def prepare(self, saved: Saved | None) -> Needs:
        """Plan the run, take up any checkpoint, and return the kernel and memory it needs."""
        seed = saved.header["seed"] if saved else self.problem.seed
        self.problem = problem = with_seed(self.problem, seed)
        self._plan = FlowPlan(problem, problem.output.concentration)
        self._segments = make_segments(problem)
        if saved and saved.format_version == 2:
            self.state = format_2.migrate(saved, self._plan)
        else:
            self.state = FlowState.of(saved) if saved else FlowState(problem.seed)
        self.must_resume = bool(self.state.format_2 and self.state.format_2.resume)
        self._made: dict[str, Ensemble] = {}
        self._checked: Verdict | None = None
        self._traversal: Traversal | None = None  # that is under way
        self._errors: np.ndarray | None = None
        layout, size = problem.spec.layout, np.dtype(problem.spec.precision).itemsize
        tallies = 48 * (1 + self._plan.has_products) * problem.cells
        tables = size * layout.size + 80 * layout.lattice.columns * layout.lattice.layers
        tallies += self._plan.path_bytes + 48 * problem.cells * problem.output.exposure
        particles = 10 * size * min(problem.particles, BATCH)
        return Needs(self._plan.kernel, problem.cells, tallies + tables + particles)

    def identify_inputs(self) -> None:
        """Hash the records that the run reads, and refuse a checkpoint of other ones."""
        problem, model = self.problem, self.problem.model
        digests = {
            f"{time:.3f} {model.digest(record)}": record
            for time, record in zip(problem.record_times, problem.records, strict=True)
        }
        self.state.digests = stored = self.state.digests or list(digests)
        if stored != list(digests):
            changed = [record for digest, record in digests.items() if digest not in stored]
            some = 0 < len(changed) < len(digests)
            where = f", at the time of {model.files.where(changed[0])}" if some else ""
            raise Mismatch(f"belongs to other contents of flow.files{where}")

    def choose_steps(self, runner: Runner) -> None:
        """Find the refinement level by trials, unless the case gives dt."""
        problem, state, self._made = self.problem, self.state, {}
        state.refinement = 0.0
        if not problem.dt:
            is_one_pass = 0 < problem.particles <= BATCH and not (
                problem.target_error or state.format_2
            )
            accompany = partial(self._accompany, runner) if is_one_pass else None
            choice = choose_steps(problem, self._for_trials(runner), accompany)
            if choice.refinement != state.refinement and state.tally:
                self._start_again()
            state.refinement, state.orders = choice.refinement, choice.orders
            state.unmet_error, state.unmet_tolerance = choice.verdict.error, choice.verdict.warning

    def _accompany(self, runner: Runner, level: float, trials: list[Ensemble]) -> None:
        """Run all the particles along with some trials. Nothing is saved, since the level may yet
        prove too low."""
        self.state.refinement = level
        self._count(self.problem.particles, replace(runner, save_if_due=lambda: None), trials)

    def _for_trials(self, runner: Runner) -> Callable[[list[Ensemble]], None]:
        """Return a function that advances trial ensembles, with a progress bar of their own."""

        def advance_trials(ensembles: list[Ensemble]) -> None:
            with runner.make_bar(total=0, **self.bar_style) as bar:
                Traversal(ensembles, runner.pool, keep=True).run(bar)

        return advance_trials

    @property
    def goals(self) -> np.ndarray:
        return np.maximum(super().goals, self.state.goal)

    def count(self, goals: np.ndarray, runner: Runner) -> None:
        """Run the particles that are still lacking, batch by batch."""
        self._count(int(goals[0]), runner, [])

    def _count(self, goal: int, runner: Runner, trials: list[Ensemble]) -> None:
        state, ensembles = self.state, self._ensembles
        tally, main = state.tally or state.start_tally(0), ensembles["main"]
        state.goal, self._checked, self._errors = goal, None, None
        if "check" not in ensembles:
            check, size = self._make_check(main.schedule.steps)
            if size := state.check or size:
                state.check, ensembles["check"] = size, check.begin(0, size)
        while True:
            if not main.count and state.goal > state.particles:
                main.begin(state.particles, min(state.goal - state.particles, BATCH))
            if not any(each.count for each in ensembles.values()):
                return
            keep = bool(self.problem.target_error) or state.particles + main.count < state.goal
            self._traversal = Traversal(
                [*ensembles.values(), *trials], runner.pool, keep, not state.currents
            )
            self._traversal.run(runner.bar, partial(self._after_leg, runner))
            self._traversal = None
            if main.count:
                tally.add(tally.words, tally.particles, main.count)
            if (probes := ensembles["probes"].state) is not None:
                state.currents = judge_currents(self.problem, probes)
            for each in ensembles.values():
                each.end()
            state.under_way = None
            if state.format_2:
                state.format_2.resume = {}

    def _after_leg(self, runner: Runner, report: Report) -> None:
        """Keep what the first pass through the records finds in them, and save the run when due."""
        state = self.state
        state.findings.add(report.findings)
        state.stranded = state.stranded or report.stranded
        for column, discharge in report.rivers.items():
            state.rivers[column] = max(state.rivers.get(column, 0), discharge)
        runner.save_if_due()

    @property
    def _ensembles(self) -> dict[str, Ensemble]:
        """The run's ensembles by name, as the state has them or else at their start."""
        if self._made:
            return self._made
        problem, state, make = self.problem, self.state, partial(Ensemble, self._plan)
        steps = Steps(state.refinement or 0.0, problem.dt or math.inf)
        schedule = Schedule(problem, self._segments, steps)
        plain = make_segments(problem, scored=False)
        made = {
            "main": make(problem.seed, schedule),
            "probes": make_probes(self._plan, plain),
        }
        if state.currents or not state.has_steps:
            made["probes"].end()
        if "check_place" in state.arrays:
            made["check"] = self._make_check(steps)[0]
        if problem.output.paths:
            followed = Schedule(problem, plain, steps) if self._plan.bins else schedule
            made["paths"] = make(problem.seed, followed).begin(FIRST_PATH, problem.output.paths)
        if state.format_2:
            made["old"] = Ensemble(
                FlowPlan(problem, self._plan.cells, True), problem.seed, schedule
            )
            for name, place in state.format_2.resume.items():
                segments = format_2.remaining_segments(problem, *place)
                made[name].schedule = Schedule(problem, segments, steps, format_2.FIRST_SUBSEGMENT)
        for name, each in made.items():
            if f"{name}_place" in state.arrays:
                each.restore(name, state.arrays)
        self._made = made
        return made

    def _make_check(self, steps: Steps) -> tuple[Ensemble, int]:
        """Return an empty ensemble to check these steps, and the size that the goal calls for."""
        other, size = checking_run(self.problem, steps, self.state.goal)
        schedule = Schedule(self.problem, self._segments, other)
        return Ensemble(self._plan, self.problem.seed ^ 1, schedule), size

    def _masses(self) -> MassEstimator:
        """Return the estimator of the run's masses, with those of any particles of format 2."""
        plan, state, tallies = self._plan, self.state, self._ensembles["main"].tallies
        if not state.format_2:
            return MassEstimator(plan, tallies, state.counted)
        old = format_2.OldEstimator(
            self._ensembles["old"].plan, self._ensembles["old"].tallies, state.inherited
        )
        pooled = format_2.PooledEstimator(plan, tallies, state.counted, old, first=state.inherited)
        return pooled if state.counted else old

    def relative_errors(self) -> np.ndarray:
        """Return the relative standard error of the cells, or else of the regions or the budget."""
        if self._errors is None:
            self._errors = np.array([self._masses().relative_error()])
        return self._errors

    def _against_the_check(self) -> Verdict:
        """Return the error of the steps, by the smaller run that checks them."""
        state, main = self.state, self._ensembles["main"]
        if self._checked is None and state.check and state.counted:
            run = MassEstimator(self._plan, main.tallies, state.counted, first=state.inherited)
            check = MassEstimator(self._plan, self._ensembles["check"].tallies, state.check)
            self._checked = judge(run, check, main.schedule, state.orders)
        return self._checked or Verdict()

    def shorten_steps(self, runner: Runner) -> bool:
        """Refine chosen steps that the check shows to be too long. Return whether the run must
        start again."""
        state = self.state
        if self.problem.dt or not state.refinement or not self._against_the_check().warning:
            return False
        highest = highest_level(self.problem, self._segments)
        if state.refinement >= highest:
            return False
        state.refinement = min(state.refinement * _RESTART_FACTOR, highest)
        self._start_again()
        return True

    def _start_again(self) -> None:
        """Drop all that has been counted with the present steps."""
        state = self.state
        state.goal, state.tally = 0, None
        state.arrays, self._made = self._stored(["old", "paths"] * bool(state.format_2)), {}

    def store(self) -> None:
        if self._traversal:
            self._traversal.fetch()
        state = self.state
        state.subsegments = sum(each.done for each in self._ensembles.values())
        state.under_way = self._ensembles["main"].count or None
        state.arrays = self._stored(list(self._ensembles))

    def _stored(self, names: list[str]) -> dict[str, np.ndarray]:
        parts = [self._ensembles[name].stored(name) for name in names if name in self._ensembles]
        return {key: value for part in parts for key, value in part.items()}

    def check_steps(self, runner: Runner) -> Verdict:
        """Return the steps' error, by the check and, for a given dt, by the sources' own
        columns."""
        problem, state, verdict = self.problem, self.state, self._against_the_check()
        if problem.dt and state.counted and not verdict.warning:
            schedule = self._ensembles["main"].schedule
            own = judge_source_columns(problem, schedule, self._for_trials(runner))
            return Verdict.worst(verdict, own)
        return Verdict.worst(verdict, Verdict(state.unmet_error, state.unmet_tolerance))

    def warnings(self) -> Iterator[str | None]:
        problem, state, currents = self.problem, self.state, self.state.currents or Currents()
        findings = problem.model.files.findings.add(state.findings)
        yield from (each for each in findings.warnings if each not in self._warned)
        yield from currents.warnings
        yield state.stranded
        yield near_field_warning(problem, currents.current)
        if np.isinf(self.relative_errors()[0]):
            where = "on the output grid" if problem.output.concentration else "in any region"
            yield f"no particle is {where} at any output; the mass budget shows where they went"
        yield unreleased_warning(
            problem.output.times[np.isnan(self._masses().dense("terms").value[:, 0])]
        )

    def dataset(self, attrs: dict[str, Any]) -> "xr.Dataset":
        state, old, schedule = self.state, self.state.format_2, self._ensembles["main"].schedule
        steps = {"dt": schedule.longest, "steps": schedule.count}
        if old and not state.counted:
            steps = {"dt": old.dt, "steps": old.steps}
        attrs = steps | attrs | {"assumed": self.problem.model.files.findings.words}
        paths = self._ensembles["paths"].paths if self.problem.output.paths else None
        currents = state.currents or (old.currents if old else Currents())
        return make_dataset(self._masses(), paths, currents, state.rivers, attrs)

    def close(self, pool: Pool | None = None) -> None:
        if pool:
            pool.close_sites()
            pool.call_everywhere(close_files)
        close_files()
