"""What a user would write without gpurdm: a NumPy loop, and a Numba loop tuned for raw speed."""

import numba
import numpy as np

from gpurdm import Diffusivity

_LANES = 256
_CELLS = 4096
_F, _U = np.float32, np.uint32


def numpy_gaussian(z: np.ndarray, dt: float, steps: int) -> np.ndarray:
    """K = z, in float32, in place and in pieces that stay in the cache."""
    rng, z = np.random.Generator(np.random.SFC64(1)), z.copy()
    for start in range(0, len(z), 16384):
        part = z[start : start + 16384]
        noise, size = np.empty_like(part), np.empty_like(part)
        for _ in range(steps):
            rng.standard_normal(dtype=np.float32, out=noise)
            np.sqrt(np.multiply(part, _F(2 * dt), out=size), out=size)
            size *= noise
            part += size
            part += _F(dt)
            np.abs(part, out=part)
    return z


@numba.njit(inline="always")
def _noise(state: np.ndarray, lane: int) -> float:
    """xoshiro128+ (Blackman and Vigna, 2021), as a uniform number from -2^31 to 2^31."""
    a, b = state[lane], state[lane + _LANES]
    c, d = _U(state[lane + 2 * _LANES] ^ a), state[lane + 3 * _LANES]
    word, d = _U(a + d), _U(d ^ b)
    state[lane], state[lane + _LANES] = a ^ d, b ^ c
    state[lane + 2 * _LANES] = c ^ _U(b << _U(9))
    state[lane + 3 * _LANES] = _U(d << _U(11)) | _U(d >> _U(21))
    return _F(np.int32(word))


@numba.njit(fastmath=True, error_model="numpy")
def _linear(z: np.ndarray, seeds: np.ndarray, dt: float, steps: int) -> None:
    state, scale = seeds.copy(), _F(np.sqrt(6 * dt) / 2**31)
    for start in range(0, len(z), _LANES):
        part = z[start : start + _LANES].copy()
        for _ in range(steps):
            for lane in range(_LANES):
                part[lane] = abs(
                    part[lane] + _F(dt) + np.sqrt(part[lane]) * (scale * _noise(state, lane))
                )
        z[start : start + _LANES] = part


@numba.njit(fastmath=True, error_model="numpy")
def _tabulated(
    z: np.ndarray, seeds: np.ndarray, cells: np.ndarray, drift: float, size: float, steps: int
) -> None:
    """z counts in cells. One word holds a cell's drift and step size, so a step has one lookup."""
    state, looked_up = seeds.copy(), np.empty(_LANES, np.int32)
    index, top = np.empty(_LANES, np.uint32), _F(_CELLS)
    for start in range(0, len(z), _LANES):
        part = z[start : start + _LANES].copy()
        for lane in range(_LANES):
            index[lane] = np.int32(part[lane])
        for _ in range(steps):
            for lane in range(_LANES):
                looked_up[lane] = cells[index[lane]]
            for lane in range(_LANES):
                word = looked_up[lane]
                step = _F(np.int32(word >> 16)) * _F(drift) + _F(np.int32(word & 0xFFFF)) * _F(
                    size
                ) * _noise(state, lane)
                moved = abs(part[lane] + step)
                part[lane] = moved = abs(min(moved, _F(2) * top - moved))
                index[lane] = np.int32(min(moved, top))
        z[start : start + _LANES] = part


def _seeds() -> np.ndarray:
    return np.random.default_rng(1).integers(1, 2**32, 4 * _LANES, np.uint32)


def numba_linear(z: np.ndarray, dt: float, steps: int) -> np.ndarray:
    """K = z, with uniform noise. The number of particles is a multiple of 256."""
    z = z.copy()
    _linear(z, _seeds(), dt, steps)
    return z


def numba_table(z: np.ndarray, k: Diffusivity, dt: float, steps: int) -> np.ndarray:
    assert k.bottom is not None and k.top is not None
    width = (k.top - k.bottom) / _CELLS
    values = k(np.linspace(k.bottom, k.top, _CELLS + 1)) / width**2
    drift, size = np.diff(values) * dt, np.sqrt(3 * (values[1:] + values[:-1]) * dt)
    drift_unit, size_unit = np.abs(drift).max() / 32767, size.max() / 65535
    cells = np.rint(drift / drift_unit).astype(np.int32) << 16 | np.rint(size / size_unit).astype(
        np.int32
    )
    z = (z - _F(k.bottom)) / _F(width)
    _tabulated(z, _seeds(), np.append(cells, cells[-1]), drift_unit, size_unit / 2**31, steps)
    return z * _F(width) + _F(k.bottom)
