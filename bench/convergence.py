"""The order at which each scheme's error falls with its step."""

from dataclasses import dataclass

import numpy as np

import gpurdm


@dataclass(frozen=True)
class OrderCase:
    """K = z (1 - z), where the mean height relaxes to 1/2 as exp(-2 t)."""

    source: float = 0.1
    time: float = 0.5
    steps: tuple[int, ...] = (4, 8, 16, 32, 64)


ORDER_CASE = OrderCase()


def bias_of_mean(scheme: str, steps: int, particles: int) -> tuple[float, float]:
    """The error of the mean height, and its standard error."""
    start = np.full(particles, ORDER_CASE.source, np.float32)
    k = gpurdm.Diffusivity.parabolic(1.0, 1.0)
    z = gpurdm.advance(start, k, ORDER_CASE.time / steps, steps, scheme, seed=steps)
    expected = 0.5 + (ORDER_CASE.source - 0.5) * np.exp(-2 * ORDER_CASE.time)
    return float(z.mean(dtype=float) - expected), float(z.std() / np.sqrt(particles))


def fitted_order(steps: np.ndarray, error: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """The slope of log error against log dt, and its standard error."""
    fit, covariance = np.polyfit(
        -np.log(steps), np.log(np.abs(error)), 1, w=np.abs(error) / noise, cov="unscaled"
    )
    return float(fit[0]), float(np.sqrt(covariance[0, 0]))
