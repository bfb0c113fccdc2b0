"""Estimates from tallies along particles' paths, with errors from the scatter between batches.

kernels/core/path_tally.h makes the tallies. A particle belongs to the batch that is its number
modulo the number of batches, so the batches are independent, and do not depend on how a run was
divided among workers or extended.
"""

import numpy as np

from .._backends.counters import BAND_BITS, PATH_BITS
from .scores import Field, along_outputs


def batch_count(cells: int) -> int:
    """Return the number of batches for a tally of so many cells. With n of them a standard error is
    itself uncertain by 1 / sqrt(2 n), but each takes 8 bytes a cell."""
    return 32 if cells <= 2**21 else 16 if cells <= 2**24 else 8


def batch_sums(words: np.ndarray) -> np.ndarray:
    """Return each batch's sum of scores, given words whose last two axes are the band and the
    batch. A particle of the largest weight scores 1 in all, over the time that the tally covers."""
    worth = 2.0 ** (-PATH_BITS - BAND_BITS * np.arange(words.shape[-2]))
    return np.einsum("...wb,w->...b", words.astype(float), worth)


def batch_sizes(batches: int, particles: int, first: int = 0) -> np.ndarray:
    """Return how many of the particles from number `first` on belong to each batch."""
    return particles // batches + ((np.arange(batches) - first) % batches < particles % batches)


def deviations_of(amounts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each batch's departure from its part of the total, scaled so that the squares sum to
    the total's variance. The last axis of `amounts` is the batch, and `sizes` are its particles."""
    used = int(np.count_nonzero(sizes))
    fractions = sizes / np.maximum(sizes.sum(), 1)
    apart = amounts - amounts.sum(axis=-1, keepdims=True) * fractions
    return apart * np.sqrt(used / max(used - 1, 1))


def typical_weight(value: np.ndarray, variance: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return what one particle typically adds to a cell that it visits, given the sums over all
    cells of the values and of their variances. That is at most its `whole` amount."""
    is_noisy = variance > 1e-9 * value * whole  # if all stay in one cell, only rounding is left
    return np.minimum(np.divide(variance, value, 1.0 * whole, where=is_noisy), whole)


def from_deviations(value: np.ndarray, deviations: np.ndarray, whole: np.ndarray) -> Field:
    """Return the field of some values, whose first axis is the output. `whole` is the amount that
    one particle stands for at each output."""
    variance = np.einsum("...b,...b->...", deviations, deviations)
    totals = (np.nan_to_num(each).reshape(len(whole), -1).sum(axis=1) for each in (value, variance))
    typical = along_outputs(typical_weight(next(totals), next(totals), whole), value)
    return Field(value, variance, typical, None, deviations, along_outputs(whole, value))
