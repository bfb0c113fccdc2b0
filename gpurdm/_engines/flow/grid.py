"""The cells of a flow: columns of layers, within a halo of cells that holds no particles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

LOW = np.s_[..., :-1], np.s_[..., :-1, :]  # the cell before each face, by its axis
HIGH = np.s_[..., 1:], np.s_[..., 1:, :]
# The most cells that halving may make. Each takes about 110 bytes while a record is balanced.
_MOST_WITH_LAYERS_HALVED, _MOST_WITH_CELLS_HALVED = 2**23, 2**25


@dataclass(frozen=True, eq=False)
class Grid:
    """The part of a model's grid that stays the same in time. Maps are (row, column), with the
    halo."""

    lon: np.ndarray
    lat: np.ndarray
    dx: np.ndarray  # the widths along a row and along a column
    dy: np.ndarray
    wet: np.ndarray
    first: np.ndarray  # the lowest layer that holds fluid
    in_file: np.ndarray  # each layer's number in the file
    padded: bool = False  # whether the halo was added round the file's own cells
    air: bool = False
    stepped: bool = False  # a face is as high as the thinner side, and not as their mean
    levels: np.ndarray | None = None  # the heights of an A grid's points, which are at its centres
    open_top: bool = False
    periodic: bool = False  # the first and last column stand for those at the other end
    cut: np.ndarray | None = None  # the columns whose water goes on under the file's last level
    maybe_cut: np.ndarray | None = None  # those that may, and are taken to end on a bed

    @property
    def layers(self) -> int:
        return len(self.in_file)

    @cached_property
    def inside(self) -> np.ndarray:
        """The wet columns within the halo, which are those that can hold particles."""
        return np.pad(self.wet[1:-1, 1:-1], 1)

    @cached_property
    def balanced(self) -> np.ndarray:
        """The columns whose inflow through their sides must equal their gain."""
        return self.inside if self.cut is None else self.inside & ~self.cut

    @cached_property
    def area(self) -> np.ndarray:
        return np.where(self.inside, self.dx * self.dy, 0)


def interfaces(levels: np.ndarray) -> np.ndarray:
    """Return the edges of the layers round an A grid's rising levels, up to the surface."""
    lowest = 1.5 * levels[0] - 0.5 * levels[1]
    return np.concatenate([[lowest], (levels[1:] + levels[:-1]) / 2, [0]])


def spread_evenly(first: int, last: int, most: int) -> np.ndarray:
    """Return up to `most` distinct indices, spread evenly from `first` to `last`."""
    return np.unique(np.linspace(first, last, most).round().astype(int))


def halving(grid: Grid) -> tuple[bool, bool]:
    """Return whether the cells are halved sideways, and whether the layers are. Only an A grid is
    halved, and only as far as memory allows; tables/lattice.py gives the reason."""
    if grid.levels is None:
        return False, False
    cells = grid.wet.size * grid.layers
    return 4 * cells <= _MOST_WITH_CELLS_HALVED, 8 * cells <= _MOST_WITH_LAYERS_HALVED
