"""Measures how far the currents that particles meet depart from the file's own.

Probes are a few particles that integrate the squared speeds along their paths (probe.h).
"""

import numpy as np

from ..case.problem import FlowProblem
from ..ensemble import FIRST_PROBE, Ensemble
from ..plan.packing import FlowPlan
from ..plan.schedule import Schedule, Steps
from ..plan.segments import Segment
from ..run_state import Currents
from ..state import Fate, Row, fates, integers, release_numbers
from .boundaries import boundary_warnings
from .sloping_layers import leak_warning

_LARGE = 0.1  # of the current
_SLOWEST = 1e-4  # m/s: a smaller departure is none
_FEWEST_PROBES = 16  # with which one source is judged by itself
_PROBE_SEED = 0xB0A7


def make_probes(plan: FlowPlan, segments: list[Segment]) -> Ensemble:
    """Return a few particles from each source that sum up the currents on their way."""
    problem = plan.problem
    count = min(max(64 * len(problem.sources), 512), 8192)
    schedule = Schedule(problem, segments, Steps(8.0 if len(segments) < 8 else 4.0, fits_k=False))
    return Ensemble(plan, _PROBE_SEED, schedule).begin(FIRST_PROBE, count)


def judge_currents(problem: FlowProblem, state: np.ndarray) -> Currents:
    """Return the rms current and correction, and any warnings, from probes that have reached the
    last output."""
    release = release_numbers(state)
    birth = problem.releases.times[release, 0] + state[Row.BIRTH_TIME]
    age = np.maximum(problem.output.times[-1] - birth, 0)
    age = np.where(fates(state) == Fate.IN_FLUID, age, state[Row.AGE_OR_WEIGHT])
    source = problem.releases.source[release]
    sums = np.array([np.bincount(source, each) for each in (*state[Row.CURRENT : Row.AT_CUT], age)])
    names = [f" from {each.name!r}" * (len(problem.sources) > 1) for each in problem.sources]
    judged = np.flatnonzero(np.bincount(source) >= _FEWEST_PROBES)
    sums = np.column_stack([sums.sum(axis=1), sums[:, judged]])
    names = ["", *(names[n] for n in judged)]
    current, correction, blocked = np.sqrt(sums[:3] / np.maximum(sums[3], 1e-300))

    def worst(departure: np.ndarray) -> int | None:
        ratio = departure / np.maximum(current, _SLOWEST) * (departure > _SLOWEST)
        return int(ratio.argmax()) if ratio.max() > _LARGE else None

    warnings = []
    if (n := worst(correction)) is not None:
        warnings.append(
            "the flow's files do not conserve mass: balancing them changed the currents that "
            f"particles{names[n]} meet by {correction[n]:.2g} m/s, against {current[n]:.2g} m/s "
            "in the files (rms). Output on the model's own grid, with all its levels, its surface "
            "and frequent records, would need less."
        )
    if (n := worst(blocked / 2)) is not None:
        warnings.append(
            f"steps in the bed block the fixed levels that particles{names[n]} follow, which slows "
            f"them by {blocked[n]:.2g} m/s, against {current[n]:.2g} m/s in the files (rms). "
            "Output on layers that follow the bed, such as ROMS's own, has no such steps."
        )
    if leak := leak_warning(problem, integers(state)[Row.COLUMN], float(current[0])):
        warnings.append(leak)
    warnings += boundary_warnings(problem, state, source)
    return Currents(float(current[0]), float(correction[0]), warnings)
