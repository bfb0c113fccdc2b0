"""Chooses the steps of a run, by trials that measure the error in each of its numbers.

Steps are graded by a particle's age, and each output has a refinement level n, which is in inverse
proportion to the steps on the way to it. The search for the levels goes as follows.

1. A trial, which is a small run with its own seed, is made at the present levels.
2. Its numbers are compared with the finite-volume reference solution. Those that the reference
   cannot give, such as cells in y, are compared with the trial before.
3. `gpurdm._accuracy.Convergence` turns the errors into the level that each number needs. An
   output needs the highest level among its numbers.
4. If no output needs more than three times its trial's level, the search ends. Each output takes
   the highest of the level needed, the level last tried and a minimum. Otherwise the levels rise
   two- to fourfold for another trial. Both are limited by the steps that a particle may take.

A small run may have larger errors, since its standard errors are larger, and has smaller trials.
`verdict` later checks the run itself, whose many particles can show errors that no trial could.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._accuracy import Convergence, Errors, is_moment, levels
from gpurdm._accuracy.convergence import MOST_MARGIN
from gpurdm._errors import InputError
from gpurdm._execution.pools import Pool
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally
from gpurdm._mixing.advice import unseen_jumps
from gpurdm._mixing.walls import NEVER
from gpurdm._profiles.curve import Polynomial
from gpurdm._results.scores import Estimates

from ..case.problem import ColumnProblem
from ..plan.build import Planner
from ..plan.cohorts import residence_time
from ..plan.schedule import Steps
from ..results.estimates import BY_SOURCE, MAPS, MOMENTS, estimate
from .comparison import against_run, against_solution
from .reference import Reference, make_reference

if TYPE_CHECKING:
    from tqdm import tqdm

# The choice of step must not depend on the case's seed, nor share random words with its run.
_SEED = 0x9E3779B97F4A7C15
_FIRST_LEVEL, _FIRST_LEVEL_FOR_EDDY_STEPS = 2.0, 5.0
# Until its order is measured, an error asks for a far higher level than it will need. So a search's
# cost is forecast from at most this many times its next level.
_MOST_SHORTFALL = 25.0
# A small run's trials only double their level up to this one. Their noise would hide the errors of
# much shorter steps, and then no order of convergence could be measured.
_PLAIN_LEVEL = 8.0
_TRIAL_FRACTION = 0.15  # of a small run's particles, that a trial has at least
_FEW_ON_GRID = 1e-5  # of what remains
_LEFT_TO_PAIRS = ("outside", *MAPS, *(name + BY_SOURCE for name in MAPS))
_UNGRADED = Steps()
_MOST_CROSSINGS = 8  # times of residence on the grid, in a run that is scored with equal steps
_SMALL_RUNS = (100_000, 300_000)  # particles, for which steps are chosen more cheaply


def size_class(problem: ColumnProblem) -> int | None:
    """Return the most particles that a small run's steps are to serve, or None for steps that serve
    any number. A run may have errors up to its own standard errors, so a small one needs smaller
    trials and fewer steps."""
    if problem.dt is not None or problem.scheme.eddy_step or is_exact(problem):
        return None
    usual = levels.usual_particles(problem.tolerance)
    return next((most for most in _SMALL_RUNS if problem.particles <= most < usual), None)


class Trials:
    """Makes small runs of a case, with random words of their own, and tells what they cost. They
    are sized for a run of at most `sized_for` particles, or for any run if that is None."""

    def __init__(
        self, planner: Planner, pool: Pool, make_bar: Callable[..., "tqdm"], sized_for: int | None
    ) -> None:
        self.planner, self.problem, self.pool = planner, planner.problem, pool
        self.make_bar, self.most_steps = make_bar, levels.most_steps(self.problem.tolerance)
        self.sized_for = sized_for
        # The steps may make errors as large as the standard errors of so many particles.
        self.run_size = sized_for or levels.usual_particles(self.problem.tolerance)
        self._work: dict[Steps, float] = {}

    @cached_property
    def reference(self) -> Reference | None:
        """The finite-volume solution, or None if the case has none that is quick to find."""
        return make_reference(self.problem, self.planner.grid, self.sized_for)

    def of(self, problem: ColumnProblem) -> "Trials":
        """Return the trials of the same case with another scheme or dt, and the same reference."""
        trials = Trials(Planner(problem), self.pool, self.make_bar, self.sized_for)
        trials.reference = self.reference
        return trials

    def particles(self, steps: Steps, first: bool = False) -> int:
        """Return the particles for a trial. Long steps are cheap, so they get more, and the `first`
        trial of a search may be as large as the run."""
        work, scale = self.work(steps), min((0.005 / self.problem.tolerance) ** 2, 64)
        if self.sized_for:
            scale = self.sized_for / levels.USUAL_PARTICLES
        count = np.clip(2**24 / work, 2**15, 2**19) * scale
        if first:
            count = max(count, min(self.run_size, 2**25 / work))
        return max(round(count), 2**13)

    def work(self, steps: Steps) -> float:
        """Return about how many steps a particle takes, counting one more for each segment."""
        if steps not in self._work:
            self._work[steps] = float((self.planner.segments(steps)["work"] + 1).sum())
        return self._work[steps]

    def budget_used(self, steps: Steps) -> float:
        """Return the steps that grading adds, as a fraction of the most that it may add."""
        return (self.work(steps) - self.work(_UNGRADED)) / self.most_steps

    def run(self, steps: Steps, particles: int, number: int) -> Estimates:
        """Run a trial and return its estimates. Trials with different numbers are independent."""
        plan = self.planner.plan(steps, _SEED + number)
        tally = Tally.empty(plan.job.counters)
        with self.make_bar(desc="trying steps", total=particles) as bar:
            fill(self.pool, plan.job, tally, particles, bar.update)
        return estimate(plan, tally)

    @property
    def reference_lacks_numbers(self) -> bool:
        """Whether a result has outputs or cells that the reference solution does not give."""
        output, reference = self.problem.output, self.reference
        checked = 0 if reference is None else len(reference.outputs)
        return checked < len(output.stops[1]) or output.is_horizontal or bool(output.sources)

    def needs_second_run(self, errors: Errors | None) -> bool:
        """Return whether a result has numbers that the reference solution cannot check, given the
        result's errors against it."""
        return errors is None or self.reference_lacks_numbers or bool(errors.unresolved.any())


def choose_steps(trials: Trials) -> tuple[Steps, Errors | None, bool]:
    """Choose the steps that keep a case within its error tolerance.

    Returns
    -------
    steps : Steps
        The steps for the run.
    remaining_errors : Errors or None
        The errors between two trials that no affordable step would mend. Those against the
        reference solution are left out, since the check of the run finds them again.
    failed : bool
        Whether an error of either kind will remain.
    """
    problem, planner = trials.problem, trials.planner
    if problem.dt is None and (reason := why_no_step_works(problem)):
        raise InputError(f"scheme: no dt can be chosen. {reason} To compare anyway, give dt.")
    if is_exact(problem) or (problem.dt is not None and not problem.scheme.eddy_step):
        return _equal_steps(trials), None, False
    if problem.scheme.eddy_step:
        # Where gamma T_L sets nearly every step, no trial could tell one level from another.
        steps = Steps(_refine_earlier(planner, np.full(len(problem.ages), _least_level(problem))))
        if trials.work(steps) < 1.1 * trials.work(_UNGRADED):
            return steps, None, False
    # Material may settle between the steps or within the flight. Each way has its own search. The
    # one that looks cheaper makes the next trial, and wins if it has finished.
    searches = [_Search(trials, in_flight) for in_flight in {False, planner.can_settle_in_flight}]
    while True:
        search = min(searches, key=lambda each: each.expected_cost)
        if not search.done:
            search.try_next()
        elif search.failed and len(searches) > 1:
            searches.remove(search)  # the other way may do better
        else:
            return search.steps, search.remaining_errors, search.failed


def _least_level(problem: ColumnProblem) -> float:
    """Return the lowest refinement level to choose, which leaves a margin at little cost."""
    minimum = levels.minimum_level(problem.tolerance, len(problem.ages))
    return minimum * (4 if problem.local_steps else 1)  # those steps do not end on the outputs


def _equal_steps(trials: Trials) -> Steps:
    """Return ungraded steps, with the way of settling that errs less at the case's own dt."""
    if not trials.planner.can_settle_in_flight or (reference := trials.reference) is None:
        return _UNGRADED

    def worst_error(steps: Steps) -> float:
        found = trials.run(steps, trials.particles(steps) // 4, 0)
        errors = against_solution(trials.problem, found, reference)
        relative = errors.size / np.maximum(errors.allowed + errors.noise, 1e-300)
        return float(relative[errors.significant].max(initial=0))

    return min(_UNGRADED, Steps(in_flight=True), key=worst_error)


class _Search:
    """The search for refinement levels, with one way of settling.

    `steps` are those of the next trial or, once the search is `done`, those chosen for the run.
    `failed` and `remaining_errors` are as `choose_steps` returns them.
    """

    def __init__(self, trials: Trials, in_flight: bool) -> None:
        self.trials, self.problem = trials, trials.problem
        first = _FIRST_LEVEL_FOR_EDDY_STEPS if self.problem.scheme.eddy_step else _FIRST_LEVEL
        self.steps = Steps(np.full(len(self.problem.ages), first), in_flight)
        self.done = self.failed = False
        self.remaining_errors: Errors | None = None
        self._for_amounts = 0.0  # the level that all numbers but the moments need
        self._shortfall = 1.0  # the level that seems to be needed, over that of the next trial
        # The largest error that the first trial can miss goes as the root of 1 / its particles, and
        # at order 1/2 the level that mends it goes as its square. MOST_MARGIN suits half a run.
        self._size = trials.particles(self.steps, first=True)
        margin = MOST_MARGIN * float(np.clip(trials.run_size / self._size / 2, 0.5, 1))
        self._by_reference, self._by_pairs = Convergence(margin), Convergence()
        self._unresolved = np.zeros(
            (), bool
        )  # the cells and blocks that the reference cannot judge
        self._previous: tuple[np.ndarray, Estimates] | None = None  # a trial's levels and results
        self._numbers = itertools.count()

    @property
    def expected_cost(self) -> float:
        """A forecast of the run's work. A flight with settling crosses more cells."""
        per_step = 1.5 if self.steps.in_flight else 1
        return self.trials.work(self.steps) * per_step * self._shortfall**0.5

    def try_next(self) -> None:
        """Make one trial, and then either finish or set the levels of the next."""
        trials, tried = self.trials, self.steps.refinement
        assert tried is not None
        found = trials.run(self.steps, self._size, next(self._numbers))
        is_last = trials.budget_used(self.steps) > 0.8  # no finer trial can be afforded
        needed, needs_pair = self._needed_levels(found, tried, is_last)
        needed = _refine_earlier(trials.planner, np.minimum(needed, trials.most_steps))

        trusted = levels.is_trusted(tried, needed)
        awaits_pair = needs_pair and self._previous is None
        self.done = (is_last or bool(trusted.all())) and not awaits_pair
        if self.done:
            chosen = np.maximum(np.maximum(needed, tried), _least_level(self.problem))
        else:  # a pair of trials shows an output's error only if its level differs between them
            higher = levels.next_level(tried, needed)
            if trials.sized_for and tried.max() < _PLAIN_LEVEL:
                higher = 2 * tried
            chosen = np.where(needs_pair | ~trusted, higher, tried)
        self._shortfall = float(np.clip((needed / chosen).max(), 1, _MOST_SHORTFALL))
        self._previous, self.steps = (tried, found), self._affordable(chosen)
        if self.done and not self.problem.steady:
            self.steps = replace(self.steps, youngest=self._least_age())
        # A trial that measures an order spares a small run many steps, so it is worth a part of
        # them.
        worth = _TRIAL_FRACTION * (trials.sized_for or 0) * self._shortfall**0.5
        self._size = max(trials.particles(self.steps), round(worth))

    def _least_age(self) -> float:
        """Return the least age that the chosen steps need resolve.

        Steps are short from an early age on for the sake of a deposit. Long after the cloud has
        left the map, its moments may need a far higher level than the deposit does. The early steps
        then stay as long as the amounts allow, which is still far shorter than the later ones.
        """
        assert self.steps.refinement is not None
        level = max(self._for_amounts, MOST_MARGIN * _FIRST_LEVEL)
        age = self.trials.planner.youngest * (self.steps.refinement.min() / level) ** 2
        return float(min(age, self.problem.ages[self.problem.ages > 0][0] / 16))

    def _affordable(self, refinement: np.ndarray) -> Steps:
        """Return steps at these levels, all scaled down if they would pass the limit on steps."""
        refinement = _refine_earlier(self.trials.planner, refinement)
        used = self.trials.budget_used(replace(self.steps, refinement=refinement))
        return replace(self.steps, refinement=refinement / max(used, 1))

    def _needed_levels(
        self, found: Estimates, tried: np.ndarray, is_last: bool
    ) -> tuple[np.ndarray, bool]:
        """Return the level that each output needs, given a trial's results at the levels `tried`,
        and whether some numbers can be checked only by a pair of trials."""
        reference, needed = self.trials.reference, np.zeros(len(tried))
        self.failed, self.remaining_errors, errors = False, None, None
        if reference is not None:
            errors = against_solution(self.problem, found, reference)
            allowed, level = self._allowed(errors, found), tried[errors.output]
            self.failed = bool(self._by_reference.update(errors, allowed, level, is_last))
            np.fmax.at(needed, errors.output, self._by_reference.needed)
            amounts = ~np.isin(errors.variable, list(filter(is_moment, found)))
            self._for_amounts = np.fmax.reduce(self._by_reference.needed[amounts], initial=0)
            self._unresolved = self._unresolved | errors.unresolved
            # A pair of trials is a blunter test, and keeps its full margin if any error has shown.
            if self._previous is None and not errors.significant.any():
                self._by_pairs = Convergence(self._by_reference.margin)
        needs_pair = self.trials.needs_second_run(errors)
        if needs_pair and self._previous is not None:
            tried_before, found_before = self._previous
            pair = against_run(self.problem, found, found_before)
            if reference is not None:  # which has checked the moments and the rest of the budget
                pair = pair.only(np.isin(pair.variable, _LEFT_TO_PAIRS))
            allowed = self._allowed(pair, found)
            coarse = tried_before[pair.output]
            fine = tried[pair.output]
            if remaining := self._by_pairs.update_pair(pair, allowed, coarse, fine, is_last):
                self.failed, self.remaining_errors = True, remaining
            counts = self._left_to_pairs(pair, errors)
            np.fmax.at(needed, pair.output[counts], self._by_pairs.needed[counts])
            self._for_amounts = np.fmax.reduce(self._by_pairs.needed, initial=self._for_amounts)
        return needed, needs_pair

    def _left_to_pairs(self, pair: Errors, errors: Errors | None) -> np.ndarray:
        """Mark the differences between two trials that tell more than the `errors` against the
        reference solution do. Where both give the same numbers, a pair is only noisier."""
        counts = np.ones(len(pair), bool)
        if errors is not None and not self.trials.reference_lacks_numbers:
            for name in set(pair.variable) & set(errors.variable):
                counts[pair.variable == name] = self._unresolved[errors.variable == name]
        return counts

    def _allowed(self, errors: Errors, found: Estimates) -> np.ndarray:
        """Return the error that each number of the present trial may have in the run.

        The moments of an axis that has cells stand in for the cells' tails, and must be closer
        for as long as the cloud is on the grid.
        """
        horizontal = self.problem.output.binned.keys() - {"z"}
        moments = [f"{axis}_{name}" for axis in horizontal for name in MOMENTS]
        ratio = self._size / self.trials.run_size
        gone = found["outside"].value > (1 - _FEW_ON_GRID) * found["remaining"].value
        allowed = (levels.allowed(errors, strict, ratio) for strict in ((), moments))
        return np.where(gone[errors.output], *allowed)


def _refine_earlier(planner: Planner, refinement: np.ndarray) -> np.ndarray:
    """Return the levels, raised so that no output has longer steps than a later one would have
    taken at the same age. An output's error may arise on the way to an earlier one."""
    # At a given age, the step goes as scale / level.
    scale = np.sqrt(np.minimum(np.maximum(planner.problem.ages, 1e-300), planner.youngest))
    return np.maximum(refinement, np.maximum.accumulate((refinement / scale)[::-1])[::-1] * scale)


def why_no_step_works(problem: ColumnProblem) -> str | None:
    """Return the reason why the scheme fails at every dt, or None if it does not."""
    low, high = problem.cloud(NEVER)
    if problem.scheme.eddy_step or high <= low:
        return None
    return unseen_jumps(problem.scheme, problem.curve.between(low, high))


def is_exact(problem: ColumnProblem) -> bool:
    """Return whether one step of any length has the right law, so that the case needs no trial.

    That takes a passive material, a steady K and no shear. K must also be even, or for the geodesic
    step a straight line that is 0 at any wall that the cloud meets.
    """
    if not problem.ages[-1]:
        return True
    curve, wind, scheme = problem.curve, problem.wind, problem.scheme
    if problem.material.moves or problem.local_steps or curve.times is not None:
        return False
    # Equal steps would let most particles cross a short grid between two scores.
    crosses = problem.output.windows and wind is not None and problem.output.x is not None
    if crosses and problem.ages[-1] > _MOST_CROSSINGS * residence_time(problem):
        return False
    low, high = problem.cloud(NEVER)
    table = curve.between(low, max(high, np.nextafter(low, np.inf)))
    k, moving = table.k[0], table.k[0][table.k[0] > 0]
    # Even K in every layer that is not still; only the geodesic step stops at the edge of one.
    even = np.allclose(moving, k.max(), rtol=1e-12, atol=0) and (
        len(moving) in (0, len(k))
        or (scheme.follows_k and not np.diff(table.z)[np.diff(k > 0)].any())
    )
    if wind is not None and not (wind.uniform and (even or not wind.lateral_ratio)):
        return False
    if even:
        return scheme.exact_in_even_k and not scheme.uniforms
    if not isinstance(curve, Polynomial) or curve.curvature:
        return False
    met = [wall for wall, end in zip(problem.walls, (low, high), strict=True) if wall == end]
    return scheme.follows_k and all(curve(wall) == 0 for wall in met)
