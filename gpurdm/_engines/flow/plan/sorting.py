"""Sorts a flow's particles on their device, so that neighbours share lines of the cache, and so
that those in the fluid come first."""

import numpy as np

from gpurdm._arrays import Array
from gpurdm._execution.device import Device

from ..state import Task
from ..table_spec import TableSpec
from .particle_jobs import particle_job, particle_packer

_STRIP = 8  # rows of the grid, which are taken together from one side to the other


class ParticleArray:
    """The array of some particles on a device, as (row, particle).

    It has room for one row more. A sort moves each row into the room that its neighbour has left,
    and so needs no second array.
    """

    def __init__(self, device: Device, rows: int, count: int, precision: str) -> None:
        self._rows, self._top = device.backend.zeros((rows + 1, count), precision), 0
        self.count = self.in_fluid = count  # the particles after the first `in_fluid` are not

    @property
    def state(self) -> Array:
        return self._rows[self._top : self._top + len(self._rows) - 1]

    def moves(self) -> list[tuple[Array, Array]]:
        """Return each row with its new room, in the order in which they must move. The state is in
        those rooms from then on."""
        rows, way = range(len(self._rows) - 1), -1 if self._top else 1
        pairs = [(self._rows[n + self._top], self._rows[n + self._top + way]) for n in rows]
        self._top += way
        return pairs[::-way]


class Sorter:
    """Sorts particles by their column, along strips of a few rows of the grid."""

    def __init__(self, spec: TableSpec, device: Device) -> None:
        self._device, self._precision, grid = device, spec.precision, spec.layout.grid
        row, along = np.divmod(np.arange(grid.columns), grid.row)
        order = ((row // _STRIP * grid.row + along) * _STRIP + row % _STRIP).argsort()
        self._ranks = device.backend.upload(order.argsort().astype(spec.precision))

    def __call__(self, particles: ParticleArray) -> None:
        device, backend, count = self._device, self._device.backend, particles.count

        def run(task: int, fields: tuple[Array, ...], counters: Array = None) -> None:
            packer = particle_packer(self._precision, task, last_rank=len(self._ranks))
            device.run(particle_job(packer, (self._ranks,), fields), count, counters)

        counts = backend.zeros((1, len(self._ranks) + 1), np.uint64)
        run(Task.COUNT, (particles.state,), counts)
        with backend.in_use():
            starts = counts.cumsum(axis=1) - counts
            particles.in_fluid = int(backend.download(starts[0, -1:])[0])
        places = backend.zeros((1, count), self._precision)
        run(Task.PLACE, (particles.state, places), starts)
        for row, room in particles.moves():
            run(Task.MOVE, (row.reshape((1, -1)), places, room.reshape((-1, 1))))
