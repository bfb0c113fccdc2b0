"""The keys of a flow's case, and the values that each may take."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool

from gpurdm import _limits
from gpurdm._case.keys import Keys
from gpurdm._case.regions import RegionSection
from gpurdm._case.releases import ReleaseKeys
from gpurdm._case.sections import (
    AxisSection,
    NonNegative,
    Number,
    Positive,
    RunKeys,
    Section,
    Span,
    Times,
    listed,
    units_by_key,
)
from gpurdm._mixing.sections import DiffusivitySection, MaterialSection
from gpurdm._readers.units import DIFFUSIVITY, LENGTH, MASS, RATE, TIME, VELOCITY

Range = Annotated[list[Number], Field(min_length=2, max_length=2)]


class FlowSection(Section):
    """The keys of [flow]."""

    files: Any
    grid: Any = None
    start: Any = None
    backward: StrictBool = False
    u: str | None = None
    v: str | None = None
    lon: Range | None = None
    lat: Range | None = None
    mask: str | Literal[False] | None = None
    surface: str | Literal[False] | None = None
    bathymetry: Literal[False] | Positive | str | None = None
    vertical_diffusivity: Any = None
    schmidt: Positive | None = None
    horizontal_diffusivity: Annotated[NonNegative, Field(le=1e7)] = 0.0


class SourceSection(ReleaseKeys):
    """The keys of one [[source]]."""

    lon: Span | None = None
    lat: Span | None = None
    depth: Span | None = None
    height: Span | None = None
    region: str | None = None
    everywhere: StrictBool = False


class OutputSection(Section):
    """The keys of [output]."""

    times: Times
    average: Annotated[Positive, Field(le=_limits.LENGTH)] | None = None
    lon: AxisSection | None = None
    lat: AxisSection | None = None
    depth: AxisSection | None = None
    height: AxisSection | None = None
    paths: Annotated[int, Field(strict=True, ge=0, le=_limits.PATHS)] = 0
    concentration: StrictBool = True
    exposure: StrictBool = False
    by_source: StrictBool = False


class Case(RunKeys):
    """The top-level keys of a flow's case."""

    flow: FlowSection
    diffusivity: DiffusivitySection | None = None
    source: Annotated[list[SourceSection], Field(min_length=1), BeforeValidator(listed)]
    region: Annotated[list[RegionSection], BeforeValidator(listed)] = Field(default_factory=list)
    material: MaterialSection = Field(default_factory=MaterialSection)
    output: OutputSection


_UNITS = units_by_key(
    {
        VELOCITY: "settling_velocity deposition_velocity slope",
        LENGTH: "depth height z",
        TIME: "dt half_life start end times every until average",
        DIFFUSIVITY: "value k horizontal_diffusivity vertical_diffusivity",
        MASS: "mass",
        RATE: "rate",
    }
)
# Times may be dates, which only the flow's own calendar can read.
_OPAQUE = ("diffusivity", "file", "files", "grid", "k", "start", "end", "times", "until")
KEYS = Keys(Case, _UNITS, {}, _OPAQUE)
