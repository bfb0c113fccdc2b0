"""Declares the keys and value types that all cases share, and words pydantic's errors."""

import secrets
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, TypeVar, get_args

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
from .._errors import InputError, suggestion, whole

DEFAULT_PARTICLES = 1_000_000
DEFAULT_CAP = 1_000_000_000


def listed(value: object) -> Any:
    """Return a list as it is, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


def _integer(value: object) -> Any:
    """Return a whole float, such as 1e6, as an int, and any other value as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Length = Annotated[Number, Field(ge=-_limits.LENGTH, le=_limits.LENGTH)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, gt=0), BeforeValidator(_integer)]
Lengths = Annotated[list[Length], Field(min_length=1), BeforeValidator(listed)]
Span = Annotated[list[Length], Field(min_length=1, max_length=2), BeforeValidator(listed)]
# Blank tags keep the choice between the two forms out of an error's location.
Rate = Annotated[
    Annotated[NonNegative, Tag("")] | Annotated[list[NonNegative], Field(min_length=1), Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, list) else ""),
]


class Section(BaseModel):
    """A table of keys in a case. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", defer_build=True)


S = TypeVar("S", bound=Section)


class AxisSection(Section):
    """The keys of an output axis: min, max and bins (and log), or edges, or points `at`."""

    min: Length | None = None
    max: Length | None = None
    bins: Count | None = None
    log: StrictBool = False
    edges: Lengths | None = None
    at: Lengths | None = None


class EvenTimes(Section):
    """Output times at each multiple of `every`, up to `until`."""

    every: Annotated[Positive, Field(le=_limits.LENGTH)]
    until: Annotated[Positive, Field(le=_limits.LENGTH)]


Times = Annotated[
    Annotated[Lengths, Tag("")] | Annotated[EvenTimes, Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, dict | EvenTimes) else ""),
]


class RunKeys(Section):
    """The keys at the top of every engine's case."""

    title: str | None = None
    particles: Count | None = None
    target_error: Annotated[Number, Field(gt=0, lt=1)] | None = None
    max_particles: Count | None = None
    seed: Any = None
    precision: str = "float32"
    dt: Positive | None = None
    tolerance: Annotated[Number, Field(ge=1e-4, le=0.5)] = 0.005

    @property
    def particle_limit(self) -> int:
        """The number of particles to run, or with `target_error` the most that may be run."""
        if self.target_error is None:
            if self.max_particles is not None:
                raise InputError("max_particles goes with target_error; otherwise give particles")
            name, count = "particles", self.particles or DEFAULT_PARTICLES
        else:
            if self.particles is not None:
                raise InputError(
                    "give particles or target_error, not both; max_particles caps a target"
                )
            name, count = "max_particles", self.max_particles or DEFAULT_CAP
        _limits.require(name, min(count, 10**300), _limits.PARTICLES)
        return count


def make_seed(seed: object) -> int:
    """Return the given seed, checked, or a fresh one that TOML and JSON can both hold."""
    return secrets.randbits(53) if seed is None else whole("seed", seed, 0, _limits.SEED)


def section_of(model: type[Section], key: str) -> type[Section] | None:
    """Return the Section that a model's key holds, or None if it holds a plain value."""
    pending = [model.model_fields[key].annotation]
    while pending:
        annotation = pending.pop()
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return annotation
        pending.extend(get_args(annotation))
    return None


@cache
def dotted_keys(model: type[Section], prefix: str = "") -> list[str]:
    """Return every key of a model that takes a value, in the form "material.half_life"."""
    keys = []
    for key in model.model_fields:
        inner = section_of(model, key)
        keys += [prefix + key] * (inner in (None, EvenTimes))
        keys += dotted_keys(inner, f"{prefix}{key}.") if inner else []
    return keys


def validate(model: type[S], data: dict[str, Any]) -> S:
    """Return a case's data as its model, or raise an InputError that lists up to eight faults."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key comes first, since it is usually why another is missing.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError("\n".join(_explain(model, error) for error in errors[:8])) from None


def _explain(case: type[Section], error: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a message that names the key as the user wrote it."""
    keys = [part for part in error["loc"] if isinstance(part, str) and part.strip()]
    name = ".".join(keys)
    if len(error["loc"]) > 1 and isinstance(error["loc"][1], int):  # one of several tables
        name = name.replace(keys[0], f"{keys[0]}[{error['loc'][1] + 1}]", 1)
    if error["type"] == "extra_forbidden":
        model: Any = case
        for key in keys[:-1]:
            model = section_of(model, key)
        hint = suggestion(keys[-1], model.model_fields)
        if keys[:-1] and keys[-1] in case.model_fields:
            hint = "It belongs at the top of the case, before the first [section]."
        elif homes := [key for key in dotted_keys(case) if key.endswith(f".{keys[-1]}")]:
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


def units_by_key(keys_by_unit: dict[str, str]) -> dict[str, str]:
    """Return each key's unit, from a dict that gives each unit's keys, separated by spaces."""
    return {key: unit for unit, keys in keys_by_unit.items() for key in keys.split()}
