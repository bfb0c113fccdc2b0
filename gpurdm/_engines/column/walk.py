"""The description of a whole run that the kernel and its NumPy reference both work from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurdm._backends.packing import enumeration
from gpurdm._errors import InputError
from gpurdm._execution.tally import Parts
from gpurdm._mixing.column import Column
from gpurdm._mixing.log_axis import LogAxis

from .case.problem import Material
from .variant import Variant

HEADER = "engines/column/params.h"
# The terms that are tallied at each stop. The enum's last member only counts them.
TERMS = tuple(name.lower() for name in vars(enumeration(HEADER, "Term")))[:-1]
PATH_TERMS = tuple(name.lower() for name in vars(enumeration(HEADER, "PathTerm")))[:-1]
DIGITS = 9  # the 32-bit digits that hold the first three powers of a position
LARGEST_QUANTUM = 2**30  # positions are tallied as whole numbers up to this
PROBABILITY_UNITS = 2**23  # in which the cohorts' probabilities are counted


@dataclass(frozen=True, eq=False)
class Sink:
    """The rate at which the floor takes particles that are under `depth`, by step length and
    height. The axis `heights` is of the height plus its own lowest point, so that it starts at the
    floor."""

    depth: float
    steps: LogAxis
    heights: LogAxis
    rates: np.ndarray  # (K's times, steps, heights)


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Boxes of z, birth, x and y that are each filled evenly with particles of one weight."""

    boxes: np.ndarray  # (cohorts, 4, 2): low and high
    units: np.ndarray  # the probability of each, out of PROBABILITY_UNITS
    log_weights: np.ndarray  # at most 0
    sources: np.ndarray  # the index of each one's source


@dataclass(frozen=True, eq=False)
class Walk:
    """A whole run, in float64 and with no trace of the user's files. Heights count from the floor,
    and x, y and the clock from the first source."""

    variant: Variant
    seed: int
    tables: list[list[Column]]  # by interval of K's times, and step class
    step_classes: LogAxis
    calm_layers: np.ndarray  # by class: their depth, and the means of 1 / u and 2 Ky / u in them
    ground_clearance: float
    material: Material
    outflow: bool  # whether what settles on to the floor stays there
    sink: Sink
    corrects_travel: bool  # for the particles that a step leaves in the sink; see steps.h
    wind: np.ndarray  # rows of (height, value): u, or 1 / u when marching in x
    drift: float  # a wind that is the same at every height; it is left out of the table
    lateral: tuple[float, float, float]  # constant Ky, Ky / K, Kx / Ky
    cohorts: Cohorts
    bands: int  # of weight; 0 if particles are only counted
    segments: np.ndarray
    youngest: float
    stagger: float
    moment_scales: np.ndarray  # (rows, 3, 2): the origin, and quanta per metre, of x, y and z
    edges: dict[str, np.ndarray]  # of those of x, y, z and ground_x that are binned
    sources: int  # that are tallied apart; 0 if none is
    path: tuple[int, int, int]  # the time bins, bands and batches of the tally along paths

    @property
    def column(self) -> Column:
        return self.tables[0][0]

    @cached_property
    def most_cells(self) -> int:
        return max(table.cell_count for row in self.tables for table in row)

    @property
    def width(self) -> int:
        """The words of a tally: a count, or a sum and a sum of squares for each band."""
        return max(2 * self.bands, 1)

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of the grid in the fluid."""
        return tuple(len(self.edges[axis]) - 1 for axis in "xyz" if axis in self.edges)

    @property
    def spreads(self) -> bool:
        """Whether horizontal diffusion decides which cell a particle is in."""
        return "y" in self.edges or ("x" in self.edges and self.lateral[2] > 0)

    @cached_property
    def parts(self) -> Parts:
        """The shapes of the tally's parts, which lie end to end in its words. The grids have a
        row for each output and source."""
        each = max(self.sources, 1)

        def grid(index: str, *axes: str) -> tuple[int, ...]:
            bins = (len(self.edges[axis]) - 1 for axis in axes if axis in self.edges)
            return (int(self.segments[index].max()) + 1) * each, *bins, self.width

        rows, (time_bins, bands, batches) = len(self.moment_scales), self.path
        return Parts(
            terms=(rows, len(TERMS), self.width),
            moments=(rows, max(self.bands, 1), 3, DIGITS),
            histogram=grid("output", "x", "y", "z"),
            ground=grid("ground", "ground_x", "y"),
            source_terms=(rows * self.sources, len(TERMS), self.width),
            path=(time_bins, each, math.prod(self.cells) + len(PATH_TERMS), max(bands, 1), batches),
        )


def require_headway(stalled: np.ndarray) -> None:
    """Raise an InputError if any particle was counted as stalled."""
    if stalled.any():
        raise InputError(
            "particles stopped making headway, held where the wind or the step gamma T_L "
            "is 0. Raise domain.bottom, or use the scheme 'geodesic' with no dt."
        )
