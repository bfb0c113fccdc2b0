"""The specification of a flow's kernels and of the tables that they read."""

import uuid
from dataclasses import dataclass, field

from gpurdm._backends.job import Kernel

from .layout import SINK_OCTAVES, Layout
from .models.profiles import ProfileShape


def make_kernel(name: str, precision: str, air: bool, in_flight: bool) -> Kernel:
    """Return the kernel that advances particles ("kernel") or makes the tables ("table_kernel")."""
    features: tuple[tuple[str, object], ...]
    features = ("LONG_STEP", True), ("CHANGING", False), ("IN_FLIGHT", in_flight), ("AIR", air)
    if name != "kernel":
        return Kernel(f"engines/flow/{name}.h", precision, features)
    # A step has four compactions, and each ends in packs that are part empty. On a CPU, twice the
    # usual bundle of particles halves that waste.
    features += (("BUNDLE", 1024 if precision == "float32" else 512),)
    others = make_kernel("table_kernel", precision, air, in_flight), particle_kernel(precision)
    # 19 holds the largest Item and Result of kernel.h, as groups_cuda.h asserts.
    return Kernel("engines/flow/kernel.h", precision, features, True, False, 19, others)


def particle_kernel(precision: str) -> Kernel:
    """Return the kernel that releases and sorts particles."""
    return Kernel("engines/flow/particle_kernel.h", precision, (("LONG_STEP", True),))


@dataclass(frozen=True)
class Interval:
    """The time between two consecutive records of the model."""

    records: tuple[int, int]  # in the order of the run
    seconds: float
    profiles: ProfileShape


@dataclass(frozen=True)
class SubsegmentTables:
    """Identifies the tables of one subsegment, which any device can then make.

    K is fitted to steps of (n / fits)^2 x `fitted_step` for each n up to `fits`, or with no `fits`
    to that step alone. A step of 0 leaves K as it is.
    """

    interval: Interval
    period: int = 0  # of K's, within the interval
    fitted_step: float = 0.0
    fits: int = 0


@dataclass(frozen=True, eq=False)
class TableSpec:
    """Says which tables a run needs from its model.

    Settling is either advected or in flight. It is advected with the flow if the floor takes all
    that arrives. Otherwise material gathers at a wall, and must settle within the mixing step.
    """

    layout: Layout
    precision: str
    air: bool
    direction: int  # of time: 1 forward, or -1 backward
    reference: int  # the run's first record
    advected_settling: float  # m/s, with the flow and out through the floor
    in_flight: float  # m/s of settling within the mixing step
    longest_sink: float  # no step is longer; 0 if no sink takes particles near the floor
    through_cut: float  # the velocity at which that sink takes them where the levels are cut off
    across_bed: float  # the horizontal diffusivity, if it can carry material to a sloping bed
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # names it across processes

    def kernel(self, name: str = "kernel") -> Kernel:
        return make_kernel(name, self.precision, self.air, self.in_flight != 0)

    @property
    def node_parts(self) -> int:
        """The vec4s of each node of K: settling in flight through air needs the density too."""
        return 1 + (self.air and self.in_flight != 0)

    def profile_size(self, nodes: int) -> int:
        """Return the vec4s in one column's profile of K: its head, and then its nodes."""
        return 1 + self.node_parts * nodes

    def kernel_layout(self, shape: ProfileShape) -> dict[str, object]:
        """Return the members of the kernel's Layout."""
        sizes = {
            "profile_size": self.profile_size(shape.nodes),
            "sink_size": sink_size(shape.nodes),
        }
        return self.layout.members | sizes | {"nodes": shape.nodes, "aligned": shape.aligned}


def sink_size(nodes: int) -> int:
    """Return the vec4s in one column's sink at one time: its nodes, and two numbers an octave."""
    return nodes + SINK_OCTAVES // 2
