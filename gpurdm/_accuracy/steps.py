"""Chooses the steps of a run, or checks those that the user chose."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _limits
from .._case.physics import unseen_jumps
from .._case.problem import Problem
from .._errors import InputError, warn
from .._execution.pools import Pool
from .._profiles.curve import Polynomial
from .._profiles.walls import NEVER, TYPICAL
from .._schemes import Scheme
from .pilot import Pilot

_FINEST_RESOLUTION = 2**17
_MANY_LEGS = 1000
_REASONS = {
    "geodesic": (
        "it keeps a mixed tracer mixed, but a cloud's spread errs where K bends within a step"
    ),
    "other": "it takes K as a straight line over each step, so particles gather where K is small",
    "material": "settling and deposition are exact only in the limit of short steps",
}


@dataclass(frozen=True)
class Steps:
    """`resolution` is, for each output, its age over the step on the way there; None when the
    case's dt sets the steps. `error` is None if it was not measured."""

    resolution: np.ndarray | None
    error: float | None


def fewest_steps(problem: Problem) -> np.ndarray:
    return np.full(len(problem.output.stops[1]), float(_least_resolution(problem)))


def _least_resolution(problem: Problem) -> int:
    """The resolution that the pilot cannot vouch for, since it looks at z alone and at the bulk."""
    scale = math.sqrt(0.005 / problem.tolerance)
    if problem.scheme.eddy_step:
        return math.ceil(50 * scale)
    wind = problem.wind
    if wind is not None and not (wind.uniform and wind.lateral_ratio == 0):
        return math.ceil(24 * scale * (3 if problem.steady and _lifts_off(problem) else 1))
    # Where material lands, and whether it decays first, is resolved only to a step.
    landing_matters = wind is not None or problem.material.decay_rate > 0
    return math.ceil(16 * scale) if problem.material.deposition and landing_matters else 1


def _lifts_off(problem: Problem) -> bool:
    """Where K grows faster than z, as in unstable air, the ground sees only a plume's thin tail."""
    age = max(float(problem.output.stops[1][-1]) - problem.sources.first, 0)
    floor, top = problem.walls[0], float(problem.reach(np.array([age]), TYPICAL)[1][0])
    k = problem.curve(floor + (top - floor) * np.geomspace(2**-10, 1, 11))
    return bool((k[1:] > 2.2 * k[:-1]).any())


def decide_steps(problem: Problem, pool: Pool, tick: Callable[[int], object]) -> Steps:
    age = float(problem.output.stops[1][-1]) - problem.sources.first
    if age <= 0 or problem.scheme.eddy_step:
        return Steps(fewest_steps(problem), None)
    low, high = (float(end[0]) for end in problem.reach(np.array([age]), NEVER))
    hopeless = (
        unseen_jumps(problem.scheme, problem.curve.between(low, high)) if high > low else None
    )
    exact = _is_exact(problem, low, high)
    if problem.dt is None:
        if hopeless:
            raise InputError(f"scheme: no dt can be chosen. {hopeless} To compare anyway, give dt.")
        return Steps(fewest_steps(problem), 0.0) if exact else _choose(problem, pool, tick)
    if hopeless:
        warn(hopeless)
        return Steps(None, None)
    error = 0.0 if exact else _check(problem, pool, tick)
    _check_shear(problem)
    return Steps(None, error)


def _is_exact(problem: Problem, low: float, high: float) -> bool:
    """Whether one step of any length has the right law in z."""
    curve, material = problem.curve, problem.material
    if not isinstance(curve, Polynomial) or curve.curvature or material.moves or problem.paced:
        return False
    if problem.steady and not (problem.wind and problem.wind.uniform):
        return False
    if curve.slope == 0:
        return (
            problem.scheme.name in ("geodesic", "gaussian", "milstein", "ermak-nasstrom")
            and not problem.scheme.uniforms
        )
    met = [wall for wall, end in zip(problem.walls, (low, high), strict=True) if wall == end]
    return problem.scheme.name == "geodesic" and all(curve(wall) == 0 for wall in met)


def _cuts(problem: Problem) -> np.ndarray:
    """Where legs end whatever the step: at each output, and at each time of K."""
    stops, times, first = problem.output.stops[1], problem.curve.times, problem.sources.first
    cuts = np.union1d(first, stops if times is None else np.append(stops, times))
    return cuts[(cuts >= first) & (cuts <= stops[-1])]


def _pilot_size(tolerance: float) -> int:
    """Enough that noise reads as about half the tolerance."""
    return max(round(2**18 * (0.005 / tolerance) ** 2), 2**14)


def _choose(problem: Problem, pool: Pool, tick: Callable[[int], object]) -> Steps:
    """Refines the way to each of the pilot's outputs in turn."""
    pilot = Pilot(problem, pool, problem.tolerance / 4, 25_600, tick)
    allowed = problem.tolerance + max(pilot.reference_error - problem.tolerance / 4, 0)
    ages, cuts = np.maximum(problem.output.stops[1] - problem.sources.first, 0), _cuts(problem)
    # Thousands of legs make any trial long, so it is smaller and takes in all outputs at once.
    full, crowded = _pilot_size(problem.tolerance), len(cuts) > _MANY_LEGS
    size = max(full * _MANY_LEGS // len(cuts), full // 8) if crowded else full
    allowed += pilot.noise(size) - pilot.noise(full)
    resolution, worst, settled = fewest_steps(problem), 0.0, 0
    for row, output in enumerate(pilot.outputs):
        # Up to this resolution, the cuts set the steps.
        gaps = np.diff(cuts[cuts <= problem.output.stops[1][output]])
        forced = math.floor(ages[output] / gaps.max())
        history: list[tuple[float, float]] = []
        while True:
            pilot.start(resolution, len(pilot.outputs) if crowded else row + 1)
            error, noise = _trial(pilot, row, allowed, size)
            count = max(resolution[output], forced)
            # An error that twenty times the steps have not moved is not the step's.
            stuck = any(
                20 * fewer < count and 0.9 * earlier < error - noise < 0.1
                for fewer, earlier in history
            )
            # A narrow pass may be the pilot's luck, so it takes a second one, a little finer.
            passed = error <= (
                allowed
                if history and history[-1][1] <= allowed
                else allowed - problem.tolerance / 4
            )
            history.append((count, error))
            if passed or stuck or count >= _FINEST_RESOLUTION:
                break
            # No scheme here beats second order, so this cannot overshoot by much.
            growth = 1.3 if error <= allowed else np.clip(math.sqrt(error / allowed), 1.5, 4)
            finer = math.ceil(count * growth)
            resolution[settled : output + 1] = min(finer, _FINEST_RESOLUTION)
            # The error may come from earlier legs, so none of them keeps a longer step.
            earlier = np.ceil(resolution[output] * ages[:settled] / ages[output])
            resolution[:settled] = np.maximum(resolution[:settled], earlier)
        worst, settled = max(worst, error), output + 1
    if worst > allowed:
        warn(
            f"tolerance = {problem.tolerance:g} was not met: with {resolution.max():,.0f} steps to "
            f"an output the error is still about {worst:.2g}. Try float64, or a shorter dt."
        )
    elif pilot.reference_error > problem.tolerance:
        warn(
            f"the automatic step could be checked only to about {allowed:.2g}, not to tolerance = "
            f"{problem.tolerance:g}: the cloud is too sharp for the finite-volume check. "
            "Compare with a run at a shorter dt."
        )
    return Steps(resolution, worst)


def _trial(pilot: Pilot, row: int, allowed: float, full: int) -> tuple[float, float]:
    """The error and its noise. More particles run only while the step still looks good."""
    for particles in (full // 32, full // 6, full):
        error = float(pilot.errors(particles)[row])
        if error > allowed + 1.5 * (pilot.noise(particles) - pilot.noise(full)):
            break
    return error, pilot.noise(particles)


def _check(problem: Problem, pool: Pool, tick: Callable[[int], object]) -> float:
    """A pilot of at most a sixteenth of a large run, so that the check costs little."""
    assert problem.dt is not None
    particles = int(np.clip(problem.particles // 16, 4096, _pilot_size(problem.tolerance) // 4))
    visible = max(problem.tolerance, 2.5 * Pilot.noise(particles))
    pilot = Pilot(problem, pool, visible / 4, 1600, tick)
    pilot.start(None, len(pilot.outputs))
    error = float(pilot.errors(particles).max())
    if error > visible + pilot.reference_error:
        longest = min(problem.dt, math.inf if problem.steady else _longest_gap(problem))
        # The error falls at least as fast as sqrt(dt), once it is well under 1.
        enough = longest * (problem.tolerance / error * (1 - min(error, 0.9))) ** 2
        warn(too_long(problem.scheme, problem.dt, enough, error, problem.material.moves))
    return max(error, pilot.noise(particles))


def _longest_gap(problem: Problem) -> float:
    return float(np.diff(problem.output.stops[1], prepend=problem.sources.first).max())


def _check_shear(problem: Problem) -> None:
    wind, ages = problem.wind, problem.output.stops[1] - problem.sources.first
    if wind is None or wind.uniform or problem.steady or problem.dt is None:
        return
    enough = float(ages[ages > 0][0]) / _least_resolution(problem)
    if problem.dt > 2.5 * enough:
        warn(
            f"dt = {problem.dt:g} is too long for this wind: x is summed step by step, and a "
            "particle crosses much of the shear within one. dt = "
            f"{_rounded_down(enough):g} would do."
        )


def too_long(
    scheme: Scheme, dt: float, enough: float, error: float | None, material: bool = False
) -> str:
    geodesic = scheme.name == "geodesic"
    reason = _REASONS["other" if not geodesic else "material" if material else "geodesic"]
    size = "" if error is None else f" About {error:.1%} of the mass is misplaced."
    other = "" if geodesic else ", as would the scheme 'geodesic' with far longer steps"
    enough = max(enough, dt / _limits.STEPS)
    return (
        f"dt = {dt:g} is too long for the scheme {scheme.name!r}: {reason}.{size} "
        f"dt = {_rounded_down(enough):g} would do{other}."
    )


def _rounded_down(value: float) -> float:
    unit = 10 ** math.floor(math.log10(value))
    return math.floor(value / unit) * unit
