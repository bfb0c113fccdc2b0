"""Checks the step's error in a run's own numbers, and words the warning if it is too large."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpurdm._accuracy import Convergence, Errors, describe, extrapolate, not_met
from gpurdm._accuracy.levels import USUAL_PARTICLES
from gpurdm._driver.simulation import Verdict
from gpurdm._mixing.advice import too_long
from gpurdm._mixing.schemes import DEFAULT, SCHEMES
from gpurdm._results.scores import OF_SPREAD, OF_VALUE, Estimates

from ..case.problem import ColumnProblem
from ..plan.build import ColumnPlan
from ..plan.schedule import Steps
from ..results.estimates import BUDGET, BY_SOURCE, MAPS
from .comparison import against_run, against_solution
from .steps import Trials, choose_steps, is_exact, why_no_step_works

_SHORTENING = 3.0  # of the steps, for a restart or for a second run that checks the first
_SEARCH_FACTOR = 4.0  # from one run to the next, of those that look for a dt that would do
_MARGIN = 0.7  # on what is allowed, for the dt that a warning names
_CHEAP = 2**28  # particles x steps


@dataclass(frozen=True)
class _Check:
    """A run's errors by one comparison, and the function that compares another run in the same
    way."""

    errors: Errors
    against: Callable[[Estimates], Errors] | None


def finer_steps(trials: Trials, steps: Steps, found: Estimates) -> Steps | None:
    """Return shorter steps to start again with, if a run shows that its chosen steps are too long.

    A run has more particles than any trial, so it can show smaller errors. The steps shorten up to
    the last output that is in breach. The result is None if no output is, or if shorter steps would
    cost too much.
    """
    problem = trials.problem
    if steps.refinement is None or problem.scheme.eddy_step or trials.reference is None:
        return None
    errors = against_solution(problem, found, trials.reference)
    outputs = errors.output[errors.significant & (errors.excess > 1)]
    if not len(outputs):
        return None
    refinement = steps.refinement.copy()
    refinement[: outputs.max() + 1] *= _SHORTENING
    finer = replace(steps, refinement=refinement)
    return finer if trials.budget_used(finer) <= 1 else None


def judge(trials: Trials, plan: ColumnPlan | None, found: Estimates, particles: int) -> Verdict:
    """Return the largest error that a run shows, and a warning if that breaches the tolerance.

    With no plan, the particles are all from a format 1 checkpoint, and none is run.
    """
    problem = trials.problem
    if is_exact(problem):
        return Verdict(0.0)
    checks: list[_Check] = []
    if (reference := trials.reference) is not None:
        # A run that began in format 1 lacks some variables.
        fields = {name: field for name, field in reference.fields.items() if name in found}
        against = partial(against_solution, problem, reference=replace(reference, fields=fields))
        checks.append(_Check(against(found), against))
    if plan and trials.needs_second_run(checks[0].errors if checks else None):
        checks += _against_second_run(trials, plan.steps, found, particles)
    error = max((check.errors.worst_excess for check in checks), default=0.0) * problem.tolerance
    if reason := why_no_step_works(problem):
        return Verdict(error, reason)
    breaches = Errors.joined([check.errors.breaches() for check in checks])
    if not breaches:
        return Verdict(error)
    given = problem.dt is not None and not problem.scheme.eddy_step
    enough = _sufficient_dt(trials, plan, checks) if plan and given else None
    return Verdict(error, tolerance_warning(problem, enough, breaches))


def _against_second_run(
    trials: Trials, steps: Steps, found: Estimates, particles: int
) -> list[_Check]:
    """Check what the reference solution cannot against a more accurate run, unless the trials have
    done so."""
    problem = trials.problem
    if not problem.scheme.has_memory and (steps.refinement is None or problem.scheme.eddy_step):
        # The case has set its own steps, so set it against ones that are chosen.
        good = trials.of(replace(problem, scheme=SCHEMES[DEFAULT], dt=None))
        scale = min(0.005 / problem.tolerance, 1) ** 2
        size = round(np.clip(4 * particles, 2**17, 2**20) * scale) + 2**13
        # A small run would hide its error in noise, so a larger one at its steps stands in for it.
        if particles < size / 1.5 and trials.work(steps) * size < _CHEAP:
            own, fraction = trials.run(steps, size, 1000), particles / size
        else:
            own, fraction = found, 1.0
        better = good.run(choose_steps(good)[0], size, 1001)
        against = partial(against_run, problem, other={name: better[name] for name in own})
        errors = against(own)
        return [_Check(replace(errors, stderr=errors.stderr / math.sqrt(fraction)), against)]
    if not problem.scheme.eddy_step and particles <= 2 * USUAL_PARTICLES:
        return []  # the trials have covered it
    finer = replace(steps, substeps=_SHORTENING)
    size = max(particles // 12, min(particles, trials.particles(finer)))
    differences = against_run(problem, found, trials.run(finer, size, 1000))
    return [_Check(extrapolate(differences, _SHORTENING, "coarse"), None)]


def _sufficient_dt(trials: Trials, plan: ColumnPlan, checks: list[_Check]) -> float:
    """Return a dt that would mend the breaches. Small runs at shorter steps measure how fast
    they fall, for as long as such runs are cheap."""
    problem, dt = trials.problem, float(plan.steps_taken[1].max())
    breached = np.concatenate([check.errors.breached for check in checks])
    errors = Errors.joined([check.errors for check in checks]).only(breached)
    # Where next to nothing is allowed, it is enough that the error fall as far as a spread's must.
    floor = OF_SPREAD * problem.tolerance * errors.size
    allowed = _MARGIN * np.maximum(np.maximum(errors.allowed, errors.stderr), floor)
    convergence, level = Convergence(), 1.0
    convergence.update(errors, allowed, level)
    measures = [check.against for check in checks if check.against]
    while len(measures) == len(checks) and convergence.needed.max() > _SEARCH_FACTOR * level:
        level *= _SEARCH_FACTOR
        size = min(int(_CHEAP / (level * trials.work(plan.steps))), 2**18)
        if size < 2**14:
            break
        shorter = trials.of(replace(problem, dt=dt / level))
        trial = shorter.run(plan.steps, size, 1002 + round(level))
        errors = Errors.joined([against(trial) for against in measures])
        convergence.update(errors.only(breached), allowed, level)
    return dt / max(float(convergence.needed.max()), 2)


def tolerance_warning(problem: ColumnProblem, enough: float | None, errors: Errors) -> str:
    """Return the warning for errors that breach the tolerance. If the case's own dt is to blame,
    `enough` is one that would do."""
    sizes = _describe(problem, errors)
    if enough is not None and problem.dt is not None:
        words = too_long(problem.scheme, problem.dt, enough, problem.material.moves, sizes)
        return f"{words} Or leave dt out."
    advice = "Try float64, wider cells, or a larger tolerance."
    if problem.scheme.eddy_step:
        gamma = problem.scheme.gamma / max(errors.excess.max(), 2)
        advice = f"Try a scheme_options.gamma under {gamma:.1g}."
    return f"{not_met(problem.tolerance)} {sizes} {advice}"


def _describe(problem: ColumnProblem, errors: Errors) -> str:
    """Return the sizes of the errors in words, under the names that the result gives them."""
    outputs = [
        f"x = {(low + high) / 2:g} m" if problem.steady else f"t = {high:g} s"
        for low, high in zip(*problem.output.stops, strict=True)
    ]
    labels = {name: f"{problem.output.budget}_{name}" for name in BUDGET}
    labels |= {name + BY_SOURCE: f"one source's {name}" for name in MAPS}
    if problem.steady:
        labels |= dict.fromkeys(("y_mean", "y_std"), "the plume's spread in y")
    return describe(errors, outputs, labels)


def coarse_precision(problem: ColumnProblem, origin: np.ndarray) -> str | None:
    """Return a warning if float32 cannot resolve the output's cells, and otherwise None. Positions
    count from one origin, so their rounding grows with the distance from it."""
    for axis, edges in problem.output.binned.items() if problem.precision == "float32" else ():
        if problem.steady and axis != "y":
            continue
        start = origin["xyz".index(axis)]
        rounding = np.spacing(np.abs(edges - start).astype(np.float32))
        fraction = float((np.minimum(rounding[1:], rounding[:-1]) / np.diff(edges)).max())
        if fraction > OF_VALUE * problem.tolerance:
            return (
                f"float32 rounds {axis} by {100 * fraction:.2g}% of a cell of output.{axis}, which "
                'may misstate concentration by as much. Set precision = "float64".'
            )
    return None
