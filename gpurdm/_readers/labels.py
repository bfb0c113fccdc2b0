"""What a column's heading, or a variable's attributes, say about it."""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from .._errors import InputError, warn
from . import vocabulary as known
from .headings import POWER, Heading
from .units import DIFFUSIVITY, TIME, factor_of, parse_unit, plain_maths, to_si
from .vocabulary import words_of

_SHOWN = {"z": "m", "k": "m2/s", "time": "s"}


@dataclass(frozen=True)
class Scale:
    """How a column's numbers become SI, and that in words."""

    size: Fraction
    words: str
    base: float | None = None  # of a logarithm

    def __call__(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return to_si(values if self.base is None else self.base**values, self.size)


@dataclass(frozen=True)
class Label:
    text: str
    words: tuple[str, ...] = ()
    units: tuple[str, ...] = ()  # as written; they may be unknown, or disagree
    factors: tuple[str, ...] = ()  # that are no part of a unit, each with its *, x or /
    logarithm: str = ""
    unread: tuple[str, ...] = ()
    prose: str = ""  # what notes and attributes say of it

    @classmethod
    def of(cls, heading: str, *units: str) -> "Label":
        """`units` are from a row of their own, an attribute or a note."""
        text, parts = plain_maths(heading).strip(), Heading()
        parts.take_heading(text)
        for unit in units:
            parts.take_unit(plain_maths(unit).strip())
        parts.finish()
        words, found, factors, unread = map(
            tuple, (parts.words, parts.units, parts.factors, parts.unread)
        )
        return cls(text, words, found, factors, parts.logarithm, unread, " ".join(parts.remarks))

    def described_as(self, prose: str) -> "Label":
        """A description may say anything, so only what plainly bears on the numbers is taken."""
        prose = plain_maths(prose)
        other = Label.of(re.sub(r"(?i)(base.10|decimal|common) logarithm", "log10", prose))
        own = self.si or known.SI.get(self.role or other.role or "")
        units = [unit for unit in other.units if own in (None, getattr(parse_unit(unit), "si", ""))]
        doubts = known.CHANGES | {"logarithm"} | (set() if self.units else {"index", "year"})
        opens = re.match(r"(?i)\W*(log|ln|lg|base)", prose) or "10" in other.logarithm
        return replace(
            self,
            units=self.units + tuple(filter(parse_unit, units)),
            factors=self.factors
            or tuple(each for each in other.factors if re.fullmatch(f"[*xX]{POWER}", each)),
            logarithm=self.logarithm or other.logarithm * bool(opens),
            unread=self.unread + tuple(set(other.unread) & doubts),
            prose=f"{self.prose} {prose}".strip(),
        )

    @property
    def unit(self) -> str:
        return next(filter(parse_unit, self.units), self.units[0] if self.units else "")

    @property
    def si(self) -> str | None:
        unit = parse_unit(self.unit)
        return unit.si if unit else None

    @property
    def all_words(self) -> set[str]:
        return {*self.words, *words_of(self.prose)}

    @property
    def horizontal(self) -> bool:
        subscript = len(self.words) == 2 and self.words[1] in ("x", "y", "xx", "yy", "xy")
        sideways = subscript or bool(self.all_words & known.HORIZONTAL)
        return sideways and not self.all_words & {"vertical", "diapycnal"}

    @property
    def role(self) -> str | None:
        """z, k or time, by name."""
        words = set(self.words)
        if words & known.OTHER_QUANTITY:
            return None
        if self.words in (("day",), ("days",), ("minutes",), ("seconds",)):
            return "time"
        if self.words == ("t",) and (self.text[:1] == "t" if self.si is None else self.si == TIME):
            return "time" if self.si or not self.unit else None
        if words & {"temperature", "temp", "t", "theta", "tke"} and self.si != DIFFUSIVITY:
            return None
        roles = [role for role, names in known.NAMES.items() if words & names]
        role = next((role for role in roles if self.si == known.SI[role]), next(iter(roles), None))
        return None if role == "k" and self.horizontal else role

    def could_be(self, role: str) -> bool:
        """By unit alone."""
        other = known.OTHER_QUANTITY & set(self.words) or (role == "k" and self.horizontal)
        return self.si == known.SI[role] and not other

    def scale(self, role: str, given: str | None, where: str) -> Scale:
        """`given` is the user's own statement of the unit."""
        key = f"{role}_units"
        label = self._overruled(Label.of("", given)) if given else self
        said = self.text if self.prose in self.text else f"{self.text}: {self.prose}".strip(": ")
        subject = f"{key} = {given!r}" if given else repr(said)
        sizes = set()
        for written in label.units:
            unit = parse_unit(written)
            if unit is None or unit.si != known.SI[role]:
                what = subject if given else f"the unit {written!r} of {subject}"
                raise InputError(
                    f"{where}: {what} cannot be converted to {_SHOWN[role]}. Set {key}."
                )
            sizes.add(unit.size)
        if label.unread or (label.logarithm and role != "k"):
            raise InputError(
                f"{where}: {(label.unread or [label.logarithm])[0]!r} in {subject} is not "
                f"understood. Set {key} to the unit of the numbers as they stand."
            )
        if len(sizes) > 1:
            both = " and ".join(map(repr, dict.fromkeys(label.units)))
            raise InputError(f"{where}: {subject} is given the units {both}. Set {key}.")
        scale = Scale(sizes.pop(), label.unit) if sizes else label._unstated(role, where)
        for written in label.factors:
            factor = factor_of(written.lstrip("*xX/"))
            # "K x 1e4" may mean that the numbers were multiplied, or that they should be. Only a
            # small factor on m2/s has one likely meaning.
            plain = written[0] != "/" and role == "k" and factor < 1 and scale.size >= 1
            if not factor or not plain or label.logarithm or len(label.factors) > 1:
                shown, power = label.unit or _SHOWN[role], float(factor) or 1
                raise InputError(
                    f"{where}: the factor {written!r} in {subject} could multiply or divide. Set "
                    f'{key} = "{power:g} {shown}" or "{1 / power:g} {shown}", the worth of a 1.'
                )
            scale = Scale(scale.size * factor, f"{float(factor):g} x {scale.words}")
        if not label.logarithm:
            return scale
        base = math.e if label.logarithm[-1] in "ne" else 10.0
        return Scale(scale.size, f"{scale.words}, as {'log10' if base == 10 else 'ln'}", base)

    def _overruled(self, given: "Label") -> "Label":
        """A factor beside the unit stays, unless the user's unit may have taken it in."""
        own, stated = parse_unit(self.unit), parse_unit(given.unit)
        taken_in = (
            given.factors or re.match(r"[xX*]? *[\d.]", given.unit) or own not in (None, stated)
        )
        return replace(
            given,
            units=given.units or (given.text,) * (not given.factors and not given.logarithm),
            factors=given.factors if taken_in else self.factors,
            logarithm=given.logarithm or self.logarithm,
        )

    def _unstated(self, role: str, where: str) -> Scale:
        if role == "time" and {"date", "datetime"} & set(self.words):
            raise InputError(
                f"{where}: {self.text!r} holds plain numbers, which could be a spreadsheet's "
                "days. Write dates like 2024-03-31 06:00, or set time_units."
            )
        if role == "time" and (unit := parse_unit("".join(self.words[:1]))) and unit.si == TIME:
            return Scale(unit.size, self.words[0])
        if role == "time" and {"hour", "hours"} & set(self.words):
            return Scale(Fraction(3600), "h")
        return Scale(Fraction(1), f"{_SHOWN[role]} as no unit is given")

    def heights(
        self, values: np.ndarray, stated: str | None, given: str | None, where: str
    ) -> tuple[np.ndarray, str]:
        """With z up, and which way the values point. The file's attribute is `stated`, and the
        user's option `given`."""
        low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
        negative = low < 0 and high <= -0.1 * low  # all but a raised surface
        if (given or stated or self._direction()) != "down":
            return values, "positive up"
        if negative and not given:
            return values, "positive up, since these depths are negative"
        if negative:
            warn(
                f'{where}: positive = "down" puts these negative values above 0, up to '
                f'{-low:g} m. If they lie under a surface, set positive = "up".',
                UserWarning,
            )
        elif -low > high and not given:
            raise InputError(
                f"{where}: {self.text!r} counts downwards, but most of its range is negative. "
                'Set positive = "up" or "down".'
            )
        return 0.0 - values, "positive down"

    def _direction(self) -> str:
        for text in (self.text, self.prose):
            words = words_of(text.replace(".", ""))
            ways = [word[:4] for word in words if re.fullmatch("(up|down)(wards?)?", word)]
            if ways:
                return "down" if (ways[0] == "down") != ("negative" in words) else "up"
            if {"above", "agl", "asl", "amsl", "mab", "masl", "magl"} & set(words):
                return "up"
            if (known.DOWN | {"below", "bsl", "bsf", "bgl", "mbs", "mbsl", "mbsf"}) & set(words):
                return "down"
        return "up"
