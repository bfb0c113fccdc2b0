"""Warns if the probes come to where the files, or the part of them that was read, are cut off."""

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._results.wording import percent

from ..case.problem import FlowProblem
from ..state import Row, integers

_NEAR = 2  # cells from a window's side


def boundary_warnings(problem: FlowProblem, state: np.ndarray, source: np.ndarray) -> list[str]:
    """Return the warnings for probes that have reached the last output, each from its `source`."""
    grid = problem.model.grid
    window = problem.model.options.window
    column = integers(state)[Row.COLUMN]

    def largest_fraction(marked: ArrayLike) -> float:
        """Return the largest fraction of any source's probes."""
        return float((np.bincount(source, marked) / np.bincount(source).clip(1)).max())

    warnings = []
    fills_column = np.array([each.span is None for each in problem.sources])[source]
    if (reached := largest_fraction(state[Row.AT_CUT] * ~fills_column)) > 4 * problem.tolerance:
        some = f"{percent(round(reached, 2) or reached)} of a source's material reaches"
        if grid.air:
            warnings.append(
                f"{some} the top of the files, where mixing reflects it and rising air takes it "
                "out. Keep more of the model's levels."
            )
        elif grid.cut is not None:
            warnings.append(
                f"{some} the files' last level, over deeper water. Mixing reflects it there, and "
                "what settles or sinks through has exited. Download deeper levels."
            )
        else:
            warnings.append(
                f"{some} the files' last level, which is taken to lie on the sea bed. If the "
                "download was cut off there, give flow.bathymetry the true depth or its variable; "
                "if the bed is there, set flow.bathymetry = false."
            )
    if window:
        (rows, width), (row, along) = grid.wet.shape, np.divmod(column, grid.wet.shape[1])
        distances = np.array([row, rows - 1 - row, along, width - 1 - along])
        if reached := largest_fraction((distances[list(window.cut_sides)] <= _NEAR).any(axis=0)):
            warnings.append(
                f"{percent(round(reached, 3) or reached)} of a source's material reaches the side "
                "of the part of the flow that was read, and exits there. Choose a wider part in "
                "flow.lon and flow.lat."
            )
    return warnings
