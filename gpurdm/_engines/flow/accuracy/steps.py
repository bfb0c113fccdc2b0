"""Chooses a flow's steps by trials, and estimates the error of a run's steps.

The steps are set by one number, the refinement level (see `Steps`). It is the highest that any of
three tests asks for: a least level for the tolerance; trials in the sources' own columns, against
finite volumes; and trials in the flow itself, each against a coarser one. A smaller run with other
steps then checks any run with a given dt, and any other of over 262,144 particles. docs/flows.md
has more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpurdm._accuracy import (
    Convergence,
    Errors,
    against_run,
    describe,
    extrapolate,
    is_moment,
    levels,
    not_met,
    sufficient_step,
)
from gpurdm._driver.simulation import Verdict
from gpurdm._results.scores import Estimates

from ..case.problem import FlowProblem
from ..ensemble import Ensemble
from ..plan.packing import FlowPlan
from ..plan.schedule import Schedule, Steps
from ..plan.segments import Segment, make_segments
from ..results.masses import MassEstimator
from ..tables import maker
from .pooling import ROUNDING, PooledView
from .source_column import LABELS, SourceColumn, source_columns

Advance = Callable[[list[Ensemble]], object]  # takes ensembles of one problem to its last output
Accompany = Callable[[float, list[Ensemble]], object]  # does so with the run itself, at a level

_TRIAL_SEED = 0x5EED  # the steps must not depend on the case's seed
RATIO = 4.0  # of the steps of two runs that are compared
_FIRST = 2.0  # refinement level
_TRIAL_WORK = 2**22  # particles x steps
_INVESTED = 1 / 6  # of the work that the run seems to need, in a trial that may reduce it
_STEPS_PER_CELL = 4  # that take as long as reading a cell of a record and making its tables
_MOST_SHARED = 32.0  # refinement level of a trial that the run goes along with
_VERTICAL = "depth", "height", "layer"


@dataclass(frozen=True)
class Choice:
    """The refinement level that the trials chose, and what else they found."""

    refinement: float
    orders: dict[str, float]  # of convergence, for the variables whose order was measured
    verdict: Verdict  # of the errors that no affordable step would mend


class _Trials:
    """Small ensembles of one problem, with random words of their own."""

    def __init__(self, problem: FlowProblem, advance: Advance) -> None:
        self.problem = problem
        self.plan = FlowPlan(problem, True)
        self.segments = make_segments(problem)
        self._advance, self._count = advance, 0
        # The particles that the run itself will have, as far as that is known.
        self.aim = min(problem.particles, levels.usual_particles(problem.tolerance))

    def schedule(self, level: float) -> Schedule:
        return Schedule(self.problem, self.segments, Steps(level))

    def run(
        self, schedules: list[Schedule], size: int | None = None, advance: Advance | None = None
    ) -> list[MassEstimator]:
        """Run a trial of each schedule, all in one pass through the records."""
        ensembles, sizes = [], [size or self.size(each) for each in schedules]
        for schedule, count in zip(schedules, sizes, strict=True):
            self._count += 1
            seed = _TRIAL_SEED + self._count
            ensembles.append(Ensemble(self.plan, seed, schedule).begin(0, count))
        (advance or self._advance)(ensembles)
        return [
            MassEstimator(self.plan, own.tallies, n)
            for own, n in zip(ensembles, sizes, strict=True)
        ]

    def size(self, schedule: Schedule, needed: float = 0.0) -> int:
        """Return the particles of a trial. Long steps are cheap, so they get more.

        Until a trial has measured its order, an error asks for far shorter steps than it needs.
        So the higher the level that seems to be `needed`, the more a trial is worth.
        """
        scale = min((0.005 / self.problem.tolerance) ** 2, 16)
        affordable = _TRIAL_WORK * scale / (schedule.count + 4)
        size = min(max(affordable, self.aim / 8), 2**18 * scale, 4 * self.aim)
        saving = self.aim * needed / max(schedule.steps.refinement, 1)
        return max(round(max(size, min(_INVESTED * saving, self.aim))), 2**13)

    def allowed(self, errors: Errors, particles: int) -> np.ndarray:
        """Return the error that each estimate may have in the run itself."""
        # In the vertical, finite volumes show the tails.
        names = [name for name in set(errors.variable) if is_moment(name)]
        horizontal = [name for name in names if name.split("_")[1] not in _VERTICAL]
        return levels.allowed(errors, horizontal, particles / self.aim)


def highest_level(problem: FlowProblem, segments: list[Segment]) -> float:
    """Return the level past which the steps would be too many."""
    coarse, fine = (Schedule(problem, segments, Steps(n)).count for n in (_FIRST, 16 * _FIRST))
    most = levels.most_steps(problem.tolerance)
    return max(15 * _FIRST * most / max(fine - coarse, 1), RATIO * levels.MINIMUM)


def choose_steps(
    problem: FlowProblem, advance: Advance, accompany: Accompany | None = None
) -> Choice:
    """Return the refinement level at which every number of the result keeps the tolerance.

    Where the records cost more than the particles, the run itself may `accompany` the first trials,
    at a level that is likely to be enough. If it is enough, that level is the one returned.
    """
    trials = _Trials(problem, advance)
    highest, first = highest_level(problem, trials.segments), trials.schedule(_FIRST)
    subsegments = len(first.subsegments)
    minimum = max(levels.minimum_level(problem.tolerance, subsegments), 2 * _FIRST)
    of_columns = [_for_column(column, advance, highest) for column in source_columns(problem)]
    least = min(max([minimum, *of_columns]), highest)
    if accompany and (shared := _shared_level(trials, least, highest)):
        least = max(least, levels.trusted_level(shared))
        choice = _by_pairs(trials, highest, shared, partial(accompany, least))
    else:
        choice = _by_pairs(trials, highest, RATIO * _FIRST)
    return replace(choice, refinement=min(max(least, choice.refinement), highest))


def _shared_level(trials: _Trials, least: float, highest: float) -> float | None:
    """Return the level of a trial that the run is to go along with, or None if it is not to.

    It does so if the tables are too large to keep, and if it then costs less than making them
    again.
    """
    problem, layout = trials.problem, trials.problem.spec.layout
    intervals = len(problem.records) - 1
    if intervals * layout.size * np.dtype(problem.spec.precision).itemsize <= maker.KEPT_BYTES:
        return None
    steps = _STEPS_PER_CELL * intervals * layout.lattice.columns * layout.lattice.layers
    level, found = RATIO * _FIRST, None
    while level <= _MOST_SHARED and (own := max(least, levels.trusted_level(level))) <= highest:
        trial = trials.schedule(level)
        if (
            problem.particles * trials.schedule(own).count + trials.size(trial) * trial.count
            > steps
        ):
            break
        found, level = level, 2 * level
    return found


def _for_column(column: SourceColumn, advance: Advance, highest: float) -> float:
    """Return the level that a source's own column needs, by trials against finite volumes."""
    trials = _Trials(column.problem, advance)
    convergence = Convergence()
    level = _FIRST
    needed = 0.0
    while True:
        schedule = trials.schedule(level)
        (masses,) = trials.run([schedule], trials.size(schedule, min(needed, highest)))
        errors = column.errors(masses)
        allowed = trials.allowed(errors, masses.particles)
        convergence.update(errors, allowed, level, level >= highest)
        needed = float(np.nan_to_num(convergence.needed).max(initial=0))
        if levels.is_trusted(level, needed) or level >= highest:
            return needed
        level = min(float(levels.next_level(level, needed)), highest)


def _by_pairs(
    trials: _Trials, highest: float, level: float, advance: Advance | None = None
) -> Choice:
    """Return the level that the flow itself needs, by setting each trial against the one before.
    The finer of the first two is at `level`, and any `advance` runs those two."""
    problem, pair, convergence = trials.problem, (level / RATIO, level), Convergence()
    coarse, fine = trials.run([trials.schedule(each) for each in pair], advance=advance)
    view = PooledView(fine)
    before = view.estimates(coarse)
    while True:
        found, last = view.estimates(fine), pair[1] >= highest
        differences = _differences(found, before, problem.tolerance)
        allowed = trials.allowed(differences, fine.particles)
        remaining = convergence.update_pair(differences, allowed, *pair, last)
        needed = float(np.nan_to_num(convergence.needed).max(initial=0))
        if levels.is_trusted(pair[1], needed) or last:
            break
        pair, before = (pair[1], min(float(levels.next_level(pair[1], needed)), highest)), found
        schedules = [trials.schedule(level) for level in pair]
        size = trials.size(schedules[1], min(needed, highest))
        if size > 2 * fine.particles:  # the last trial would be too noisy to compare with
            coarse, fine = trials.run(schedules, size)
            before = view.estimates(coarse)
        else:
            (fine,) = trials.run(schedules[1:], size)
    verdict = _unmet(problem, remaining, view) if len(remaining) else Verdict()
    return Choice(needed, dict(convergence.orders), verdict)


def _differences(run: Estimates, other: Estimates, tolerance: float) -> Errors:
    """Return the differences between two ensembles' estimates, with their standard errors."""
    rounding = {name: ROUNDING for name in run if is_moment(name)}
    return against_run(run, other, tolerance, rounding=rounding)


def _unmet(problem: FlowProblem, errors: Errors, view: PooledView) -> Verdict:
    """Return the warning that chosen steps do not keep the tolerance."""
    words = describe(errors, view.places, view.labels)
    advice = "Try wider cells, a larger tolerance, or a short dt of your own."
    return Verdict(
        float(errors.excess.max()) * problem.tolerance,
        f"{not_met(problem.tolerance)} {words} {advice}",
    )


def checking_run(problem: FlowProblem, steps: Steps, particles: int) -> tuple[Steps, int]:
    """Return the steps and the size of the smaller run that goes along with a run to check it.

    A given dt is set against graded steps that are shorter. Chosen steps are set against longer
    ones, once the run is to have so many `particles` that it may show what the trials could not.
    """
    if problem.dt:
        particles = 2**18 if problem.target_error else problem.particles
        size = min(max(particles // 20, min(particles, 2**13)), 2**20)
        return Steps(levels.MINIMUM, problem.dt / RATIO), size
    return Steps(steps.refinement / RATIO), min(particles // 2, 2**20) * (particles > 2**18)


def judge(
    run: MassEstimator, check: MassEstimator, schedule: Schedule, orders: dict[str, float]
) -> Verdict:
    """Return the error of a run's steps, from its checking run."""
    problem, view = run.plan.problem, PooledView(run)
    differences = _differences(view.estimates(run), view.estimates(check), problem.tolerance)
    if problem.dt:
        errors = extrapolate(differences, RATIO, "coarse")
    else:
        errors = extrapolate(differences, RATIO, "fine", orders)
    if not len(breaches := errors.breaches()):
        return Verdict(errors.worst_excess * problem.tolerance)
    if not problem.dt:
        return _unmet(problem, breaches, view)
    words = describe(breaches, view.places, view.labels)
    return _too_long(problem, schedule, breaches, words)


def judge_source_columns(problem: FlowProblem, schedule: Schedule, advance: Advance) -> Verdict:
    """Return the error of a given dt in the sources' own columns, against finite volumes."""
    particles, worst = 2**18 if problem.target_error else problem.particles, Verdict()
    columns = source_columns(problem)
    for column in columns:
        trials = _Trials(column.problem, advance)
        work = max(_TRIAL_WORK, particles * schedule.count / 12) / len(columns)
        size = max(round(min(work / (schedule.count + 1), particles, 2**20)), 1)
        (masses,) = trials.run([Schedule(column.problem, trials.segments, schedule.steps)], size)
        errors = column.errors(masses)
        errors = replace(errors, stderr=errors.stderr * math.sqrt(size / particles))
        found = Verdict(errors.worst_excess * problem.tolerance)
        if len(breaches := errors.breaches()):
            words = describe(breaches, problem.output.labels(column.outputs), LABELS)
            words = f"In the column of {column.name!r}, t{words[1:]}"
            found = _too_long(problem, schedule, breaches, words)
        worst = Verdict.worst(worst, found)
    return worst


def _too_long(problem: FlowProblem, schedule: Schedule, errors: Errors, words: str) -> Verdict:
    """Return the warning that a given dt is too long, with one that would do."""
    enough = sufficient_step(errors, schedule.longest, problem.tolerance, 1.0)
    advice = f"Try dt = {float(f'{enough:.1g}'):g}, or leave dt out."
    return Verdict(
        float(errors.excess.max()) * problem.tolerance,
        f"dt = {problem.dt:g} is too long. {words} {advice}",
    )
