"""The side faces of a lattice in one record, as kernels/engines/flow/table_params.h stacks them."""

from dataclasses import dataclass, field

import numpy as np

from gpurdm._arrays import Array
from gpurdm._errors import InputError

from ..grid import HIGH, LOW
from ..layout import CLOSED, SIZES, VELOCITIES, FacePlane, FaceSum
from ..models.base import Columns
from .lattice import Lattice, stilled
from .maps import lattice_entries, map_planes
from .passes import Passes

Pair = list[np.ndarray]  # on the faces along rows, and along columns


@dataclass(frozen=True, eq=False)
class Shore:
    """The faces between water and land on one side of the cells, and what the file has on them."""

    axis: int
    inward: int  # 1 if a positive velocity flows into the water, and else -1
    cells: tuple[np.ndarray, ...]  # the rows and columns of the water
    velocity: np.ndarray  # (layers, faces)
    size: np.ndarray

    @property
    def faces(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the cells whose low faces these are."""
        rows, columns = self.cells
        beyond = int(self.inward < 0)
        return rows + beyond * self.axis, columns + beyond * (1 - self.axis)

    @property
    def inflow(self) -> np.ndarray:
        """The flux into the water through each face, summed over the layers."""
        return self.inward * (self.velocity * self.size).sum(axis=0, dtype=float)


@dataclass(frozen=True, eq=False)
class Faces:
    """The side faces of every cell in one record. A flux is the velocity times the face's size,
    which is 0 where the face is closed."""

    stack: Array  # on the device, as (planes, slots, rows, columns), for each cell's low faces
    sizes: Pair  # these three are summed over the layers
    fluxes: Pair
    mass: np.ndarray
    shores: list[Shore]
    q: Array  # at the model's own interfaces, on the device, as (slots, columns)
    z: Array
    owned: list[Array]  # the arrays that may be used again once the record is done with
    rivers: dict[int, np.ndarray] = field(default_factory=dict)  # by shore, the faces that are open


class FaceReader:
    """Sends a record's raw fields to the device, and has the kernel make its faces there. It keeps
    the last two records."""

    def __init__(self, lattice: Lattice, passes: Passes) -> None:
        self.lattice, self._passes, spec = lattice, passes, passes.spec
        upload, grid = passes.backend.upload, lattice.grid
        self.has_density = bool(spec.air and spec.advected_settling)
        self.entries = upload(lattice_entries(lattice).astype(spec.precision))
        self.planes = passes.rows(map_planes(grid))
        if grid.levels is not None:
            self._layers = upload(lattice.layer_table().astype(spec.precision))
        # Each side's faces between water and land: the axis, the way in, and their indices.
        self._coasts = [
            (axis, inward, np.nonzero(grid.inside[water] & ~grid.wet[land]))
            for axis in (0, 1) * lattice.model.has_rivers
            for water, land, inward in ((HIGH[axis], LOW[axis], 1), (LOW[axis], HIGH[axis], -1))
        ]
        self._recent: dict[int, Faces] = {}

    def __call__(self, record: int) -> Faces:
        """Return the faces of a record, with velocities in the direction of the run's time."""
        if record not in self._recent and len(self._recent) == 2:
            self._passes.recycle(self._recent.pop(next(iter(self._recent))).owned)
        self._recent[record] = faces = self._recent.pop(record, None) or self._read(record)
        return faces

    def _read(self, record: int) -> Faces:
        passes, lattice, grid = self._passes, self.lattice, self.lattice.grid
        columns, planes = lattice.model.columns(record), FacePlane.DENSITY + self.has_density
        stack = passes.empty((planes, grid.layers + 1, *grid.wet.shape), "float32")
        owned, table = [stack], stack.reshape((-1, grid.wet.size))
        q = z = passes.rows_once("q", columns.unstretched)
        if columns.stretch is not None:
            owned.append(z := passes.empty(q.shape, "float32"))
            passes.run("heights", z, [q, passes.rows(columns.stretch[None])])
            q = z
        elif columns.heights is not None:
            z = passes.rows(columns.heights)
        heights = [each.reshape((-1, 1)) for each in (q, z)]
        passes.run("thicknesses", table, heights, [self.entries], has_density=self.has_density)
        velocities = self._send_velocities(record, stack)

        sums = passes.empty((len(vars(FaceSum)), grid.wet.size))
        passes.run("faces", table, [self.planes, sums], fastest=lattice.model.fastest)
        found = passes.backend.download(sums).astype(float).reshape(-1, *grid.wet.shape)
        passes.recycle([sums])
        if found[FaceSum.BAD_VELOCITIES].any():
            self._refuse(record, stack, velocities)
        sizes = [found[FaceSum.TOTAL_SIZE_A + axis][HIGH[axis]] for axis in (0, 1)]
        along, across, mass = (
            found[FaceSum.FLUX_A : FaceSum.BAD_VELOCITIES]
            .reshape(3, 2, *grid.wet.shape)
            .sum(axis=1)
        )
        shores = [self._shore(columns, velocities, *coast) for coast in self._coasts]
        return Faces(stack, sizes, [along[HIGH[0]], across[HIGH[1]]], mass, shores, q, z, owned)

    def _send_velocities(self, record: int, stack: Array) -> list[np.ndarray]:
        """Put the velocities through the faces into the stack. Return a C grid's own."""
        passes, lattice = self._passes, self.lattice
        if lattice.grid.levels is not None:
            centred = [
                passes.rows(each).reshape((-1, 1)) for each in lattice.centred_currents(record)
            ]
            table = stack.reshape((-1, lattice.grid.wet.size))
            passes.run("face_velocities", table, centred, [self.entries, self._layers])
            return []
        dry, found = lattice.dry(record), []
        for axis, velocity in enumerate(lattice.model.currents(record)):
            found.append(
                stilled(velocity, None if dry is None else dry[LOW[axis]] | dry[HIGH[axis]])
            )
            passes.backend.write(stack[VELOCITIES[axis], :-1], HIGH[axis], found[-1])
        return found

    def _refuse(self, record: int, stack: Array, velocities: list[np.ndarray]) -> None:
        """Raise the error for an open face whose velocity is missing or impossibly fast."""
        model = self.lattice.model
        for axis, velocity in enumerate(velocities):
            opened = self._passes.backend.download(stack[SIZES[axis]])[:-1][HIGH[axis]] > 0
            model.require_speed(record, axis, velocity, opened)
        raise InputError(
            f"{model.files.where(record)}: a current at the grid's edge is no velocity"
        )

    def _shore(
        self, columns: Columns, velocities: Pair, axis: int, inward: int, faces: tuple
    ) -> Shore:
        grid, (row, column) = self.lattice.grid, faces
        cells = row + axis * (inward > 0), column + (1 - axis) * (inward > 0)
        given = velocities[axis][:, row, column] * self._passes.spec.direction
        q = columns.unstretched[:, *cells] * (
            1 if columns.stretch is None else columns.stretch[cells]
        )
        size = np.diff(q, axis=0) * (grid.dy, grid.dx)[axis][cells].astype(np.float32)
        return Shore(axis, inward, cells, np.where(np.abs(given) < 1e3, given, 0), size)

    def open_rivers(self, faces: Faces, side: int, mouths: np.ndarray, flux: np.ndarray) -> None:
        """Let a flux through the faces of one shore that are `mouths`, and close the others."""
        shore, backend = faces.shores[side], self._passes.backend
        changed = np.flatnonzero(mouths | faces.rivers.get(side, False))
        faces.rivers[side] = mouths
        if len(changed):
            index = slice(None), *(each[changed] for each in shore.faces)
            size, opened = shore.size[:, changed], mouths[changed]
            velocity = np.where(opened, flux[:, changed] / size, CLOSED)
            backend.write(faces.stack[VELOCITIES[shore.axis], :-1], index, velocity)
            backend.write(faces.stack[SIZES[shore.axis], :-1], index, size * opened)


def outflow(fluxes: Pair) -> np.ndarray:
    """Return the net flux out of each column, which is 0 for the halo."""
    return np.pad(np.diff(fluxes[0], axis=1)[1:-1] + np.diff(fluxes[1], axis=0)[:, 1:-1], 1)
