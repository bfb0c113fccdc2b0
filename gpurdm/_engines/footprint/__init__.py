"""Footprints of a tower's sensors, from trajectories that run back in time."""

from .case.schema import KEYS
from .packing import kernels
from .results.dataset import BY_CASE, tabulate
from .results.plots import panels
from .results.summary import summarise
from .samples import samples
from .simulation import FootprintSimulation as simulate

__all__ = ["BY_CASE", "KEYS", "kernels", "panels", "samples", "simulate", "summarise", "tabulate"]
