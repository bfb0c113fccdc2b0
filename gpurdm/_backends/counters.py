"""The NumPy reference of kernels/core/counters.h, which tallies particle weights as integers."""

import math

import numpy as np

from .packing import constant

BAND_BITS, UNIT_BITS = (constant("core/counters.h", name) for name in ("BAND_BITS", "UNIT_BITS"))
PATH_BITS = constant("core/path_layout.h", "PATH_BITS")

Weights = tuple[np.ndarray, np.ndarray]  # each particle's band, and its whole units in that band


def weigh(bands: int, logarithm: np.ndarray, dither: np.ndarray) -> Weights:
    """Return weights of at most 1, given as natural logarithms, as bands and whole units.

    A weight is units x 2^-(UNIT_BITS + band x BAND_BITS). The uniform variate `dither` rounds the
    units up or down without bias. With no bands, every particle counts as one unit.
    """
    if not bands:
        return np.zeros(len(dither), np.int64), np.ones(len(dither), np.uint64)
    bits = np.maximum(-logarithm / math.log(2), 0)
    band = np.clip(np.rint(bits / BAND_BITS - 0.5), 0, bands - 1).astype(np.int64)
    exact = 2 ** (UNIT_BITS + band * BAND_BITS - bits)
    return band, np.ceil(exact - dither - 2**-17).astype(np.int64).astype(np.uint64)


def score(tallies: np.ndarray, index: np.ndarray, weights: Weights, mask: np.ndarray) -> None:
    """Add the weights of the particles in `mask` to the tallies, in the cells given by `index`.

    The last axis of the tallies holds a count, or a sum and a sum of squares for each band.
    """
    width, (band, units) = tallies.shape[-1], (values[mask] for values in weights)
    word = index[mask] * width + 2 * band
    np.add.at(tallies.reshape(-1), word, units)
    if width > 1:
        np.add.at(tallies.reshape(-1), word + 1, units**2)


def score_path(
    tallies: np.ndarray,
    numbers: np.ndarray,
    cell: np.ndarray,
    logarithm: np.ndarray,
    fraction: np.ndarray,
    dither: np.ndarray,
) -> None:
    """Add one score of each particle to a path tally, as kernels/core/path_tally.h does.

    The last two axes of the tallies are the band of weight and the batch.
    """
    *_, bands, batches = tallies.shape
    bits = np.maximum(-logarithm / math.log(2), 0)
    band = np.minimum(bits // BAND_BITS, bands - 1).astype(np.int64)
    exact = np.minimum(fraction * 2 ** (PATH_BITS + band * BAND_BITS - bits), 2**30)
    word = (cell * bands + band) * batches + (numbers % np.uint64(batches)).astype(np.int64)
    units = np.ceil(exact - dither - 2**-17).astype(np.int64).astype(np.uint64)
    np.add.at(tallies.reshape(-1), word, units)
