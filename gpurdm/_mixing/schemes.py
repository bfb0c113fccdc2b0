"""The registry of schemes, and their options."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._errors import InputError, choice, positive, suggestion, whole

DEFAULT = "geodesic"


@dataclass(frozen=True)
class Scheme:
    """A scheme's properties, and then the values of its options. Its kernel header and its NumPy
    method are named after it, with _ for -."""

    name: str
    options: tuple[str, ...] = ()
    variates: str = "normal"  # or "uniform", "flight" or "mixture": what a step draws
    follows_k: bool = False  # through the cells of a table, and not by its tangent alone
    has_memory: bool = False  # a velocity, so that it obeys no diffusion equation
    exact_in_even_k: bool = False
    logarithmic: bool = False  # in z

    m: int = 3  # the last term of the gamma mixture that is drawn exactly
    uniforms: int = 0  # 0: a true Gaussian
    terms: int = 3  # of the double-block sum
    gamma: float = 0.05  # the step over the Lagrangian time scale T_L
    sigma_w: float = 0.0  # 0: not given

    @property
    def identifier(self) -> str:
        return self.name.replace("-", "_")

    @property
    def eddy_step(self) -> bool:
        """Whether the step is gamma T_L(z) rather than dt."""
        return "gamma" in self.options

    @property
    def summands(self) -> int:
        """The number of uniforms that are summed in the remainder of a gamma mixture."""
        return self.terms if "terms" in self.options else self.uniforms


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("geodesic", (), "flight", follows_k=True, exact_in_even_k=True),
        Scheme("ermak-nasstrom", ("m", "uniforms"), "mixture", exact_in_even_k=True),
        Scheme("double-block", ("m", "terms"), "mixture"),
        Scheme("gaussian", exact_in_even_k=True),
        Scheme("milstein", exact_in_even_k=True),
        Scheme("visser", (), "uniform"),
        Scheme("langevin", ("gamma", "sigma_w"), has_memory=True),
        Scheme("log-height", ("gamma", "sigma_w"), logarithmic=True),
    )
}


def make_scheme(name: object, options: Mapping[str, Any], prefix: str = "") -> Scheme:
    """Check a scheme's name and options, and return it. Messages put `prefix` before an option's
    name."""
    scheme = SCHEMES[choice("scheme", name, SCHEMES)]
    checked: dict[str, Any] = {}
    for key, value in options.items():
        label = prefix + key
        if key not in scheme.options:
            hint = suggestion(key, scheme.options) if scheme.options else "It has none."
            raise InputError(f"{label} is not an option of the scheme {scheme.name!r}. {hint}")
        if key in ("gamma", "sigma_w"):
            checked[key] = positive(label, value)
        else:
            checked[key] = whole(label, value, 0 if key == "m" else 1, 20 if key == "m" else 32)
    if checked.get("gamma", 0) > 1:
        raise InputError(f"{prefix}gamma is a step over T_L and must be at most 1")
    return replace(scheme, **checked) if checked else scheme
