"""The compile-time options of a kernel. kernels/config.h reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._schemes import OPTIONS, Scheme

TASKS = ("philox", "advance", "walk")
COLUMNS = ("open", "parabolic", "table")  # a bounded straight line is a parabola too


@dataclass(frozen=True)
class Variant:
    task: str
    scheme: Scheme
    column: str = "open"
    precision: str = "float32"
    wind: bool = False
    material: bool = False
    steady: bool = False
    paced: bool = False
    changing: bool = False
    in_flight: bool = False

    @property
    def defines(self) -> tuple[str, ...]:
        scheme = self.scheme
        long_step = self.column == "table" or "m" in OPTIONS[scheme.name]
        values = {
            "TASK": TASKS.index(self.task),
            "SCHEME": scheme.identifier,
            "COLUMN": f"{self.column.title()}Column",
            "LONG_STEP": int(long_step or self.wind or self.material or self.paced),
            "DOUBLE": int(self.precision == "float64"),
            "WIND": int(self.wind),
            "MATERIAL": int(self.material),
            "STEADY": int(self.steady),
            "PACED": int(self.paced),
            "CHANGING": int(self.changing),
            "IN_FLIGHT": int(self.in_flight),
            "EDDY_STEP": int(scheme.eddy_step),
            "GAMMA_TERMS": scheme.m,
            "TERMS": scheme.terms if scheme.name == "double-block" else scheme.uniforms,
        }
        return tuple(f"-DGPURDM_{name}={value}" for name, value in values.items())


def every_variant() -> Iterator[Variant]:
    """All that a run can ask for, with each scheme's default options.

    To keep them few, a kernel with wind also has the material, one whose K changes in time has
    both, and either walks in a table.
    """
    for precision in ("float32", "float64"):
        yield Variant("philox", Scheme("gaussian"), precision=precision)
        for scheme in map(Scheme, OPTIONS):
            full = Variant("walk", scheme, "table", precision, wind=True, material=True)
            yield replace(full, paced=scheme.eddy_step)
            yield replace(full, paced=scheme.eddy_step, changing=True)
            yield replace(full, steady=True, paced=True)
            if scheme.name == "geodesic":
                yield replace(full, changing=True, in_flight=True)
                for wind in (False, True):
                    yield replace(full, wind=wind, in_flight=True)
                    yield replace(full, wind=wind, steady=True)
                    yield replace(full, wind=wind, steady=True, in_flight=True)
                yield replace(full, steady=True, wind=False, material=False)
            for column in () if scheme.eddy_step else COLUMNS:
                yield Variant("advance", scheme, column, precision)
                yield Variant("walk", scheme, column, precision)
                yield Variant("walk", scheme, column, precision, material=True)
