"""The array that holds a flow's particles, as (row, particle). kernels/engines/flow/rows.h names
and explains its rows."""

import numpy as np

from gpurdm._backends.packing import constant, enumeration

HEADER = "engines/flow/params.h"
Row, Fate = enumeration(HEADER, "Row"), enumeration(HEADER, "Fate")
TERMS = tuple(name.removeprefix("TERM_").lower() for name in vars(enumeration(HEADER, "Term")))[:-1]
FATE_BITS, Block = constant(HEADER, "FATE_BITS"), enumeration(HEADER, "Block")
PARTICLE_HEADER = "engines/flow/particle_params.h"
Task, KEY_BITS = enumeration(PARTICLE_HEADER, "Task"), constant(PARTICLE_HEADER, "KEY_BITS")
PathTerm = enumeration(HEADER, "PathTerm")


def integers(state: np.ndarray) -> np.ndarray:
    """Return a view of the state for its rows that hold whole numbers."""
    return state.view(f"i{state.itemsize}")


def fates(state: np.ndarray) -> np.ndarray:
    """Return each particle's Fate."""
    return integers(state)[Row.TAG] & (2**FATE_BITS - 1)


def release_numbers(state: np.ndarray) -> np.ndarray:
    """Return the number of each particle's release."""
    return integers(state)[Row.TAG] >> FATE_BITS
