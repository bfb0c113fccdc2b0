"""Judges a run by its own numbers, and says which of them its steps have spoilt."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurdm._mixing.advice import too_long
from gpurdm._mixing.schemes import DEFAULT, SCHEMES
from gpurdm._results.scores import OF_SPREAD, OF_VALUE, Estimates

from ..case.problem import Problem
from ..plan.build import Plan
from ..plan.schedule import Steps
from ..results.estimates import BUDGET, is_moment
from .gaps import Gaps, against_grid, against_run
from .steps import MOST_RESTARTS, USUAL_PARTICLES, Trials, choose_steps, hopeless, is_exact

_DIVISION = 3.0  # of the steps, in the run that checks what a grid cannot
_CHEAP = 2**28  # particles x steps


@dataclass(frozen=True)
class Verdict:
    """`error` is the largest that was seen, in the units of `tolerance`."""

    error: float
    warning: str | None = None


def breaches(gaps: Gaps) -> Gaps:
    """Errors that are real, and larger than is promised."""
    allowed = np.maximum(gaps.allowed, gaps.stderr)
    return gaps.only(gaps.real & (gaps.gap - 1.5 * gaps.noise > allowed))


def finer_steps(trials: Trials, steps: Steps, found: Estimates) -> Steps | None:
    """If a run, which has more particles than any trial, shows that chosen steps are too long."""
    problem = trials.problem
    if steps.resolution is None or problem.scheme.eddy_step or trials.reference is None:
        return None
    gaps = against_grid(problem, found, trials.reference)
    outputs = gaps.output[gaps.real & (_excess(gaps) > 1)]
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
    gaps = None if trials.reference is None else against_grid(problem, found, trials.reference)
    seen = [] if gaps is None else [gaps]
    if plan and trials.needs_second_run(gaps):
        seen += _against_second_run(trials, plan.steps, found, particles)
    every = Gaps.joined([each.only(each.real) for each in seen]) if seen else None
    error = 0.0 if every is None else float(_excess(every).max(initial=0)) * problem.tolerance
    if reason := hopeless(problem):
        return Verdict(error, reason)
    spoilt = [each for each in map(breaches, seen) if len(each.gap)]
    return Verdict(error, complaint(problem, plan, Gaps.joined(spoilt)) if spoilt else None)


def _against_second_run(
    trials: Trials, steps: Steps, found: Estimates, particles: int
) -> list[Gaps]:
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
        gaps = against_run(problem, own, good.run(choose_steps(good)[0], size, 1001))
        return [replace(gaps, stderr=gaps.stderr / math.sqrt(share))]
    if not problem.scheme.eddy_step and particles <= 2 * USUAL_PARTICLES:
        return []  # the trials have covered it
    finer = replace(steps, division=_DIVISION)
    size = max(particles // 12, min(particles, trials.size(finer)))
    gaps = against_run(problem, found, trials.run(finer, size, 1000))
    gain = _DIVISION / (_DIVISION - 1)
    return [replace(gaps, gap=gaps.gap * gain, noise=gaps.noise * gain)]


def _excess(gaps: Gaps) -> np.ndarray:
    """Each error over the one allowed."""
    return gaps.gap / np.maximum(np.maximum(gaps.allowed, gaps.stderr), 1e-300)


def complaint(problem: Problem, plan: Plan | None, gaps: Gaps) -> str:
    scheme = problem.scheme
    errors, excess = _describe(problem, gaps), float(_excess(gaps).max())
    if plan and problem.dt is not None and not scheme.eddy_step:
        # Once they are well under the value, errors fall at least as the step, or its power 2/3.
        share = min(float((gaps.gap / np.maximum(gaps.scale, 1e-300)).max()), 0.75)
        fall = 0.5 * (1 - share) / min(excess, 1 / (OF_SPREAD * problem.tolerance))
        enough = float(plan.steps_taken[1].max()) * fall ** (1 if scheme.follows_k else 1.5)
        words = too_long(scheme, problem.dt, enough, problem.material.moves, errors)
        return f"{words} Or leave dt out."
    advice = "Try float64, wider cells, or a larger tolerance."
    if scheme.eddy_step:
        advice = f"Try a scheme_options.gamma under {scheme.gamma / max(excess, 2):.1g}."
    return (
        f"tolerance = {problem.tolerance:g} was not met: it allows "
        f"{100 * OF_VALUE * problem.tolerance:g}% of a value and "
        f"{100 * OF_SPREAD * problem.tolerance:g}% of a spread. {errors} {advice}"
    )


def _describe(problem: Problem, gaps: Gaps) -> str:
    """The worst error in each variable."""
    excess, parts = _excess(gaps), []
    for name in dict.fromkeys(gaps.variable[np.argsort(-excess, kind="stable")]):
        at = int(np.argmax(np.where(gaps.variable == name, excess, -1)))
        low, high = (float(ends[gaps.output[at]]) for ends in problem.output.stops)
        where = f"x = {(low + high) / 2:g} m" if problem.steady else f"t = {high:g} s"
        share = gaps.gap[at] / max(gaps.scale[at], 1e-300)
        size = f"about {100 * share:.2g}%" if share < 0.995 else "100% or more"
        label = f"{problem.output.budget}_{name}" if name in BUDGET else name
        label = "the plume's spread in y" if problem.steady and is_moment(name) else label
        parts.append(f"{label} by {size}{' of the spread' * (is_moment(name))} at {where}")
    return f"The steps misstate {'; '.join(parts)}."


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
