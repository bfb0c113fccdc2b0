"""Particle dispersion in columns, plumes and 3-D flows, and tower footprints, on GPUs and CPUs.

`run` runs a case and returns an xarray Dataset, which `plot` draws. `advance` takes vertical mixing
steps for another model's particles, through an eddy diffusivity K(z) that is given as a
`Diffusivity`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._errors import AccuracyWarning
from ._version import __version__

if TYPE_CHECKING:
    from . import exact, opendrift
    from ._api.figure import plot
    from ._api.run import run
    from ._engines.advance.advance import advance
    from ._engines.column.accuracy.reference import finite_volume
    from ._engines.flow.results.trajectories import trajectories
    from ._engines.footprint.inversion import invert
    from ._mixing.diffusivity import Diffusivity
    from ._mixing.double_block import double_block

# Each name's module is imported at its first use, so that a run loads only its own engine.
_MODULES = {
    "Diffusivity": "_mixing.diffusivity",
    "advance": "_engines.advance.advance",
    "double_block": "_mixing.double_block",
    "exact": "exact",
    "finite_volume": "_engines.column.accuracy.reference",
    "invert": "_engines.footprint.inversion",
    "opendrift": "opendrift",
    "plot": "_api.figure",
    "run": "_api.run",
    "trajectories": "_engines.flow.results.trajectories",
}

__all__ = [
    "AccuracyWarning",
    "Diffusivity",
    "__version__",
    "advance",
    "double_block",
    "exact",
    "finite_volume",
    "invert",
    "opendrift",
    "plot",
    "run",
    "trajectories",
]


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("_"))})


if not TYPE_CHECKING:  # a type checker would take any name for one of these

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f".{_MODULES[name]}", __name__)
        globals()[name] = found = module if _MODULES[name] == name else getattr(module, name)
        return found
