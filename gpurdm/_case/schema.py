"""The keys of a case and the values that each may take."""

from typing import Annotated, Any, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    StrictBool,
    Tag,
    ValidationError,
)

from .. import _limits
from .._errors import InputError, suggestion


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _integer(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Length = Annotated[Number, Field(ge=-_limits.LENGTH, le=_limits.LENGTH)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, gt=0), BeforeValidator(_integer)]
Lengths = Annotated[list[Length], Field(min_length=1), BeforeValidator(_listed)]
Span = Annotated[list[Length], Field(min_length=1, max_length=2), BeforeValidator(_listed)]
# Blank tags keep the choice between the two forms out of an error's location.
Rate = Annotated[
    Annotated[NonNegative, Tag("")] | Annotated[list[NonNegative], Field(min_length=1), Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, list) else ""),
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class DiffusivitySection(Section):
    """Values are checked by Diffusivity, which programs also call directly."""

    kind: str | None = None
    slope: Any = None
    value: Any = None
    height: Any = None
    z: Any = None
    k: Any = None
    times: Any = None
    thinning: Any = None
    file: Any = None
    z_column: Any = None
    k_column: Any = None
    time_column: Any = None
    variable: str | None = None
    z_units: str | None = None
    k_units: str | None = None
    time_units: str | None = None
    positive: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    select: dict[str, int] | None = None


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


class SourceSection(Section):
    name: str | None = None
    x: Span | None = None
    y: Span | None = None
    z: Span
    mass: NonNegative | None = None
    rate: Rate | None = None
    times: Lengths | None = None
    start: Length | None = None
    end: Length | None = None


class MaterialSection(Section):
    settling_velocity: Length = 0.0
    deposition_velocity: NonNegative | None = None
    half_life: Positive | None = None


class AxisSection(Section):
    min: Length | None = None
    max: Length | None = None
    bins: Count | None = None
    log: StrictBool = False
    edges: Lengths | None = None
    at: Lengths | None = None


class EvenTimes(Section):
    every: Annotated[Positive, Field(le=_limits.LENGTH)]
    until: Annotated[Positive, Field(le=_limits.LENGTH)]


Times = Annotated[
    Annotated[Lengths, Tag("")] | Annotated[EvenTimes, Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, dict | EvenTimes) else ""),
]


class OutputSection(Section):
    times: Times | None = None
    average: Annotated[Positive, Field(le=_limits.LENGTH)] | None = None
    x: AxisSection | None = None
    y: AxisSection | None = None
    z: AxisSection | None = None


class Case(Section):
    title: str | None = None
    particles: Count | None = None
    target_error: Annotated[Number, Field(gt=0, lt=1)] | None = None
    max_particles: Count | None = None
    seed: Any = None
    scheme: str = "geodesic"
    scheme_options: dict[str, Any] = Field(default_factory=dict)
    precision: str = "float32"
    dt: Positive | None = None
    tolerance: Annotated[Number, Field(ge=1e-4, le=0.5)] = 0.005
    diffusivity: DiffusivitySection | None = None
    surface_layer: SurfaceLayerSection | None = None
    wind: WindSection | None = None
    domain: DomainSection = Field(default_factory=DomainSection)
    source: Annotated[list[SourceSection], Field(min_length=1), BeforeValidator(_listed)]
    material: MaterialSection = Field(default_factory=MaterialSection)
    output: OutputSection


def section_of(model: type[Section], key: str) -> type[Section] | None:
    pending = [model.model_fields[key].annotation]
    while pending:
        annotation = pending.pop()
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return annotation
        pending.extend(get_args(annotation))
    return None


def dotted_keys(model: type[Section] = Case, prefix: str = "") -> list[str]:
    keys = []
    for key in model.model_fields:
        inner = section_of(model, key)
        keys += [prefix + key] * (inner in (None, EvenTimes))
        keys += dotted_keys(inner, f"{prefix}{key}.") if inner else []
    return keys


def validate(data: dict[str, Any]) -> Case:
    try:
        return Case.model_validate(data)
    except ValidationError as failure:
        # A misspelt key comes first, since it is usually why another is missing.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError("\n".join(_explain(error) for error in errors[:8])) from None


def _explain(error: Any) -> str:
    keys = [part for part in error["loc"] if isinstance(part, str) and part.strip()]
    name = ".".join(keys)
    if keys[:1] == ["source"] and len(error["loc"]) > 1:
        name = name.replace("source", f"source[{error['loc'][1] + 1}]", 1)
    if error["type"] == "extra_forbidden":
        model: Any = Case
        for key in keys[:-1]:
            model = section_of(model, key)
        hint = suggestion(keys[-1], model.model_fields)
        if keys[:-1] and keys[-1] in Case.model_fields:
            hint = "It belongs at the top of the case, before the first [section]."
        elif homes := [key for key in dotted_keys() if key.endswith(f".{keys[-1]}")]:
            hint = f"Did you mean {' or '.join(homes)}?"
        return f"unknown key {name}. {hint}"
    if error["type"] == "missing":
        return f"{name} is missing"
    if error["type"] == "model_type":
        return f"{name} must be a table of keys, not {error['input']!r:.60}"
    rule = error["msg"].replace("Input should", "must").replace(" after validation", "")
    if error["type"] in ("too_long", "too_short"):
        return f"{name}: {rule.lower()}"
    return f"{name} {rule}, not {error['input']!r:.60}"
