"""The cells on which a flow's fluxes are balanced: the model's own, or those of an A grid halved.

An A grid gives its currents at the cells' centres, and they bend there. With each cell halved on
every axis the centres become corners, and the currents within a cell follow the file's own.
"""

from dataclasses import replace

import numpy as np

from gpurdm._backends.packing import pack_structs

from ..grid import halving, interfaces
from ..layout import CLOSED, TABLE_HEADER
from ..models.base import Model


class Lattice:
    """The lattice of a model, whose cells and halo `grid` describes."""

    def __init__(self, model: Model) -> None:
        self.model, grid = model, model.grid
        self.halves_cells, self.halves_layers = halving(grid)
        sideways, upright = 1 + self.halves_cells, 1 + self.halves_layers
        self.grid = replace(
            grid,
            lon=self.spread(grid.lon),
            lat=self.spread(grid.lat),
            wet=self.spread(grid.wet),
            dx=self.spread(grid.dx) / sideways,
            dy=self.spread(grid.dy) / sideways,
            first=self.spread(grid.first) * upright,
            cut=None if grid.cut is None else self.spread(grid.cut),
            maybe_cut=None,
            in_file=np.repeat(grid.in_file, upright),
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return each model column's value in each of the lattice's columns within it."""
        if not self.halves_cells:
            return values
        return values.repeat(2, axis=-1).repeat(2, axis=-2)[..., 1:-1, 1:-1]

    def dry(self, record: int) -> np.ndarray | None:
        """Return the columns that have fallen dry, if any can."""
        dry = self.model.columns(record).dry
        return None if dry is None else self.spread(dry)

    def centred_currents(self, record: int) -> list[np.ndarray]:
        """Return an A grid's two velocities at the model's own points, with CLOSED on land."""
        model, grid = self.model, self.model.grid
        wet = np.arange(grid.layers)[:, None, None] >= grid.first
        found = []
        for axis, velocity in enumerate(model.currents(record)):
            velocity = stilled(velocity, model.columns(record).dry)
            model.require_speed(record, axis, velocity, wet & grid.inside)
            found.append(np.where(wet & ~np.isnan(velocity), velocity, CLOSED))
        return found

    def layer_table(self) -> np.ndarray:
        """Return the LayerVec of each layer of an A grid's lattice, which interpolates from the
        levels to the layer's middle."""
        grid, parts = self.model.grid, 1 + self.halves_layers
        levels = grid.levels
        assert levels is not None
        edges = interfaces(levels)
        own = np.arange(grid.layers).repeat(parts)
        middles = np.interp((np.arange(len(own)) + 0.5) / parts, np.arange(len(edges)), edges)
        other = (own + np.sign(middles - levels[own]).astype(int)).clip(0, grid.layers - 1)
        spacing = levels[other] - levels[own]
        weight = np.divide(middles - levels[own], spacing, np.zeros(len(own)), where=spacing != 0)
        return pack_structs(TABLE_HEADER, "LayerVec", own=own, other=other, weight=weight)


def stilled(velocity: np.ndarray, dry: np.ndarray | None) -> np.ndarray:
    """Return velocities with 0 for those that are missing where the water has fallen dry."""
    return velocity if dry is None else np.where(dry & np.isnan(velocity), np.float32(0), velocity)
