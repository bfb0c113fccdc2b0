"""What a backend is asked to do, in float64 and with no trace of the user's files."""

import uuid
from dataclasses import dataclass, field

import numpy as np

from .._case.problem import Material
from .column import Column
from .variant import Variant

CENSUS = ("released", "remaining", "deposited", "decayed", "stalled")
LIMBS = 6
ROW_WORDS = len(CENSUS) + 3 * LIMBS
LARGEST_QUANTUM = 2**30
CHARGE_LEVELS = 32


@dataclass(frozen=True, eq=False)
class Advance:
    variant: Variant
    seed: int
    column: Column
    dt: float
    first_step: int
    steps: int


@dataclass(frozen=True, eq=False)
class Walk:
    """A whole run. Heights count from the floor, and x, y and the clock from the first source."""

    variant: Variant
    seed: int
    column: Column
    ground_clearance: float
    material: Material
    outflow: bool  # whether what settles on to the floor stays there
    wind: np.ndarray  # rows of (height, value): u, or 1 / u when marching in x
    lateral: tuple[float, float, float]  # constant Ky, Ky / K, Kx / Ky
    shares: np.ndarray  # of the particles, before each source
    sources: np.ndarray  # (sources, 4, 2): the start and the span of z, birth, x and y
    legs: np.ndarray
    charges: np.ndarray  # (sinks, 2, CHARGE_LEVELS)
    moment_scales: np.ndarray  # (outputs, 3, 2): the origin, and quanta per metre, of x, y and z
    edges: dict[str, np.ndarray]  # of those of x, y, z and ground_x that are binned
    grounds: int  # how many times the deposit is tallied
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _shape(self, rows: int, *axes: str) -> tuple[int, ...]:
        return (rows, *(len(self.edges[axis]) - 1 for axis in axes if axis in self.edges))

    @property
    def outputs(self) -> int:
        return len(self.moment_scales)

    @property
    def histogram_shape(self) -> tuple[int, ...]:
        return self._shape(self.outputs, "x", "y", "z")

    @property
    def ground_shape(self) -> tuple[int, ...]:
        return self._shape(self.grounds, "ground_x", "y")

    @property
    def offsets(self) -> tuple[int, int, int]:
        """Where the histogram and the deposit start among the tallies, and where they end."""
        histogram = self.outputs * ROW_WORDS
        ground = histogram + int(np.prod(self.histogram_shape))
        return histogram, ground, ground + int(np.prod(self.ground_shape))
