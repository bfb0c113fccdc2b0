"""Finds the quantities in one file of a tower's records."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpurdm._errors import InputError, suggestion, warn
from gpurdm._readers.records import Column, read_records
from gpurdm._readers.stamps import Stamps, find_stamps, is_stamp

from .headings import QUANTITIES, TIMES, is_gap_filled, meaning, size_of, split, was_unknown

# A column's rank, the column, its unit, its values, and where those are unreadable.
_Candidate = tuple[int, Column, str, np.ndarray, np.ndarray]


class TowerFile:
    """One file of a tower's records, which notes the columns that are read from it.

    `named` holds the headings that the case gives, by quantity. This file may lack some of them.
    """

    def __init__(self, source: object, named: dict[str, str], as_format_2: bool) -> None:
        self._named, self._as_format_2 = named, as_format_2
        self._records = records = read_records(
            source,
            Path(),
            "tower.file",
            lambda each: bool(meaning(each) or self._key(each) or is_stamp(each)),
        )
        self.name, self.damaged, self.headings = records.name, records.damaged, records.headings
        self.named = {self._key(each.heading) for each in records.columns}
        self.unreadable = np.zeros(len(records.lines), bool)
        self.used: dict[str, str] = {}  # headings, by quantity
        self.unitless: list[str] = []
        self.assumed: list[str] = []
        self._found: dict[str, list[_Candidate]] = {}

    def _key(self, heading: str) -> str | None:
        """Return the quantity for which the case names this heading, if there is one."""
        forms = heading.strip().lower(), split(heading)[0]
        return next(
            (key for key, name in self._named.items() if name.strip().lower() in forms), None
        )

    def _candidates(self, quantity: str) -> list[_Candidate]:
        """Return the columns that may hold a quantity, the best first."""
        if quantity not in self._found:
            found = []
            for column in self._records.columns:
                usual, rank, unit = meaning(column.heading) or ("", 0, "")
                if (key := self._key(column.heading)) == quantity:
                    found.append((0, column, split(column.heading)[1] or unit))
                elif self._as_format_2 and was_unknown(column.heading):
                    continue
                elif usual == quantity and not key and quantity not in self.named:
                    found.append((rank, column, unit))
            self._found[quantity] = [
                (
                    rank,
                    column,
                    unit or column.unit,
                    *self._records.numbers(column, self._as_format_2),
                )
                for rank, column, unit in sorted(found, key=lambda each: each[0])
            ]
        return self._found[quantity]

    def _filled(self, quantity: str) -> list[_Candidate]:
        """Return the candidate columns that hold at least one number."""
        return [each for each in self._candidates(quantity) if not np.isnan(each[3]).all()]

    def holds(self, quantity: str) -> bool:
        return bool(self._filled(quantity))

    def values(self, quantity: str, only_if_clear: bool = False) -> np.ndarray | None:
        """Return a quantity in SI units with NaN for gaps, or None if no column holds it.

        With `only_if_clear`, a doubtful column also gives None, and nothing is noted or warned of.
        """
        if not (found := self._filled(quantity)):
            return None
        rank, column, written, values, odd = found[0]
        others = [each for each in found if not np.array_equal(each[3], values, equal_nan=True)]
        rivals = [each[1].heading for each in others if each[0] == rank]
        unit = QUANTITIES[quantity][0]
        size = size_of(written, unit)
        if only_if_clear:
            return None if rivals or size is None else values * size
        if rivals and quantity != "air_pressure":  # any level gives the air's density
            raise InputError(
                f"{self.name} has several columns for {quantity}: {column.heading}, "
                f"{', '.join(rivals)}. "
                f'Choose the sonic\'s, as in columns = {{{quantity} = "{column.heading}"}}.'
            )
        if size is None:
            raise InputError(
                f"{self.name}: {column.heading} is in {written!r}, which cannot be converted to "
                f"{unit}"
            )
        self.used[quantity] = column.heading
        if (odd & ~self.unreadable & ~self.damaged).any():
            warn(self._records.not_a_number(column, odd & ~self.damaged), UserWarning)
        self.unreadable |= odd
        if unit and not written and quantity != "air_pressure":
            self.unitless.append(f"{column.heading} in {unit}")
        if others:
            passed = ", ".join(each[1].heading for each in others)
            self.assumed.append(f"{quantity} is {column.heading}, and not {passed}")
        if is_gap_filled(column.heading):
            self.assumed.append(f"the filled gaps of {column.heading} are as good as measured")
        return values * size

    def lack(self, *quantities: str) -> InputError:
        """Return an error that says why the file gives none of these equivalent quantities."""
        empty = [each for quantity in quantities for each in self._candidates(quantity)]
        if self.damaged.all():
            return InputError(
                f"{self.name} has no usable row: its rows and its headings differ in length"
            )
        for _, column, _, _, odd in empty:
            if odd.any():
                return InputError(self._records.not_a_number(column, odd))
        if empty:
            heading = empty[0][1].heading
            return InputError(f"{self.name} has no usable row: {heading} has a number in none")
        headings = ", ".join(self.headings[:12])[:200]
        return InputError(
            f"{self.name} has no column for {quantities[0]}; its headings begin {headings}. "
            f'Name it in [tower], as in columns = {{{quantities[0]} = "HEADING"}}.'
        )

    def stamps(self) -> Stamps | None:
        """Return the times of the file's rows, or None if it has none."""
        by_key = {self._key(each.heading): each for each in self._records.columns}
        key = next((each for each in reversed(TIMES) if each in by_key), None)
        stamps = find_stamps(self._records, by_key[key] if key else None)
        if stamps and key and TIMES[key]:
            assumed = tuple(words for words in stamps.assumed if "interval" not in words)
            return replace(stamps, marks=TIMES[key], assumed=assumed)
        return stamps


def check_names(named: dict[str, str], files: list[TowerFile]) -> None:
    """Refuse a heading that the case names but no file has, or that is of another kind."""
    for quantity, heading in named.items():
        key = "tower." + (quantity if quantity == "boundary_layer_height" else "columns")
        if not any(quantity in each.named for each in files):
            hint = suggestion(heading, files[0].headings[:600])[:300]
            raise InputError(f"{key}: {files[0].name} has no column {heading!r}. {hint}")
        usual = (meaning(heading) or [""])[0]
        if quantity.startswith("sigma") and usual.endswith("variance"):
            raise InputError(f"{key}: {heading!r} is a variance; name it as {usual}")
        if quantity.endswith("variance") and usual.startswith("sigma"):
            raise InputError(f"{key}: {heading!r} is a standard deviation; name it as {usual}")
