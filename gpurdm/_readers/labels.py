"""What a column's heading, or a variable's attributes, say about it.

A heading is taken apart into a logarithm, factors, units and a name. Whatever else could change the
meaning of its numbers is kept as `unread`, and refused if the column is used.
"""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from .._errors import InputError, warn
from . import vocabulary as known
from .units import DIFFUSIVITY, FACTOR, LENGTH, TIME, factor_of, parse_unit, plain_maths, to_si

_SHOWN = {"z": "m", "k": "m2/s", "time": "s"}
_ASIDES = re.compile(
    r"\b(positive|negative|up|upwards?|down|downwards?|[ab]\.?[gs]\.?l\b\.?(?!\w)|amsl|msl|bsf|"
    r"units?( of|:)?|"
    r"(above|below|relative to)\b[a-z ]*|in(?= \S)|[zt])(?!\w)",
    re.I,
)
_BRACKET = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_LOG = re.compile(r"(?<![a-z])(log[_ ]?10|log_?e|log|lg|ln)(?![a-jl-z\d])", re.I)
_LOG_LAW = re.compile(r"log[-_ ]?(law|profile|layer|wind|normal|spaced)", re.I)
_POWER = r"(?:10\^[-+]?\d\d?|10-\d\d?|(?:\d+\.?\d*)?[eE][-+]\d\d?|1[eE]\d\d?|10{2,}|0?\.0*1)(?!\d)"
_SCALED = re.compile(
    rf"(?P<by>[*/]|(?<![a-zA-Z])[xX]|[xX](?=10|1[eE]))[ _]*(?P<factor>{FACTOR})"
    rf"|(?<![a-zA-Z\d.^-])(?P<power>{_POWER})(?![\d.])"
)
# With no brackets round it, only a unit in common use is one: K_ms is no time, nor z_dam a length.
_EVERYDAY: dict[str, set] = {
    LENGTH: set(
        map(Fraction, ("1e-3", "0.01", "0.1", "1", "1000", "0.3048", "0.9144", "1609.344"))
    ),
    TIME: {1, 60, 3600, 86400},
}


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
        parts = _Parts()
        parts.take_heading(plain_maths(heading).strip())
        for unit in units:
            parts.take_unit(plain_maths(unit).strip())
        return parts.label(plain_maths(heading).strip())

    def described_as(self, prose: str) -> "Label":
        """A description may say anything, so only what bears on the numbers is taken from it."""
        other = Label.of(prose)
        return replace(
            self,
            units=self.units + tuple(unit for unit in other.units if parse_unit(unit)),
            factors=self.factors or other.factors,
            logarithm=self.logarithm or other.logarithm,
            unread=self.unread + tuple(set(other.unread) & known.FUNCTIONS - {"sigma"}),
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
        return {*self.words, *_words(self.prose)}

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
            plain = written[0] == "/" or (role == "k" and factor < 1 and scale.size >= 1)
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
            words = _words(text.replace(".", ""))
            ways = [word[:4] for word in words if re.fullmatch("(up|down)(wards?)?", word)]
            if ways:
                return "down" if (ways[0] == "down") != ("negative" in words) else "up"
            if {"above", "agl", "asl", "amsl", "mab", "masl"} & set(words):
                return "up"
            if (known.DOWN | {"below", "bsl", "bsf", "bgl", "mbsl"}) & set(words):
                return "down"
        return "up"


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).replace("\u03ba", "kappa")
    return re.findall(r"[a-z]+\d*", text.lower())


class _Parts:
    """Collects what a heading says, piece by piece."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self.units: list[str] = []
        self.factors: list[str] = []
        self.unread: list[str] = []
        self.remarks: list[str] = []  # in brackets, so they may be units that are not known
        self.logarithm = ""

    def label(self, text: str) -> Label:
        if not self.units:
            harmless = known.REMARKS | known.HORIZONTAL | set().union(*known.NAMES.values())
            self.units = [
                remark for remark in self.remarks if not set(_words(remark) or [""]) <= harmless
            ]
        return Label(
            text,
            tuple(self.words),
            tuple(self.units),
            tuple(self.factors),
            self.logarithm,
            tuple(self.unread),
            " ".join(remark for remark in self.remarks if remark not in self.units),
        )

    def take_heading(self, text: str) -> None:
        text = self._without_logarithm(text)
        while inner := _BRACKET.search(text):
            self.take_unit(inner[1])
            text = f"{text[: inner.start()]} {text[inner.end() :]}"
        text = re.sub(r"(?<=[ _])(a[gs]l|amsl) *$", "", text, flags=re.I).strip(" _")
        if (scaled := _SCALED.search(text)) and not scaled.start():
            self.unread.append(scaled[0])  # 10^-4 K is the column's content, or else its unit
            text = text[scaled.end() :]
        name = self._without_unit(text) or self._without_unit(self._without_factors(text), True)
        name = self._without_factors(name)
        self.words += _words(name)
        self._check(name)

    def take_unit(self, text: str) -> None:
        while inner := _BRACKET.search(text := self._without_logarithm(text)):
            self.take_unit(inner[1])
            text = f"{text[: inner.start()]} {text[inner.end() :]}"
        for whole in re.split(r"[,;](?!\d)", text):
            part = _ASIDES.sub(" ", whole).strip()
            if not parse_unit(part):
                part = self._without_factors(part, bracketed=True).strip(" _")
            if parse_unit(part):
                self.units.append(part)
            elif part:
                self.remarks.append(part)
                self._check(part)

    def _without_logarithm(self, text: str) -> str:
        text = _LOG_LAW.sub(r"\1", text)
        found = _LOG.search(text)
        # K_log may as well be the K of a logarithmic layer.
        if not found or self.logarithm or (found[1].lower() == "log" and found.start() > 0):
            return text
        self.logarithm, rest = found[1].lower(), text[found.end() :]
        argument = re.match(r" *[(\[](.*)[)\]]", rest) if not found.start() else None
        if argument and not re.fullmatch(r"[^()\[\]]*[)\]].*", argument[1]):
            rest = f"{argument[1]} {rest[argument.end() :]}"
        elif not found.start():
            rest = re.sub(r"^ *[(\[]([^()\[\]]*)[)\]]", r"\1", rest)
        return f"{text[: found.start()]} {rest}".strip(" _")

    def _without_factors(self, text: str, bracketed: bool = False) -> str:
        def take(found: re.Match[str]) -> str:
            before, rest = text[: found.start()], text.replace(found[0], "").strip()
            word = "".join(_words(before)[-1:])
            named = not word or parse_unit(word) or Label("", (word,)).role
            if found["by"] or (bracketed and (not rest or parse_unit(rest))):
                self.factors.append((found["by"] or "x") + (found["factor"] or found["power"]))
            elif named or word in known.FACTORS or not (found[0].isdigit() or "=" in before):
                self.unread.append(found[0])  # K_1e-4 may be a run's name; station 100 surely is
            return " "

        return _SCALED.sub(take, text)

    def _without_unit(self, text: str, anyway: bool = False) -> str:
        """The name before a unit that ends the text. With no such unit, all of it or nothing."""
        stated = [unit.si for unit in map(parse_unit, self.units) if unit]
        for cut in re.finditer(r"[ _/,.:-]+(in )?|(?<=[a-z])(?=[A-Z])", text):
            name, written = text[: cut.start()], text[cut.end() :].strip(" _")
            lead = re.match(FACTOR, written)
            unit, bare = parse_unit(written), parse_unit(written[lead.end() if lead else 0 :])
            if (
                name
                and unit
                and bare
                and not re.search(r"[*^]$|\b[xX]$|\d[eE]$|10$", name)
                and written[0] not in "xX*"
                and (not lead or re.fullmatch(_POWER, lead[0]))
                and (bare.si == DIFFUSIVITY or bare.size in _EVERYDAY.get(bare.si, ()))
                and bare.si in (stated or known.SI.values())  # Kz_min (m2/s) has no minutes
                # In K_h or K_m the letter is a subscript.
                and not (name.lower() in ("k", "kappa", "nu") and len(written) == 1)
            ):
                self.units.append(written)
                return name
        return text if anyway else ""

    def _check(self, text: str) -> None:
        """Notes what cannot be just a name."""
        words = _words(text)
        if "=" not in text:  # else it tells of a parameter
            self.unread += re.findall(r"[*^+]|(?<!\d)%|\bx *\d", text)
        for sides in re.findall(r"([a-z]*)\d* */ *([a-z]+)", text.lower()):
            over, under = (Label("", (word,)).role for word in sides)
            if (over or len(sides[0]) < 3) and (
                over != under or len(sides[1]) < 4
            ):  # not Date/Time
                self.unread.append("/")
        for word in words:
            unit = word != words[0] and len(word) > 1 and parse_unit(word)
            everyday = unit and unit.size in _EVERYDAY.get(unit.si, ())
            odd = everyday or re.fullmatch(r"(m|cm|mm|km|ft)2|fathoms?|yrs?|years?|miles?", word)
            if word in known.FUNCTIONS or (
                not self.units and (odd or word in known.UNITS_OF_NO_USE)
            ):
                self.unread.append(word)
