"""What a column's heading, or a variable's name, says about it."""

import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from .._errors import InputError
from .units import DIFFUSIVITY, LENGTH, TIME, parse_unit, tidy

DIMENSIONS = {"z": LENGTH, "k": DIFFUSIVITY, "time": TIME}
_SI = {"z": "m", "k": "m2/s", "time": "s"}
_DOWN = {"depth", "depths", "dep", "depthw", "deptht", "tiefe", "profondeur"}
_NAMES = {
    "k": {"k", "kz", "kzz", "kv", "kh", "kt", "ks", "krho", "kappa", "keddy", "diffusivity"}
    | {"diffusion", "diff", "nuh", "nus", "aks", "akt", "avt", "avs", "difvho", "difvso"},
    "z": {"z", "zi", "zw", "height", "heights", "altitude", "alt", "elevation"} | _DOWN,
    "time": {"time", "date", "datetime", "timestamp", "hour", "hours"},
}
# These make a heading something other than the quantity itself.
_NOT_IT = {
    "viscosity",
    "horizontal",
    "error",
    "err",
    "std",
    "stderr",
    "uncertainty",
    "flag",
    "gradient",
}
_ASIDES = (
    r"\b(positive|up|upwards?|down|downwards?|a[gs]l|amsl|msl|(above|below)\b.*|z\s*,\s*t|[zt])\b"
)
_UNKNOWN_UNITS = re.compile(
    r"h?pa|[dm]?bar|mb|mi|miles?|yd|inch(es)?|fathoms?|yr|years?|log(10)?|ln|[a-z]+2"
)


@dataclass(frozen=True)
class Label:
    text: str
    words: tuple[str, ...]
    unit: str  # as written; may be empty or unknown

    @classmethod
    def of(cls, heading: str, unit: str = "") -> "Label":
        text = tidy(heading).strip()
        brackets = [
            re.sub(_ASIDES, "", inner, flags=re.I).strip(" ,;")
            for inner in re.findall(r"[(\[{]([^)\]]*)[)\]}]", text)
        ]
        bare = re.sub(r"[(\[{][^)\]]*[)\]}]", " ", text)
        brackets = [inner for inner in [unit.strip("()[] "), *brackets] if inner]
        unit = next(
            (inner for inner in brackets if parse_unit(inner)), brackets[0] if brackets else ""
        )
        if not unit:
            bare = re.sub(r"(?<=[ _])(a[gs]l|amsl)$", "", bare, flags=re.I)
            for cut in re.finditer(r"[ _/,.:-]+(in )?|(?<=[a-z])(?=[A-Z])", bare):
                if (
                    cut.start()
                    and parse_unit(bare[cut.end() :])
                    and bare[cut.end() :].strip().lower()
                    not in _SUBSCRIPTS.get(bare[: cut.start()].lower(), ())
                ):
                    bare, unit = bare[: cut.start()], bare[cut.end() :].strip()
                    break
        words = re.findall(
            r"[a-z]+\d*",
            re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).replace("\u03ba", "kappa").lower(),
        )
        return cls(text, tuple(words), unit)

    @property
    def role(self) -> str | None:
        """z, k or time, by name."""
        unit, words = parse_unit(self.unit), set(self.words)
        if words & _NOT_IT:
            return None
        if self.words == ("t",) and (self.text[0] == "t" if unit is None else unit[1] == TIME):
            return "time" if unit or not self.unit else None
        if words & {"temperature", "temp", "t", "theta", "tke"} and not (
            unit and unit[1] == DIFFUSIVITY
        ):
            return None
        roles = [role for role, names in _NAMES.items() if words & names]
        fitting = [role for role in roles if unit and unit[1] == DIMENSIONS[role]]
        return next(iter(fitting or roles), None)

    def could_be(self, role: str) -> bool:
        """By unit alone."""
        unit = parse_unit(self.unit)
        return unit is not None and unit[1] == DIMENSIONS[role] and not _NOT_IT & set(self.words)

    def size(self, role: str, given: str | None, where: str) -> tuple[Fraction, str]:
        """The unit's size in SI, and its name for the summary."""
        key, written = f"{role}_units", given or self.unit
        if not written:
            if odd := [
                word
                for word in self.words
                if _UNKNOWN_UNITS.fullmatch(word)
                or (word != self.words[0] and len(word) > 1 and parse_unit(word))
            ]:
                raise InputError(
                    f"{where}: {odd[0]!r} in {self.text!r} is not understood. Set {key}."
                )
            if role == "time" and {"date", "datetime"} & set(self.words):
                raise InputError(
                    f"{where}: {self.text!r} holds plain numbers, which could be a spreadsheet's "
                    "days. Write dates like 2024-03-31 06:00, or set time_units."
                )
            if role == "time" and {"hour", "hours"} & set(self.words):
                return Fraction(3600), "h"
            return Fraction(1), f"{_SI[role]} as no unit is given"
        if not given and {"log", "log10", "ln"} & set(self.words):
            raise InputError(f"{where}: {self.text!r} is a logarithm; give the values themselves")
        unit = parse_unit(written)
        if unit is None or unit[1] != DIMENSIONS[role]:
            subject = f"{key} = {given!r}" if given else f"the unit {written!r} of {self.text!r}"
            raise InputError(f"{where}: {subject} cannot be converted to {_SI[role]}. Set {key}.")
        return unit[0], written

    def heights(
        self, values: np.ndarray, positive: str | None, where: str
    ) -> tuple[np.ndarray, str]:
        """With z up, and which way the file's values point."""
        if positive is None:
            stated = re.search(r"(?<![a-z])(up|down)(wards?)?(?![a-z])", self.text.lower())
            if stated:
                positive = stated[1]
            elif _DOWN & set(self.words) or "below" in self.text.lower():
                if np.nanmax(values) <= 0 and np.nanmin(values) < 0:
                    raise InputError(
                        f"{where}: {self.text!r} is a depth, which counts downwards, "
                        "but its values "
                        'are negative. If they are heights, set positive = "up".'
                    )
                positive = "down"
        return (0.0 - values, "positive down") if positive == "down" else (values, "positive up")


# In K_h or K_m the letter is a subscript, not a unit.
_SUBSCRIPTS = dict.fromkeys(("k", "kappa", "nu"), ("h", "m", "s", "d"))
