"""Numbers as people and Fortran write them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import InputError

_NUMBER = re.compile(
    r"[-+]?(\d+(?:[.,' \u2019]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eEdD]([-+]?\d+)|(?<=\d)([-+]\d{3}))?",
    re.ASCII,
)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def decimal_mark(
    cells: Sequence[str],
    given: str | None,
    where: Callable[[int], str],
    cure: str = 'Set decimal = "," or decimal = ".".',
) -> str:
    """1,500 alone could be either 1.5 or 1500, so a cell like 0,25 or 1.5e3 must settle it."""
    if given or not any("," in cell for cell in cells):
        return given or "."
    evidence: dict[str, int] = {}
    for index, cell in enumerate(cells):
        match = _NUMBER.fullmatch(cell)
        marks = re.findall("[.,]", match[1]) if match else []
        if match and marks:
            if len(set(marks)) == 1 and len(marks) > 1:
                evidence.setdefault(_OTHER[marks[0]], index)
            elif match[2] or not _GROUPED[marks[-1]].fullmatch(match[1]):
                evidence.setdefault(marks[-1], index)
    if len(evidence) == 2:
        first, second = sorted(evidence.values())
        raise InputError(
            f"{where(second)}: {cells[second]!r} and the earlier {cells[first]!r} have different "
            "decimal marks"
        )
    unsure = next(
        (index for index, cell in enumerate(cells) if "," in cell and is_number(cell)), None
    )
    if not evidence and unsure is not None:
        raise InputError(
            f"{where(unsure)}: the comma in {cells[unsure]!r} could mark decimals or thousands. "
            f"{cure}"
        )
    return next(iter(evidence), ".")


def parse(cell: str, mark: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    if not match:
        return None
    digits = match[1]
    if not digits.replace(mark, "", 1).isdigit():
        whole, _, fraction = digits.partition(mark)
        whole = re.sub("[' \u2019]", _OTHER[mark], whole)
        if not _GROUPED[_OTHER[mark]].fullmatch(whole) or not (fraction or "0").isdigit():
            return None
        digits = f"{whole.replace(_OTHER[mark], '')}.{fraction}"
    sign = "-" if cell[0] == "-" else ""
    return float(f"{sign}{digits.replace(',', '.')}e{match[2] or match[3] or 0}")


def is_missing(cell: str) -> bool:
    return cell.lower() in ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--")


def parse_column(
    cells: Sequence[str], mark: str, name: str, where: Callable[[int], str], gaps: bool = False
) -> np.ndarray:
    """With `gaps`, a missing value is NaN."""
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        value = parse(cell, mark)
        if value is None and not (gaps and is_missing(cell)):
            raise InputError(f"{where(index)}: {name} {not_a_number(cell)}")
        values[index] = np.nan if value is None else value
    return values


def not_a_number(cell: str) -> str:
    return f"{cell[:70]!r} is not a number" if cell else "is empty"
