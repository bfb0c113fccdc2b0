"""The rates at which mixing, settling and deposition carry material through interfaces."""

import numpy as np
from scipy.special import exprel

from .diffusivity import BoundaryLayer
from .grid import at_levels, at_time
from .mesh import Mesh


class VerticalExchange:
    """Gives Scharfetter and Gummel's fluxes, which are exact in a steady state where K is linear
    across each half of a cell."""

    def __init__(self, mesh: Mesh) -> None:
        grid, count = mesh.case.grid, len(mesh.levels)
        self.mesh = mesh
        self._levels = np.interp(np.arange(2 * count - 1) / 2, np.arange(count), mesh.levels)
        self._z = at_levels(grid.z, self._levels)
        self._density = np.diff(at_levels(grid.q[0], self._levels)) / np.diff(self._z[0])
        self._on_interfaces = _paired(self._density) / _paired(np.ones(2 * count - 2))
        self._tidal, self._k, self._rates = grid.tidal, np.zeros(0), ()

    def rates(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the downward flux for a unit of c above each interface, and the upward flux for
        a unit below it."""
        case = self.mesh.case
        z = at_time(self._z, case.grid.seconds, case.clock(time)) if self._tidal else self._z[0]
        k = case.diffusivity.at(case.grid, self._levels, z, case.clock(time)).clip(1e-12)
        if self._tidal or not np.array_equal(k, self._k):
            self._k, self._rates = k, self._from(z, k)
        return self._rates

    def _from(self, z: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mesh, case = self.mesh, self.mesh.case
        if isinstance(case.diffusivity, BoundaryLayer) and not mesh.smooth:
            k = 1.01 * k  # a table of this curve is good to about that
        logarithmic_mean = k[..., :-1] * exprel(np.diff(np.log(k)))
        resistance = _paired(np.diff(z) / (logarithmic_mean * self._density))
        density = self._on_interfaces
        # The adjoint rises, leaves through the top, and loses only the rest through the floor.
        settling, floor, top = case.material.settling, case.material.deposition, 0.0
        if case.backward:
            settling, floor, top = -settling, floor - settling, settling
        peclet = (settling * density * resistance).clip(-500, 500)
        up = 1 / (resistance * exprel(np.abs(peclet)))
        down, up = (up + np.maximum(sign * settling, 0) * density for sign in (1, -1))
        floor, top = floor * density[..., 0], top * density[..., -1]
        down[..., 0] *= floor / (floor + up[..., 0])
        up[..., -1] *= top / (top + down[..., -1])
        up[..., 0] = down[..., -1] = 0
        return tuple(mesh.spread(mesh.area * rate, mesh.smooth) for rate in (down, up))


def _paired(halves: np.ndarray) -> np.ndarray:
    """Adds the half cells on either side of each interface."""
    inner = halves[..., 1:-1:2] + halves[..., 2::2]
    return np.concatenate([halves[..., :1], inner, halves[..., -1:]], axis=-1)
