"""The features that a column's kernel is compiled with."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from gpurdm._backends.job import Kernel
from gpurdm._mixing.column import KINDS
from gpurdm._mixing.packing import mixing_features
from gpurdm._mixing.schemes import SCHEMES, Scheme


@dataclass(frozen=True)
class Variant:
    """The compile-time features of a column's kernel, which its params.h explains."""

    scheme: Scheme
    column: str = "open"
    precision: str = "float32"
    wind: bool = False
    material: bool = False
    steady: bool = False
    local_steps: bool = False
    changing: bool = False
    in_flight: bool = False
    path: bool = False

    @property
    def kernel(self) -> Kernel:
        busy = self.wind or self.material or self.local_steps
        mixing = mixing_features(self.scheme, self.column, busy, self.changing, self.in_flight)
        flags = "wind", "material", "steady", "local_steps", "path"
        own = ((name.upper(), getattr(self, name)) for name in flags)
        compaction = self.scheme.follows_k and self.column == "table" and not self.local_steps
        header = "engines/column/kernel.h"
        return Kernel(header, self.precision, (*mixing, *own), compaction, self.scheme.eddy_step)


def kernels() -> Iterator[Kernel]:
    """Yield the kernels to compile in advance, with each scheme's default options.

    To keep them few, a kernel with wind also has the material, one whose K changes in time has
    both, and either walks in a table. So does one that scores along paths, which has the material
    and, unless its scheme is the geodesic, the wind. Scoring is the same for every scheme, so
    those kernels are listed for one scheme of each kind of step.
    """
    for precision, scheme in itertools.product(("float32", "float64"), SCHEMES.values()):
        full = Variant(scheme, "table", precision, True, True, local_steps=scheme.eddy_step)
        variants = [
            full,
            replace(full, changing=True),
            replace(full, steady=True, local_steps=True),
        ]
        if scheme.follows_k:
            variants.append(replace(full, changing=True, in_flight=True))
            variants.append(replace(full, steady=True, wind=False, material=False))
            variants += [
                replace(full, wind=wind, steady=steady, in_flight=in_flight)
                for wind, steady, in_flight in itertools.product((False, True), repeat=3)
                if steady or in_flight
            ]
        scored = replace(full, path=True)
        if scheme.follows_k:
            variants += [replace(scored, wind=False), scored, replace(scored, changing=True)]
            variants.append(replace(scored, changing=True, in_flight=True))
        elif scheme.has_memory:
            variants.append(scored)
        for column, material in itertools.product(() if scheme.eddy_step else KINDS, (False, True)):
            variants.append(Variant(scheme, column, precision, material=material))
        yield from (variant.kernel for variant in variants)
