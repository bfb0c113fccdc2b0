"""Measures speed, side by side in one run: python -m bench.speed"""

from collections.abc import Iterator
from pathlib import Path

from gpurdm._backends.compiler import processor
from gpurdm._engines.column.variant import Variant
from gpurdm._mixing.schemes import SCHEMES

from . import (
    column_answers,
    flow_answers,
    flows,
    hosts,
    lanes,
    overheads,
    throughput,
    towers,
    tracker_peer,
)
from .release import against_release
from .report import run_sections, table
from .sass import architectures, compile_cuda, step_loop
from .too_large import refusals
from .work_precision import work_precision


def cuda_cost(_: Path) -> None:
    try:
        import cupy_backends.cuda.libs.nvrtc  # noqa: F401
    except ImportError:
        print("\nNot measured: this needs the extra `cuda12` or `cuda13`, though no GPU.")
        return
    print("\nfloat32 `run` kernels: SASS instructions per step / registers / bytes spilled.")

    shown = [name for name in architectures() if int(name[3:]) >= 75]  # as nvdisasm reads

    def rows() -> Iterator[list[str]]:
        for scheme in SCHEMES.values():
            steps = {"geodesic": 2, "ermak-nasstrom": 1, "double-block": 1}.get(scheme.name, 4)
            local = scheme.eddy_step
            for column in ("table",) if local else ("open", "table"):
                kernel = Variant(
                    scheme, column, wind=local, material=local, local_steps=local
                ).kernel
                built = [compile_cuda(kernel, architecture) for architecture in shown]
                costs = [
                    f"{len(step_loop(one)) / steps:.0f} / {one.registers} / {one.spilled_bytes}"
                    for one in built
                ]
                yield [scheme.name, "K = v z" if column == "open" else "table", *costs]

    table(["Scheme", "K", *shown], rows())


if __name__ == "__main__":
    print(f"{processor()[0]}; backends: {'; '.join(setup[2] for setup in throughput.setups())}")
    run_sections(
        __doc__,
        {
            "five-billion": overheads.five_billion,  # first, while the peak memory is its own
            "peers": throughput.against_peers,
            "steps": throughput.steps_per_second,
            "scaling": throughput.scaling,
            "work-precision": work_precision,
            "release": against_release,
            "small-columns": column_answers.small_columns,
            "first-example": column_answers.first_example,
            "late-deposit": column_answers.late_deposit,
            "column-means": column_answers.column_means,
            "lanes": lanes.lanes,
            "calls": hosts.call_sizes,
            "opendrift": hosts.opendrift,
            "oceantracker": tracker_peer.against_oceantracker,
            "families": flows.families,
            "large-flow": flows.large_flow,
            "time-mean": flow_answers.time_mean,
            "records": flow_answers.records,
            "host-share": flow_answers.host_share,
            "two-cores": flow_answers.two_cores,
            "client-bytes": flow_answers.client_bytes,
            "footprints": towers.against_numba,
            "flux": towers.flux_against_release,
            "year": towers.year,
            "cuda": cuda_cost,
            "command-line": overheads.command_line,
            "reading": overheads.reading,
            "refusals": refusals,
            "cluster": overheads.cluster,
        },
    )
