"""The rows of the array that holds a flow's particles, as in kernels/engines/flow/params.h."""

import numpy as np

COLUMN, A, B, LEVEL, BIRTH_TIME, NOTE, OFFSET, TAG, CURRENT, CORRECTED, BLOCKED = range(11)
AFLOAT, DEPOSITED, EXITED, WAITING = range(4)
TERMS = ("released", "remaining", "outside", "deposited", "exited", "sampled", "shown")


def integers(state: np.ndarray) -> np.ndarray:
    """Return a view of the state for its rows that hold whole numbers."""
    return state.view(f"i{state.itemsize}")


def sort(state: np.ndarray) -> None:
    """Order the particles by column, so that neighbours share lines of the cache and those that do
    not move share packs. No draw changes."""
    words = integers(state)
    order = np.where(words[TAG] & 3 == AFLOAT, words[COLUMN], 2**31 - 1).argsort()
    for row in words:
        row[:] = row[order]
