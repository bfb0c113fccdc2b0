"""Chooses the steps of a run, or checks those that the user chose."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _limits
from .._case.physics import unseen_jumps
from .._case.problem import Problem
from .._errors import InputError, warn
from .._execution.pools import Pool
from .._profiles.curve import Polynomial
from .._profiles.walls import NEVER
from .._schemes import Scheme
from .pilot import Pilot

_FINEST_RESOLUTION = 2**16
_REASONS = {
    "geodesic": "it keeps a mixed tracer mixed, but a cloud's spread errs where K bends within a step",
    "other": "it takes K as a straight line over each step, so particles gather where K is small",
    "material": "settling and deposition are exact only in the limit of short steps",
}


@dataclass(frozen=True)
class Steps:
    """`resolution` is None when the case's dt sets the steps; `error` is None if not measured."""

    resolution: float | None
    error: float | None


def fewest_steps(problem: Problem) -> float:
    """The resolution that the pilot cannot vouch for, since it looks at z alone and at the bulk."""
    scale = math.sqrt(0.005 / problem.tolerance)
    if problem.scheme.eddy_step:
        return math.ceil(50 * scale)
    wind = problem.wind
    if wind is not None and not (wind.uniform and wind.lateral_ratio == 0):
        return math.ceil(24 * scale)
    # Where material lands, and whether it decays first, is resolved only to a step.
    landing_matters = wind is not None or problem.material.decay_rate > 0
    return math.ceil(16 * scale) if problem.material.deposition and landing_matters else 1


def decide_steps(problem: Problem, pool: Pool) -> Steps:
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
        return (
            Steps(fewest_steps(problem), 0.0) if exact else _choose(problem, Pilot(problem, pool))
        )
    if hopeless:
        warn(hopeless)
        return Steps(None, None)
    error = 0.0 if exact else _check(problem, pool)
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


def _pilot_size(tolerance: float) -> int:
    """Enough that noise reads as under half the tolerance."""
    return max(round(2**18 * (0.005 / tolerance) ** 2), 2**14)


def _choose(problem: Problem, pilot: Pilot) -> Steps:
    """Lengthens the pilot only while the step still looks good, so that bad ones cost little."""
    # Taking the noise out of each bin also takes out up to a fifth of a small error.
    allowed = 0.8 * problem.tolerance + pilot.reference_error
    full, resolution = _pilot_size(problem.tolerance), fewest_steps(problem)
    while True:
        pilot.start(resolution)
        for particles in (full // 32, full // 6, full):
            error = pilot.error(particles)
            if error > allowed + 1.5 * (pilot.noise(particles) - pilot.noise(full)):
                break
        if error <= allowed:
            break
        if resolution >= _FINEST_RESOLUTION:
            warn(
                f"tolerance = {problem.tolerance:g} was not met: with {resolution:,.0f} steps to an "
                f"output the error is still about {error:.2g}. Give a shorter dt to go further."
            )
            return Steps(resolution, error)
        # No scheme here beats second order, so this cannot overshoot by much.
        growth = np.clip(math.sqrt(error / allowed), 1.6, 4)
        resolution = min(math.ceil(resolution * growth), _FINEST_RESOLUTION)
    if pilot.reference_error > 2 * problem.tolerance:
        warn(
            f"the automatic step could be checked only to about {allowed:.2g}, not to tolerance = "
            f"{problem.tolerance:g}: the cloud is too sharp for the finite-volume check. "
            "Compare with a run at a shorter dt."
        )
    return Steps(resolution, error)


def _check(problem: Problem, pool: Pool) -> float | None:
    """A pilot a sixteenth the size of the run, so it sees what the run itself would show."""
    assert problem.dt is not None
    particles = int(np.clip(problem.particles // 16, 4096, _pilot_size(problem.tolerance)))
    pilot = Pilot(problem, pool)
    pilot.start(None, problem.dt)
    error = pilot.error(particles)
    if error > max(problem.tolerance, 2.5 * pilot.noise(particles)) + pilot.reference_error:
        longest = min(problem.dt, math.inf if problem.steady else _longest_gap(problem))
        # The error falls at least as fast as sqrt(dt), once it is well under 1.
        enough = longest * (0.8 * problem.tolerance / error * (1 - min(error, 0.9))) ** 2
        warn(too_long(problem.scheme, problem.dt, enough, error, problem.material.moves))
    return error


def _longest_gap(problem: Problem) -> float:
    return float(np.diff(problem.output.stops[1], prepend=problem.sources.first).max())


def _check_shear(problem: Problem) -> None:
    wind, ages = problem.wind, problem.output.stops[1] - problem.sources.first
    if wind is None or wind.uniform or problem.steady or problem.dt is None:
        return
    enough = float(ages[ages > 0][0]) / fewest_steps(problem)
    if problem.dt > 2.5 * enough:
        warn(
            f"dt = {problem.dt:g} is too long for this wind: x is summed step by step, and a "
            f"particle crosses much of the shear within one. dt = {_rounded_down(enough):g} would do."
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
