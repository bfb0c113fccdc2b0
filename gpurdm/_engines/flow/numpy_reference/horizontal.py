"""Horizontal mixing at a constant smooth level, as in kernels/engines/flow/horizontal.h."""

import numpy as np

from gpurdm._mixing.cutoff import mean_inverse

from ..layout import Layout
from .advection import Positions
from .numerics import at_time, exprel

_FACE, _LOW, _HIGH, _NOTHING = range(4)
_PER_WIDTH = "per_dx", "per_dy"


def displace(
    layout: Layout,
    tables: dict[str, np.ndarray],
    place: Positions,
    displacements: np.ndarray,
    threshold: np.ndarray,
    time_weight: np.ndarray,
) -> None:
    """Move particles by (2, particles) metres, along a and then along b. `place` changes."""
    for axis, metres in enumerate(displacements):
        who = np.flatnonzero(metres)
        while len(who):
            own = place[who]
            met, metres[who] = _slide(layout, tables, own, axis, metres[who], time_weight[who])
            top = layout.grid.layers - 1
            enters = ((met == _LOW) & (own.layer > 0)) | ((met == _HIGH) & (own.layer < top))
            own.layer += enters * np.where(met == _HIGH, 1, -1)
            own.at[2] = np.where((met == _LOW) | (met == _HIGH), (met == _LOW) == enters, own.at[2])

            forward, about = own.at[axis] > 0.5, tables["columns"]
            beyond = own.column + np.where(forward, 1, -1) * (1, layout.grid.row)[axis]
            here, there = about["widths"][own.column], about["widths"][beyond]
            scaled = threshold[who] * there[_PER_WIDTH[1 - axis]] / here[_PER_WIDTH[1 - axis]]
            if layout.z_levels:
                ours, theirs = about["stretch"]["thickness"][np.array([own.column, beyond])]
                scaled *= at_time(ours, time_weight[who]) / at_time(theirs, time_weight[who])
            crosses = (met == _FACE) & (scaled <= 1) & (own.layer >= there["lowest_open"])
            beyond += there["ghost_offset"].astype(np.int64)
            own.column = np.where(crosses, beyond, own.column)
            own.at[axis] = np.where(met == _FACE, forward != crosses, own.at[axis])
            place[who], threshold[who] = own, np.where(crosses, scaled, threshold[who])
            metres[who] *= np.where(enters | crosses, 1, -1)
            who = who[met != _NOTHING]


def _slide(
    layout: Layout,
    tables: dict[str, np.ndarray],
    place: Positions,
    axis: int,
    metres: np.ndarray,
    time_weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move within the cell. Return the side that each particle has met, and the metres left."""
    column, layer, at = place.column, place.layer, place.at
    scale = tables["columns"]["widths"][_PER_WIDTH[axis]][column].astype(float)
    low = np.zeros((2, len(metres)))
    high = np.ones((2, len(metres)))
    if not layout.z_levels:
        bottom, top = (
            at_time(tables["interfaces"]["q"][column, layer + n], time_weight) for n in (0, 1)
        )
        scale /= top - bottom
        steps = (1, layout.grid.row)[:: 1 - 2 * axis]
        for face in (0, 1):
            first, second = (
                tables["corners"][column + face * steps[0] + n * steps[1], layer] for n in (0, 1)
            )
            for name, level in (("low", low), ("high", high)):
                start, end = at_time(first[name], time_weight), at_time(second[name], time_weight)
                level[face] = start + (end - start) * at[1 - axis]
    sign, sides = np.sign(metres), high - low
    low_rise, high_rise = sign * (low[1] - low[0]), sign * (high[1] - high[0])
    thickness, gain = sides[0] + (sides[1] - sides[0]) * at[axis], high_rise - low_rise
    over_low, length = at[2] * thickness, np.abs(metres) * scale
    with np.errstate(divide="ignore", invalid="ignore"):
        to_low = np.where(low_rise > 0, over_low / low_rise, np.inf)
        to_high = np.where(high_rise < 0, (over_low - thickness) / high_rise, np.inf)
        whole = length * thickness * exprel(gain * length)
    distances = np.array([np.abs((metres > 0) - at[axis]), to_low, to_high, whole])
    distance = distances.min(axis=0)
    met = np.where(distance < distances[_NOTHING], distances.argmin(axis=0), _NOTHING)
    used = distance * mean_inverse(thickness, thickness + gain * distance)
    at[axis] = (at[axis] + sign * distance).clip(0, 1)
    at[2] = ((over_low - low_rise * distance) / (thickness + gain * distance)).clip(0, 1)
    return met, np.where(met == _NOTHING, 0, sign * np.maximum(length - used, 0) / scale)
