"""Warns where layers that follow a sloping bed cannot hold a sharp, level change in K.

Each cell's layers are flat, so a particle's depth jumps where it crosses a face. Material that
keeps its true level therefore meets the mean of K over the height of that jump, and leaks through a
thin pycnocline. The source's own column is solved with that mean and without it.
"""

import numpy as np

from gpurdm._accuracy import against_reference
from gpurdm._accuracy.report import sizes_in_words
from gpurdm._profiles.curve import Table
from gpurdm._results.scores import Field

from ..case.problem import FlowProblem
from .source_column import LABELS, SourceColumn, source_columns

_MOST_COLUMNS, _PARTS = 64, 8  # that are looked at, and into which each of K's cells is cut
_ROUGHNESS = 2.0  # the factor by which the estimate may be too large


def leak_warning(problem: FlowProblem, visited: np.ndarray, current: float) -> str | None:
    """Return a warning if the leak breaks the tolerance. `visited` are columns that particles have
    reached, and `current` is the rms speed that they met."""
    grid = problem.model.grid
    if grid.air or grid.stepped:
        return None
    visited = np.sort(visited)[:: -(-len(visited) // _MOST_COLUMNS)]
    width = float(np.sqrt(grid.area.ravel()[visited].mean()))
    crossings = current / width + 2 * problem.horizontal / width**2  # in a second
    if crossings * (problem.output.times[-1] - problem.releases.times.min()) < 0.5:
        return None
    for column in source_columns(problem):
        nodes = np.arange(len(column.table.z))
        z = np.interp(np.arange(_PARTS * nodes[-1] + 1) / _PARTS, nodes, column.table.z)
        jumps = _jumps(problem, np.append(visited, column.column), column.time, z)
        blurred = _blurred(column.table, z, jumps, crossings)
        if jumps.any() and (words := _effect(column, blurred)):
            at = np.argmax(blurred(z) / np.maximum(column.table(z), 1e-12))
            return (
                f"the layers slope too steeply for the sharp changes in K near {column.name!r}: "
                f"at a depth of {-z[at]:.3g} m they step by {jumps[at]:.2g} m between cells, so "
                f"material leaks through the weak K there. A rough estimate is that this changes "
                f"{words}. No dt can mend it, but a finer grid or level layers would."
            )
    return None


def _jumps(problem: FlowProblem, columns: np.ndarray, time: float, z: np.ndarray) -> np.ndarray:
    """Return the jump at some depths, at the steepest face of each column, in a mean that favours
    the largest. It counts as far as K is more alike across that face at one depth than in one
    layer."""
    grid, number = problem.model.grid, problem.interval_of(time)
    interval, row = problem.interval(number), grid.wet.shape[1]
    given = problem.model.profiles(interval.records, interval.profiles, 0)[0]
    around = columns[:, None] + np.array([0, -1, 1, -row, row])
    around = np.where(grid.inside.ravel()[around], around, columns[:, None])
    levels = problem.columns_at(time, around.ravel()).z.reshape(*around.shape, -1)
    powers, in_layer, explained = np.zeros(len(z)), 1e-30, 0.0
    for own, others, heights in zip(columns, around, levels, strict=True):
        steepest = int(np.abs(heights[:, 0] - heights[0, 0]).argmax())
        other, within = others[steepest], z[z >= heights[0, 0]]
        moved = np.interp(within, heights[0], heights[steepest])
        ours, along, level = (
            np.log(np.maximum(np.interp(at, *np.array(given.of_columns([n]))[..., 0]), 1e-12))
            for n, at in ((own, within), (other, moved), (other, within))
        )
        powers[len(z) - len(within) :] += (moved - within) ** 6
        in_layer += ((along - ours) ** 2).sum()
        explained += np.maximum((along - ours) ** 2 - (level - ours) ** 2, 0).sum()
    return (powers / len(columns)) ** (1 / 6) * explained / in_layer


def _blurred(table: Table, z: np.ndarray, jumps: np.ndarray, crossings: float) -> Table:
    """Return K averaged over each jump, but raised by no more than jumps at that rate can mix."""
    fine = np.unique(np.concatenate([z, z - jumps / 2, z + jumps / 2]).clip(z[0], z[-1]).round(6))
    jumps = np.minimum(np.interp(fine, z, jumps), 2 * np.minimum(fine - z[0], z[-1] - fine))
    offsets = (np.arange(16)[:, None] - 7.5) / 16
    k, mean = table(fine), table(fine + offsets * jumps).mean(axis=0)
    return Table(fine, np.maximum(k + np.minimum(mean - k, crossings * jumps**2 / 2), 0)[None])


def _effect(column: SourceColumn, blurred: Table) -> str | None:
    """Return the changes in words, if a run would show them and they break the tolerance."""
    problem, leaking = column.problem, column.solve(blurred)
    weight = np.full(1, 1 / min(problem.particles, 10**6))  # of a particle, for binomial noise
    found = {
        name: Field(each.value, np.abs(each.value * (1 - each.value)) * weight, weight)
        for name, each in leaking.items()
        if name in LABELS or (name == "concentration" and column.resolves_depth)
    }
    errors = against_reference(found, column.reference, problem.tolerance)
    if not len(breaches := errors.only(errors.times(1 / _ROUGHNESS).excess > 1).breaches()):
        return None
    return sizes_in_words(breaches, problem.output.labels(column.outputs), LABELS)
