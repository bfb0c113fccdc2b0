"""The registry of schemes, and their options."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from . import _limits
from ._errors import InputError, choice, positive, suggestion, whole

DEFAULT = "geodesic"

# A scheme's kernel header and its NumPy function are named after it, with _ for -.
OPTIONS: dict[str, tuple[str, ...]] = {
    "geodesic": (),
    "ermak-nasstrom": ("m", "uniforms"),
    "double-block": ("m", "terms"),
    "gaussian": (),
    "milstein": (),
    "visser": (),
    "langevin": ("gamma", "sigma_w"),
    "log-height": ("gamma", "sigma_w"),
}


@dataclass(frozen=True)
class Scheme:
    name: str
    m: int = 3
    uniforms: int = 0  # 0: a true Gaussian
    terms: int = 3
    gamma: float = 0.05
    sigma_w: float = 0.0  # 0: not given

    @property
    def identifier(self) -> str:
        return self.name.replace("-", "_")

    @property
    def eddy_step(self) -> bool:
        """Whether the step is gamma T_L(z) rather than dt."""
        return "gamma" in OPTIONS[self.name]

    @property
    def sees_jumps(self) -> bool:
        """The other schemes know K only by its value and slope at the particle."""
        return self.name in ("geodesic", "langevin")


def make_scheme(name: Any, options: Mapping[str, Any], prefix: str = "") -> Scheme:
    name = choice("scheme", name, OPTIONS)
    checked: dict[str, Any] = {}
    for key, value in options.items():
        label = prefix + key
        if key not in OPTIONS[name]:
            hint = suggestion(key, OPTIONS[name]) if OPTIONS[name] else "It has none."
            raise InputError(f"{label} is not an option of the scheme {name!r}. {hint}")
        if key in ("gamma", "sigma_w"):
            checked[key] = positive(label, value)
        else:
            checked[key] = whole(label, value, 0 if key == "m" else 1, 20 if key == "m" else 32)
    if checked.get("gamma", 0) > 1:
        raise InputError(f"{prefix}gamma is a step over T_L and must be at most 1")
    return Scheme(name, **checked)


def make_seed(seed: Any) -> int:
    """The given seed, checked, or a fresh one that TOML and JSON can both hold."""
    return secrets.randbits(53) if seed is None else whole("seed", seed, 0, _limits.SEED)
