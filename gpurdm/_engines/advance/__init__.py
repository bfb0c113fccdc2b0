"""The mixing step, for programs that hold their own particles."""

from .plan import kernels
from .samples import samples

__all__ = ["kernels", "samples"]
