"""Judges a run by its own numbers, and says which of them its steps have spoilt."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurdm._accuracy import Errors, describe, extrapolate, not_met, sufficient_step
from gpurdm._mixing.advice import too_long
from gpurdm._mixing.schemes import DEFAULT, SCHEMES
from gpurdm._results.scores import OF_VALUE, Estimates

from ..case.problem import Problem
from ..plan.build import Plan
from ..plan.schedule import Steps
from ..results.estimates import BUDGET
from .comparison import against_grid, against_run
from .steps import MOST_RESTARTS, USUAL_PARTICLES, Trials, choose_steps, hopeless, is_exact

_DIVISION = 3.0  # of the steps, in the run that checks what a grid cannot
_CHEAP = 2**28  # particles x steps


@dataclass(frozen=True)
class Verdict:
    """`error` is the largest that was seen, in the units of `tolerance`."""

    error: float
    warning: str | None = None


def finer_steps(trials: Trials, steps: Steps, found: Estimates) -> Steps | None:
    """If a run, which has more particles than any trial, shows that chosen steps are too long."""
    problem = trials.problem
    if steps.resolution is None or problem.scheme.eddy_step or trials.reference is None:
        return None
    errors = against_grid(problem, found, trials.reference)
    outputs = errors.output[errors.significant & (errors.excess > 1)]
    if not len(outputs) or steps.restarts == MOST_RESTARTS:
        return None
    resolution = steps.resolution.copy()
    resolution[: outputs.max() + 1] *= _DIVISION
    finer = replace(steps, resolution=resolution, restarts=steps.restarts + 1)
    return finer if trials.can_afford(finer) else None


def judge(trials: Trials, plan: Plan | None, found: Estimates, particles: int) -> Verdict:
    """With no plan, the particles are all from a format 1 checkpoint, and none is run."""
    problem = trials.problem
    if is_exact(problem):
        return Verdict(0.0)
    errors = None if trials.reference is None else against_grid(problem, found, trials.reference)
    seen = [] if errors is None else [errors]
    if plan and trials.needs_second_run(errors):
        seen += _against_second_run(trials, plan.steps, found, particles)
    error = max((each.worst_excess for each in seen), default=0.0) * problem.tolerance
    if reason := hopeless(problem):
        return Verdict(error, reason)
    spoilt = [each for each in map(Errors.breaches, seen) if each]
    return Verdict(error, complaint(problem, plan, Errors.joined(spoilt)) if spoilt else None)


def _against_second_run(
    trials: Trials, steps: Steps, found: Estimates, particles: int
) -> list[Errors]:
    problem = trials.problem
    if not problem.scheme.has_memory and (steps.resolution is None or problem.scheme.eddy_step):
        # The case has set its own steps, so set it against ones that are chosen.
        good = trials.of(replace(problem, scheme=SCHEMES[DEFAULT], dt=None))
        size = (
            round(np.clip(4 * particles, 2**17, 2**20) * min(0.005 / problem.tolerance, 1) ** 2)
            + 2**13
        )
        if particles < size / 1.5 and trials.work(steps) * size < _CHEAP:
            own, share = trials.run(steps, size, 1000), particles / size
        else:
            own, share = found, 1.0
        errors = against_run(problem, own, good.run(choose_steps(good)[0], size, 1001))
        return [replace(errors, stderr=errors.stderr / math.sqrt(share))]
    if not problem.scheme.eddy_step and particles <= 2 * USUAL_PARTICLES:
        return []  # the trials have covered it
    finer = replace(steps, division=_DIVISION)
    size = max(particles // 12, min(particles, trials.size(finer)))
    errors = against_run(problem, found, trials.run(finer, size, 1000))
    return [extrapolate(errors, _DIVISION, "coarse", 1.0)]


def complaint(problem: Problem, plan: Plan | None, errors: Errors) -> str:
    """Return the warning for errors that breach the tolerance, with advice on what to change."""
    scheme, sizes = problem.scheme, _describe(problem, errors)
    if plan and problem.dt is not None and not scheme.eddy_step:
        # Once they are well under the value, errors fall at least as the step, or its power 2/3.
        order, longest = 1 if scheme.follows_k else 2 / 3, float(plan.steps_taken[1].max())
        enough = sufficient_step(errors, longest, problem.tolerance, order)
        words = too_long(scheme, problem.dt, enough, problem.material.moves, sizes)
        return f"{words} Or leave dt out."
    advice = "Try float64, wider cells, or a larger tolerance."
    if scheme.eddy_step:
        advice = (
            f"Try a scheme_options.gamma under {scheme.gamma / max(errors.excess.max(), 2):.1g}."
        )
    return f"{not_met(problem.tolerance)} {sizes} {advice}"


def _describe(problem: Problem, errors: Errors) -> str:
    """Return the sizes of the errors in words, under the names that the result gives them."""
    outputs = [
        f"x = {(low + high) / 2:g} m" if problem.steady else f"t = {high:g} s"
        for low, high in zip(*problem.output.stops, strict=True)
    ]
    labels = {name: f"{problem.output.budget}_{name}" for name in BUDGET}
    if problem.steady:
        labels |= dict.fromkeys(("y_mean", "y_std"), "the plume's spread in y")
    return describe(errors, outputs, labels)


def coarse_precision(problem: Problem, origin: np.ndarray) -> str | None:
    """Positions count from one origin, so far from it float32 may not resolve a cell."""
    for axis, edges in problem.output.binned.items() if problem.precision == "float32" else ():
        if problem.steady and axis != "y":
            continue
        start = origin["xyz".index(axis)]
        rounding = np.spacing(np.abs(edges - start).astype(np.float32))
        share = float((np.minimum(rounding[1:], rounding[:-1]) / np.diff(edges)).max())
        if share > OF_VALUE * problem.tolerance:
            return (
                f"float32 rounds {axis} by {100 * share:.2g}% of a cell of output.{axis}, which "
                'may misstate concentration by as much. Set precision = "float64".'
            )
    return None
