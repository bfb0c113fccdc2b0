"""Takes a heading apart into a logarithm, factors, units and a name. Whatever else could change the
meaning of its numbers is kept as `unread`."""

import re
from fractions import Fraction

from . import vocabulary as known
from .units import DIFFUSIVITY, FACTOR, LENGTH, TIME, parse_unit
from .vocabulary import role_of, words_of

_ASIDES = re.compile(
    r"\b(positive|negative|up|upwards?|down|downwards?|[ab]\.?[gs]\.?l\b\.?(?!\w)|amsl|msl|bsf|"
    r"units?( of|:)?|"
    r"(above|below|relative to)\b[a-z ]*|in(?= \S)|[zt])(?!\w)"
    r"|\bsince\b.*|\+ve\b|(?<=\bm)(a[bg]|[ab]s)[lf]?\b",
    re.I,
)
_BRACKET = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_LOG = re.compile(r"(?<![a-z])(log[_ ]?10|log_?e|log|lg|ln)(?![a-jl-z\d])", re.I)
_LOG_LAW = re.compile(r"log[-_ ]?(law|profile|layer|wind|normal|spaced)", re.I)
POWER = r"(?:10\^[-+]?\d\d?|10-\d\d?|(?:\d+\.?\d*)?[eE][-+]\d\d?|1[eE]\d\d?|10{2,}|0?\.0*1)(?!\d)"
_SCALED = re.compile(
    rf"(?P<by>\*|/(?= *{POWER})|(?<![a-zA-Z])[xX]|[xX](?=10|1[eE]))[ _]*(?P<factor>{FACTOR})"
    rf"|(?<![a-zA-Z\d.^-])(?P<power>{POWER})(?![\d.])"
)
# With no brackets round it, only a unit in common use is one: K_ms is no time, nor z_dam a length.
_EVERYDAY: dict[str, set] = {
    LENGTH: set(
        map(Fraction, ("1e-3", "0.01", "0.1", "1", "1000", "0.3048", "0.9144", "1609.344"))
    ),
    TIME: {1, 60, 3600, 86400},
}


class Heading:
    """Collects what a heading says, piece by piece."""

    def __init__(self) -> None:
        self.words: list[str] = []
        self.units: list[str] = []
        self.factors: list[str] = []
        self.unread: list[str] = []
        self.remarks: list[str] = []  # in brackets, so they may be units that are not known
        self.logarithm = ""

    def finish(self) -> None:
        """With no unit that is known, an odd remark is one that is not."""
        harmless = known.REMARKS | known.HORIZONTAL | set().union(*known.NAMES.values())
        odd = [remark for remark in self.remarks if not set(words_of(remark) or [""]) <= harmless]
        if not self.units:
            self.units, self.remarks = odd, [each for each in self.remarks if each not in odd]

    def take_heading(self, text: str) -> None:
        text = self._without_logarithm(text)
        while inner := _BRACKET.search(text):
            self.take_unit(inner[1])
            text = f"{text[: inner.start()]} {text[inner.end() :]}"
        text = re.sub(r"(?<=[ _])(a[gs]l|amsl) *$", "", text, flags=re.I).strip(" _")
        self.unread += re.findall(r"^-(?=\w)|(?<=[_ ])(?:in|e\d+|1em\d+)$|(?<=time_)ms$", text)
        if (scaled := _SCALED.search(text)) and not scaled.start():
            self.unread.append(scaled[0])  # 10^-4 K is the column's content, or else its unit
            text = text[scaled.end() :]
        name = self._without_unit(text) or self._without_unit(self._without_factors(text), True)
        name = self._without_factors(name)
        self.words += words_of(name)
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
        self.unread += ["-"] * text.startswith("-")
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
            word = "".join(words_of(before)[-1:])
            named = not word or parse_unit(word) or role_of(word)
            if found["by"] == "/" and (bracketed or not named or before[-1:].isdigit()):
                self.unread += [found[0]] * bool(named)  # m2/s/1000; but station 4/100 is a name
            elif found["by"] or (bracketed and (not rest or parse_unit(rest))):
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
                and (not lead or re.fullmatch(POWER, lead[0]))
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
        words = words_of(text)
        if "=" not in text:  # else it tells of a parameter
            self.unread += re.findall(r"\*(?= *\w)|\^|\+ *$|(?<!\d)%|\bx *\d", text)
        for left, right in re.findall(r"([a-z]+)\d* */ *([a-z]+|[\d.]+$)", text.lower()):
            alike = role_of(left) == role_of(right) and len(right) > 3  # Date/Time
            self.unread += ["/"] * bool((role_of(left) or len(left) < 3) and not alike)
        for word in words:
            unit = word != words[0] and len(word) > 1 and parse_unit(word)
            everyday = unit and unit.size in _EVERYDAY.get(unit.si, ())
            odd = everyday or re.fullmatch(r"(m|cm|mm|km|ft)2|fathoms?|yrs?|years?|miles?", word)
            if word in known.FUNCTIONS or (
                not self.units and (odd or word in known.UNITS_OF_NO_USE)
            ):
                self.unread.append(word)
