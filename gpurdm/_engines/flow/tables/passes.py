"""Runs the passes of the kernel that makes a flow's tables: kernels/engines/flow/table_kernel.h."""

import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from gpurdm._arrays import Array
from gpurdm._backends.job import Job
from gpurdm._backends.packing import Packer, enumeration
from gpurdm._execution.device import Device

from ..layout import TABLE_HEADER
from ..models.profiles import ProfileShape
from ..numpy_reference.passes import fill_table
from ..table_spec import TableSpec

_NO_PROFILES = ProfileShape(0, False)
_COST = 2  # of each number in a table, on the scale of a job's costs


class Passes:
    """Runs passes on one device, and provides the arrays that they read and write."""

    def __init__(self, spec: TableSpec, device: Device) -> None:
        self.spec, self.device, self.backend = spec, device, device.backend
        self._spare: dict[tuple, list[Array]] = defaultdict(list)
        self._sent: dict[str, deque] = defaultdict(partial(deque, maxlen=2))
        self._lock = threading.Lock()

    def empty(self, shape: tuple[int, ...], dtype: str | None = None) -> Array:
        """Return an unfilled array. One that was used before is far quicker to fill on a CPU."""
        with self._lock:
            if spare := self._spare[shape, np.dtype(dtype or self.spec.precision)]:
                return spare.pop()
        return self.backend.empty(shape, dtype or self.spec.precision)

    def recycle(self, arrays: Iterable[Array]) -> None:
        """Take back some arrays that `empty` gave, and that nothing will read again."""
        with self._lock:
            for each in arrays:
                self._spare[each.shape, each.dtype].append(each)

    def free_spares(self) -> None:
        with self._lock:
            self._spare.clear()

    def rows(self, values: np.ndarray) -> Array:
        """Send the device an array of (level, row, column), as an input with a row for each
        level."""
        return self.backend.upload(values.astype(np.float32, copy=False).reshape(len(values), -1))

    def rows_once(self, kind: str, values: np.ndarray) -> Array:
        """Return `rows`, without sending an array that was one of the last two of its kind."""
        for sent, copy in self._sent[kind]:
            if sent is values:
                return copy
        self._sent[kind].append((values, copy := self.rows(values)))
        return copy

    def run(
        self,
        name: str,
        table: Array,
        inputs: Sequence[Array] = (),
        arrays: Sequence[Array] = (),
        profiles: ProfileShape = _NO_PROFILES,
        **members: object,
    ) -> None:
        """Fill a table, whose last axis is the column. Each column takes the place of a particle.
        `members` are further members of the kernel's Params."""
        spec, packer = self.spec, Packer(TABLE_HEADER, self.spec.precision)
        packer.set("layout", **spec.kernel_layout(profiles))
        packer.set("", **{"pass": getattr(enumeration(TABLE_HEADER, "Pass"), name.upper())})
        packer.set(
            "",
            columns=table.shape[-1],
            grid_columns=spec.layout.grid.columns,
            direction=spec.direction,
            advected_settling=spec.direction * spec.advected_settling,
            in_flight=spec.in_flight,
            longest_sink=spec.longest_sink,
            across_bed=spec.across_bed,
            **members,
        )
        fields, arrays = (table, *inputs), tuple(each.reshape((-1,)) for each in arrays)
        reference = partial(fill_table, name, spec, packer.params, fields, arrays)
        costs = np.array([_COST * len(table)])
        kernel = spec.kernel("table_kernel")
        job = Job(kernel, 0, packer.params, arrays, costs, reference, fields=fields, series=name)
        self.device.run(job, table.shape[-1])
