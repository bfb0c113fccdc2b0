"""The state of a flow's run, as its checkpoint holds it."""

from dataclasses import dataclass, field

from gpurdm._driver.state import RunState

from .models.findings import Findings


@dataclass(frozen=True)
class Currents:
    """The file's current and its correction, in m/s, as rms values along the probes' paths."""

    current: float = 0.0
    correction: float = 0.0
    warnings: list[str] = field(default_factory=list)


@dataclass
class OldPart:
    """The particles of a format 2 checkpoint, and the steps that they took."""

    particles: int
    steps: int
    dt: float
    currents: Currents
    # For each ensemble that was stopped in mid-course, the segment and the time it had reached.
    resume: dict[str, tuple[int, float]]


@dataclass(eq=False)
class FlowState(RunState):
    """The checkpoint state of a flow's run. Its arrays are those of the run's ensembles."""

    refinement: float | None = None  # 0 for equal steps, and None until it is chosen
    orders: dict[str, float] = field(default_factory=dict)  # of convergence, by variable
    unmet_error: float = 0.0
    goal: int = 0  # the particles of the stage that is under way
    check: int | None = None  # the particles of the smaller run that checks the steps
    subsegments: int = 0  # that the ensembles have taken, so that progress shows in the header
    digests: list[str] = field(default_factory=list)  # of the records
    rivers: dict[int, float] = field(default_factory=dict)  # the discharge, by column
    currents: Currents | None = None
    findings: Findings = field(default_factory=Findings)
    stranded: str | None = None  # a warning of a source that the tide left dry
    format_2: OldPart | None = None

    @property
    def has_steps(self) -> bool:
        return self.refinement is not None

    @property
    def inherited(self) -> int:
        return self.format_2.particles if self.format_2 else 0
