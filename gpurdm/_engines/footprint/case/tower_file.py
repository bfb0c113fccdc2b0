"""Finds the quantities of a tower's file by the names that EddyPro, AmeriFlux and FLUXNET use."""

import math
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpurdm._errors import InputError, suggestion
from gpurdm._readers.records import Column, read_records
from gpurdm._readers.stamps import Stamps, find_stamps, is_stamp
from gpurdm._readers.units import LENGTH, VELOCITY, parse_unit, plain_maths

_ANGLE, _VARIANCE, _HEAT = "degrees", "m2 s-2", "W m-2"
# Each quantity's unit, and its names, the best first. Its own name always serves.
_QUANTITIES = {
    "friction_velocity": (VELOCITY, "u* ustar u_star u_* u_"),
    "obukhov_length": (LENGTH, "l mo_length monin_obukhov_length"),
    "stability": ("", "zl (z_d)/l z/l"),
    "wind_direction": (_ANGLE, "wind_dir wd wdir winddir"),
    "wind_speed": (VELOCITY, "ws ws_f windspeed"),
    **{
        f"sigma_{axis}": (VELOCITY, f"{axis}_sigma {axis}_sd {axis}_std sigma{axis} \u03c3{axis}")
        for axis in "uvw"
    },
    **{f"{axis}_variance": (_VARIANCE, f"{axis}_var var_{axis}") for axis in "uvw"},
    "heat_flux": (_HEAT, "h hs h_f_mds sensible_heat_flux"),
    "air_pressure": ("", "pa pa_f pa_ep"),
    "roughness_length": (LENGTH, ""),  # only if `columns` names it
    "time": ("", ""),  # likewise
}
_SPELLINGS: dict[str, dict[str, float]] = {
    _ANGLE: {
        r"(deg(rees?)?|\u00b0|o)(fromnorth|n)?|decimaldegrees": 1,
        "rad(ians?)?": 180 / math.pi,
    },
    _VARIANCE: {r"m2/?s-?2|\(m/s\)2": 1, r"cm2/?s-?2": 1e-4},
    _HEAT: {r"w1?/?m-?2": 1},
}
_POSITION = re.compile(r"(_pi)?(_f)?(_\d+(_\d+_(\d+|a))?)?$")  # AmeriFlux's qualifiers


def _size(written: str, unit: str) -> float | None:
    """Of a written unit, in the quantity's own."""
    text = re.sub(r"\+1(?!\d)", " ", plain_maths(written).strip("[] ")).replace("+", "")
    if not unit or text in ("", "-", "--"):
        return 1
    if unit in _SPELLINGS:
        text = re.sub(r"[\s_^*.]", "", text.lower())
        return next(
            (size for form, size in _SPELLINGS[unit].items() if re.fullmatch(form, text)), None
        )
    found = parse_unit("m/s" if text == "ms-1" else text)
    return float(found.size) if found and found.si == unit else None


def _split(heading: str) -> tuple[str, str]:
    """A name in lower case, and a unit in brackets after it."""
    found = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", heading.strip())
    name, unit = found.groups() if found else (heading.strip(), "")
    return re.sub(r"[\s.-]+", "_", name.lower()), unit


@cache
def _meaning(heading: str) -> tuple[str, int, str] | None:
    """The quantity, how well the name fits it, and the unit that the heading gives."""
    name, written = _split(heading)
    if re.match(r"h\b", heading):  # an hour or a height, where H is the heat flux
        return None
    for quantity, (unit, names) in _QUANTITIES.items():
        known = [quantity, *names.split()] if names else []
        for rank, each in enumerate(known):
            rest = name[len(each) :]
            if name.startswith(each) and _POSITION.fullmatch(rest):
                return quantity, 2 * rank + bool(rest), written
            suffixed = name.startswith(each) and unit and not written and re.match("_?[_/]", rest)
            if suffixed and rest.strip("_/") and _size(rest.strip("_/"), unit):
                return quantity, 2 * rank, rest.strip("_/")
    return None


class TowerFile:
    def __init__(self, source: Any, folder: Path, named: dict[str, str]) -> None:
        for quantity in named:
            if quantity not in _QUANTITIES:
                hint = suggestion(quantity, _QUANTITIES)
                raise InputError(f"tower.columns: {quantity!r} is not known. {hint}")
        self._named = named
        self._records = records = read_records(
            source,
            folder,
            "tower.file",
            lambda each: bool(_meaning(each) or self._key(each) or is_stamp(each)),
        )
        self.name, self.damaged = records.name, records.damaged
        self.unreadable = np.zeros(len(records.lines), bool)
        self.used: dict[str, str] = {}  # headings, by quantity
        for quantity, heading in named.items():
            if not any(self._key(each.heading) == quantity for each in records.columns):
                hint = suggestion(heading, records.headings[:600])[:300]
                raise InputError(f"tower.columns: {self.name} has no column {heading!r}. {hint}")
            usual = (_meaning(heading) or [""])[0]
            if quantity.startswith("sigma") and usual.endswith("variance"):
                raise InputError(f"tower.columns: {heading!r} is a variance; name it as {usual}")

    def _key(self, heading: str) -> str | None:
        forms = heading.strip().lower(), _split(heading)[0]
        return next(
            (key for key, name in self._named.items() if name.strip().lower() in forms), None
        )

    def is_named(self, quantity: str) -> bool:
        return quantity in self._named

    def _candidates(self, quantity: str) -> list[tuple[int, Column, str]]:
        found = []
        for column in self._records.columns:
            meaning = _meaning(column.heading)
            if (key := self._key(column.heading)) == quantity:
                found.append((0, column, _split(column.heading)[1] or (meaning or ("", 0, ""))[2]))
            elif meaning and meaning[0] == quantity and not key and quantity not in self._named:
                found.append((meaning[1], column, meaning[2]))
        return sorted(found, key=lambda each: each[0])

    def values(self, quantity: str, only_if_clear: bool = False) -> np.ndarray | None:
        """In SI, with NaN for gaps. None if no column holds any."""
        found = [
            (rank, column, unit, *self._records.numbers(column))
            for rank, column, unit in self._candidates(quantity)
        ]
        found = [each for each in found if not np.isnan(each[3]).all()]
        if not found:
            return None
        rank, column, written, values, odd = found[0]
        rivals = [
            each[1].heading
            for each in found
            if each[0] == rank and not np.array_equal(each[3], values, equal_nan=True)
        ]
        if rivals and only_if_clear:
            return None
        if rivals and not quantity.startswith("air_"):  # any level gives the air's density
            raise InputError(
                f"{self.name} has several columns for {quantity}: {column.heading}, "
                f"{', '.join(rivals)}. "
                f'Choose the sonic\'s, as in columns = {{{quantity} = "{column.heading}"}}.'
            )
        unit, written = _QUANTITIES[quantity][0], written or column.unit
        if (size := _size(written, unit)) is None:
            raise InputError(
                f"{self.name}: {column.heading} is in {written!r}, which cannot be converted to "
                f"{unit}"
            )
        if not only_if_clear:
            self.used[quantity] = column.heading
            self.unreadable |= odd
        return values * size

    def lack(self, *quantities: str) -> InputError:
        empty = [column.heading for each in quantities for _, column, _ in self._candidates(each)]
        if self.damaged.all():
            return InputError(
                f"{self.name} has no usable row: its rows and its headings differ in length"
            )
        if empty:
            return InputError(f"{self.name} has no usable row: {empty[0]} has a number in none")
        headings = ", ".join(self._records.headings[:12])[:200]
        return InputError(
            f"{self.name} has no column for {quantities[0]}; its headings begin {headings}. "
            f'Name it in [tower], as in columns = {{{quantities[0]} = "HEADING"}}.'
        )

    def stamps(self) -> Stamps | None:
        columns = self._records.columns
        return find_stamps(
            columns, next((each for each in columns if self._key(each.heading) == "time"), None)
        )
