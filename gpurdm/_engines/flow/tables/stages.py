"""Jobs of the kernel that makes a flow's tables: kernels/engines/flow/table_kernel.h."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpurdm._backends.job import Job
from gpurdm._backends.packing import Packer, enumeration

from ..layout import TABLE_HEADER
from ..models.profiles import ProfileShape
from ..numpy_reference.tables import fill_table
from ..table_spec import TableSpec


def stage_job(
    spec: TableSpec,
    stage: str,
    inputs: Sequence[np.ndarray],
    table: np.ndarray,
    profiles: ProfileShape,
    **members: object,
) -> Job:
    """Return a job that fills a table, whose first axis is the column. Each column takes the place
    of a particle. `members` are further members of the kernel's Params."""
    packer = Packer(TABLE_HEADER, spec.precision)
    packer.set("layout", **spec.kernel_layout(profiles))
    packer.set(
        "",
        stage=getattr(enumeration(TABLE_HEADER, "Stage"), stage.upper()),
        columns=len(table),
        advected_settling=spec.direction * spec.advected_settling,
        in_flight=spec.in_flight,
        longest_sink=spec.longest_sink,
        across_bed=spec.across_bed,
        **members,
    )
    table = table.view(spec.precision).reshape(len(table), -1)
    arrays = tuple(np.ascontiguousarray(each).reshape(-1) for each in inputs)
    return Job(
        spec.kernel("table_kernel"),
        0,
        packer.params,
        arrays,
        np.array([table[0].size]),
        partial(fill_table, stage, spec, packer.params, arrays),
        fields=(table.T,),
    )
