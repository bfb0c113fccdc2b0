"""Jobs of the kernel that releases and sorts particles: kernels/engines/flow/particle_kernel.h."""

from functools import partial

import numpy as np

from gpurdm._arrays import Array
from gpurdm._backends.job import Job
from gpurdm._backends.packing import Packer

from ..numpy_reference.births import do_task
from ..state import PARTICLE_HEADER, Task
from ..table_spec import particle_kernel

_COST = 8  # of a particle, on the scale of a job's costs


def particle_packer(precision: str, task: int, **members: object) -> Packer:
    """Return a packer of the kernel's Params, with one of its Tasks and some members set."""
    packer = Packer(PARTICLE_HEADER, precision)
    packer.set("", task=task, **members)
    return packer


def particle_job(
    packer: Packer, arrays: tuple[Array, ...], fields: tuple[Array, ...], seed: int = 0
) -> Job:
    """Return the job of a packed task."""
    reference, series = partial(do_task, seed, packer.params, arrays), list(vars(Task))
    return Job(
        particle_kernel(packer.precision),
        seed,
        packer.params,
        arrays,
        np.array([_COST]),
        reference,
        fields=fields,
        series=series[int(packer.params["task"])],
    )
