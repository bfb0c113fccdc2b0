"""Units as people spell them. UDUNITS reads them, once they are tidied."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

LENGTH, TIME, DIFFUSIVITY, VELOCITY, MASS, RATE = "m", "s", "m2 s-1", "m s-1", "kg", "kg s-1"
# 10^-4, 10-4, 1e-4, E-4, 0.0001. In 104 an exponent has lost its height, as nobody counts in 104s.
FACTOR = r"(?:10\^[-+]?\d\d?|10-\d\d?|(?:\d+\.?\d*)?[eE][-+]?\d\d?|\d*\.?\d+)(?!\d)"

_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u200b": None, "\u00d7": "x", "\u00b7": "*", "\u22c5": "*"}
)
_SPELLINGS = (
    (r"[_.*]", " "),
    (r"\b(?:sq|square) +([a-z]+)|\b([a-z]+) +squared", r"\1\2^2"),
    (r"\^|(?<=[a-z]) (?=-?\d\b)", ""),
    (r"(?<=\d)(?=[a-z])|(?<=m)(?=s-1)", " "),
    (r"\b(hr|min|yr)s\b", r"\1"),
    (r"(?<=[a-z2])(?<!per) +(s|sec|min|h|hr|d|day)$", r"/\1"),  # m2_s, where a name can have no /
)


@dataclass(frozen=True)
class Unit:
    size: Fraction  # in SI
    si: str


def tidy(text: str) -> str:
    """Superscripts, typographic minus signs and odd spaces, as plain characters."""
    if text.isascii():
        return text
    text = re.sub("(?<=\\d)(?=[\u207a\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079])", "^", text)
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def plain_maths(text: str) -> str:
    """With no LaTeX, and one way to write a power."""
    text = re.sub(r"\\(times|cdot)|\btimes(?= *\d)", "*", tidy(text).replace("**", "^"))
    text = re.sub(r" *\^ *[({]? *([-+]?) *(\d+) *(?:(?<=\d)[)}])?", _power, text)
    text = re.sub(r"\\(?:mathrm|text|rm|mathit)\b *(?:{([^{}]*)})?", r"\1", text)
    return re.sub(r"_{([^{}]*)}", r"_\1", re.sub(r"\\[,; ]|~", " ", text)).replace("$", "")


def _power(match: re.Match[str]) -> str:
    opened, rest = bool(re.search("[({]", match[0])), re.search(r"[ )}]*$", match[0])
    return f"^{match[1]}{match[2]}{'' if opened or not rest else rest[0]}"


def factor_of(text: str) -> Fraction:
    if power := re.fullmatch(r"10\^?([-+]\d+)|10\^(\d+)|10([1-9])|[eE]([-+]?\d+)", text):
        return Fraction(10) ** int("".join(power.groups("")))
    return Fraction(text)


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """With any factor before it. None unless it measures something that a case holds."""
    text, size = plain_maths(text).strip(), Fraction(1)
    while lead := re.match(rf"[xX*]? *({FACTOR})[ _]*(?:[xX*] *(?=[a-zA-Z]))?(?=\S)", text):
        size, text = size * factor_of(lead[1]), text[lead.end() :]
    if text not in ("Mm", "St", "Mg"):  # every other capital is shouting
        text = text.lower()
    for spelling, meaning in _SPELLINGS:
        text = re.sub(spelling, meaning, text.strip())
    # UDUNITS also reads numbers, origins and logarithms, and gives a month a length.
    plain = re.fullmatch(r"([a-zA-Z\u03bc]+(-?\d)?( *[/ ] *|$))+", text)
    if not size or not plain or re.search(r"\b(since|from|after|ref|months?|pi|percent)\b", text):
        return None
    unit = _from_udunits(text)
    return unit and Unit(size * unit.size, unit.si)


def _from_udunits(text: str) -> Unit | None:
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    for si in (LENGTH, TIME, DIFFUSIVITY, VELOCITY, MASS, RATE):
        # Reciprocals count as convertible too, and they do not double.
        if unit.is_convertible(si) and unit.convert(2.0, si) > (size := unit.convert(1.0, si)):
            if si == LENGTH and size < 1e-6:  # fm and nm are fathoms and miles at sea
                return None
            # Exact, since checkpoints hash the converted values. A day clears every 60 and 24.
            return Unit(Fraction(f"{size * 86400:.13g}") / 86400, si)
    return None


def to_si(values: np.ndarray, size: Fraction) -> np.ndarray:
    """Dividing by 10000 rounds correctly, where multiplying by 0.0001 does not."""
    return values * size.numerator / size.denominator
