"""The mixing step, for programs that hold their own particles."""

from .job import kernels, samples

__all__ = ["kernels", "samples"]
