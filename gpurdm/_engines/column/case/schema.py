"""The keys of a case and the values that each may take."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gpurdm import _limits
from gpurdm._case.keys import Keys
from gpurdm._case.releases import ReleaseKeys
from gpurdm._case.sections import (
    AxisSection,
    Length,
    Lengths,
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


class SurfaceLayerSection(Section):
    friction_velocity: Positive
    roughness_length: Annotated[Number, Field(gt=0, le=1000)]
    obukhov_length: Annotated[float, Field(strict=True)] | None = None
    schmidt: Positive = 0.63
    lateral_ratio: NonNegative = 6.25
    mixing_height: Positive | None = None
    wind_profile: str = "log"


class WindSection(Section):
    speed: Lengths
    z: Lengths | None = None
    lateral_diffusivity: NonNegative | None = None
    lateral_ratio: NonNegative | None = None
    longitudinal_ratio: NonNegative = 0.0


class DomainSection(Section):
    bottom: Length | None = None
    top: Length | None = None


class SourceSection(ReleaseKeys):
    x: Span | None = None
    y: Span | None = None
    z: Span


class OutputSection(Section):
    times: Times | None = None
    average: Annotated[Positive, Field(le=_limits.LENGTH)] | None = None
    exposure: Annotated[bool, Field(strict=True)] = False
    by_source: Annotated[bool, Field(strict=True)] = False
    x: AxisSection | None = None
    y: AxisSection | None = None
    z: AxisSection | None = None


class Case(RunKeys):
    """The sections of a column or plume case. docs/cases.md describes each key."""

    scheme: str = "geodesic"
    scheme_options: dict[str, Any] = Field(default_factory=dict)
    diffusivity: DiffusivitySection | None = None
    surface_layer: SurfaceLayerSection | None = None
    wind: WindSection | None = None
    domain: DomainSection = Field(default_factory=DomainSection)
    source: Annotated[list[SourceSection], Field(min_length=1), BeforeValidator(listed)]
    material: MaterialSection = Field(default_factory=MaterialSection)
    output: OutputSection


_UNITS = units_by_key(
    {
        VELOCITY: "friction_velocity settling_velocity deposition_velocity slope speed sigma_w",
        LENGTH: "roughness_length obukhov_length mixing_height height bottom top x y z min max "
        "edges at",
        TIME: "dt half_life start end times every until average",
        DIFFUSIVITY: "value k lateral_diffusivity",
        MASS: "mass",
        RATE: "rate",
    }
)
_SYMBOLS = {
    "u*": "friction_velocity",
    "ustar": "friction_velocity",
    "u_star": "friction_velocity",
    "l": "obukhov_length",
    "z0": "roughness_length",
}
KEYS = Keys(Case, _UNITS, _SYMBOLS, opaque=("diffusivity", "file", "k"))
