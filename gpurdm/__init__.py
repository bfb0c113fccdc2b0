"""Particle dispersion through an eddy diffusivity K(z), on GPUs and in SIMD lanes."""

from . import exact
from ._accuracy.reference import finite_volume
from ._advance import advance
from ._diffusivity import Diffusivity
from ._double_block import double_block
from ._errors import AccuracyWarning
from ._results.plots import plot
from ._run import run
from ._version import __version__

__all__ = [
    "AccuracyWarning",
    "Diffusivity",
    "__version__",
    "advance",
    "double_block",
    "exact",
    "finite_volume",
    "plot",
    "run",
]
