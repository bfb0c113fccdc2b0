"""Widens the error bars of cells that hold only light particles.

A weak source's particles are light. A cell of them that a strong source's tail also reaches will
usually hold none of the heavy ones, and its own scatter then says nothing of what is missing.
"""

from dataclasses import replace

import numpy as np

from gpurdm._results.scores import Estimates, Field

from ..results.estimates import BY_SOURCE, MAPS
from .reference import Reference

_LIGHT = 1 / 4  # of the heavy particles' weight
_FEW, _SPARSE = 30, 200  # particles


def has_light_cells(found: Estimates) -> bool:
    """Return whether any cell holds only particles that are much lighter than the heaviest."""
    return any(_weights(field)[1].any() for field in _maps(found).values())


def _maps(found: Estimates) -> Estimates:
    """Return the maps that a result shows. Those of separate sources have a row for each output and
    source."""
    each = {name + BY_SOURCE for name in MAPS} & found.keys()
    if each:
        return {name: found[name].reshaped(-1, axes=2) for name in each}
    return {name: found[name] for name in MAPS if name in found}


def with_rare_particles(found: Estimates, reference: Reference | None) -> Estimates:
    """Return the estimates, with variances that allow for the heavy particles that a cell of light
    ones may have missed."""
    widened = dict(found)
    for name, field in _maps(found).items():
        weight, light = _weights(field)
        weight = np.where(light, weight, field.particle_weight * (field.value > 0))
        unseen = _from_neighbours(field, weight)
        solved = reference.fields.get(name) if reference else None
        if reference and solved and solved.value.ndim == field.value.ndim:
            # The reference tells how much is missing; up to a few heavy particles, that is chance.
            rows, seen = reference.outputs, field[reference.outputs]
            missing = solved.value - np.sqrt(solved.variance) - seen.value
            most = 25 * seen.particle_weight * solved.particle_weight
            by_chance = np.where(
                (missing > 3 * np.sqrt(seen.variance)) & (missing < most), missing, 0
            )
            unseen[rows] = np.where(np.isfinite(missing), by_chance, unseen[rows])
        variance = np.maximum(field.variance, (light * unseen) ** 2)
        widened[name] = replace(found[name], variance=variance.reshape(found[name].value.shape))
    return widened


def _weights(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the typical weight of the particles in each cell, and a mask of the cells where they
    are light."""
    value = field.value
    weight = np.divide(field.variance, value, np.zeros(value.shape), where=value > 0)
    # A cell with much of the mass has less variance than its weights imply.
    large = value > 0.3 * value.sum(tuple(range(1, value.ndim)), keepdims=True)
    large &= value > _SPARSE * field.particle_weight
    return weight, (value > 0) & (weight < _LIGHT * field.particle_weight) & ~large


def _from_neighbours(field: Field, weight: np.ndarray) -> np.ndarray:
    """Return the amount that each cell may have missed: one heavy particle if it is nearly empty,
    or what the tail of each heavier cloud may hold beyond its last particle."""
    unseen = np.where(field.value < _FEW * weight, field.particle_weight, 0)
    for output in range(len(weight) if weight.ndim > 1 else 0):
        weights, errors = weight[output], unseen[output]
        heaviest, sparse = weights.max(), field.value[output] < _SPARSE * weights
        while (heavy := weights > heaviest * _LIGHT).any() and (weights[~heavy] > 0).any():
            lighter = (weights > 0) & ~heavy
            if sparse[heavy].any():  # else the cloud ends short of a cell's edge
                np.maximum(errors, heaviest * _tail(heavy), out=errors, where=lighter)
            heaviest = weights[lighter].max() / 4
    return unseen


def _tail(cloud: np.ndarray) -> np.ndarray:
    """Return the particles to expect in each cell, up to 1, if a Gaussian cloud's last ones lie at
    about 4.2 standard deviations. The output grid may cut the cloud, so its radius is taken as 0.7
    of its extent."""
    from scipy.ndimage import distance_transform_edt

    radii = [max(0.7 * (np.ptp(cells) + 1), 4) for cells in np.nonzero(cloud)]
    beyond = distance_transform_edt(~cloud, sampling=1 / np.array(radii))
    return np.minimum(3 * np.exp(-9 * beyond * (2 + beyond)), 1)
