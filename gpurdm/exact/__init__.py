"""Exact solutions and the papers' closed forms, to check runs against. Units are SI."""

from ._column import (
    absorbing_floor,
    chapman_kolmogorov,
    constant_diffusivity,
    linear_diffusivity,
    parabolic_diffusivity,
    rouse_profile,
)
from ._surface_layer import puff_moments, wilson_plume, yang_meroney_puff, yang_meroney_shape

__all__ = [
    "absorbing_floor",
    "chapman_kolmogorov",
    "constant_diffusivity",
    "linear_diffusivity",
    "parabolic_diffusivity",
    "puff_moments",
    "rouse_profile",
    "wilson_plume",
    "yang_meroney_puff",
    "yang_meroney_shape",
]
