"""Particles in the 3-D flow of an ocean or weather model."""

from .case.schema import KEYS
from .plan.packing import kernels
from .results.dataset import BY_CASE, tabulate
from .results.plots import panels
from .results.summary import summarise
from .samples import samples
from .simulation import FlowSimulation as simulate

__all__ = ["BY_CASE", "KEYS", "kernels", "panels", "samples", "simulate", "summarise", "tabulate"]
