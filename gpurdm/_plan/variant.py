"""The compile-time options of a kernel. kernels/config.h reads them."""

from dataclasses import dataclass

from .._schemes import Scheme

TASKS = ("philox", "advance", "walk")
COLUMNS = ("open", "linear", "parabolic", "table")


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

    @property
    def defines(self) -> tuple[str, ...]:
        scheme = self.scheme
        values = {
            "TASK": TASKS.index(self.task),
            "SCHEME": scheme.identifier,
            "COLUMN": f"{self.column.title()}Column",
            "TABLE": int(self.column == "table"),
            "DOUBLE": int(self.precision == "float64"),
            "WIND": int(self.wind),
            "MATERIAL": int(self.material),
            "STEADY": int(self.steady),
            "PACED": int(self.paced),
            "EDDY_STEP": int(scheme.eddy_step),
            "GAMMA_TERMS": scheme.m,
            "TERMS": scheme.terms if scheme.name == "double-block" else scheme.uniforms,
        }
        return tuple(f"-DGPURDM_{name}={value}" for name, value in values.items())
