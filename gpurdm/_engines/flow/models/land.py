"""Tells water from land, and a sea bed from a cut, in files that do not plainly say."""

import re
from collections.abc import Callable

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.attributes import attributes

from .files import Files

_MOST_RECORDS = 24  # in which zeros must last


def named_or_found(
    files: Files, key: str, given: object, standard: str, names: tuple[str, ...] = ()
) -> str | None:
    """Return the variable that `flow.key` names, or else the first whose standard name fits a
    pattern, or else the first of the usual names. A key that is no name asks for none."""
    if not isinstance(given, str | None):
        return None
    if given is not None:
        if not files.find(given):
            raise InputError(f"flow.{key}: {files.name} has no {given!r}")
        return given
    kinds = {name: str(attributes(each).get("standardname")) for name, each in files.arrays.items()}
    found = sorted((name for name in kinds if re.fullmatch(standard, kinds[name])), key=kinds.get)  # type: ignore[arg-type]
    if found[1:]:
        files.findings.assume(f"{found[0]} for flow.{key}, and not {' or '.join(found[1:])}")
    return found[0] if found else files.find(*names)


def packing_unit(files: Files, name: str) -> float:
    """Return the largest size that a packed variable may give for a value of 0."""
    array = files.arrays[name]
    scale = attributes(array).get("scalefactor", array.encoding.get("scale_factor", 0))
    return 0.501 * abs(float(np.ravel(scale)[0]))


def never_moves(files: Files, is_still: Callable[[int], np.ndarray]) -> np.ndarray:
    """Return the cells whose currents are 0 throughout, from a test of one record."""
    still = np.True_
    for record in reversed(files.sample(_MOST_RECORDS)):
        if not (still := still & is_still(record)).any():
            break
    return np.asarray(still)


def land_is_zeros(still: np.ndarray) -> bool:
    """Return whether still cells, as (level, row, column), are land. The centre of an eddy or a
    line of no current is not, so some level must have both a block of them and cells that move."""
    blocks = still[:, 1:, 1:] & still[:, 1:, :-1] & still[:, :-1, 1:] & still[:, :-1, :-1]
    return bool((blocks.any(axis=(1, 2)) & ~still.all(axis=(1, 2))).any())


def water_by_mask(files: Files, name: str, mask: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return where a mask has water. Models disagree on which value that is, and some misname
    theirs, so the side that alone has currents decides if there is one."""
    ones = np.broadcast_to(mask > 0.5, moves.shape)
    kind = str(attributes(files.arrays[name]).get("standardname", name)).lower()
    marks_land, sides = "land" in kind, (moves[ones].any(), moves[~ones].any())
    if sides[0] != sides[1] and marks_land != sides[1]:
        marks_land = not marks_land
        files.findings.assume(
            f"{name} is 1 {'on land' if marks_land else 'at sea'}, by the currents"
        )
    return ones != marks_land
