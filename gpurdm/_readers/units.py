"""Units of length, time and diffusivity, in the spellings that headers use."""

import re
import unicodedata
from fractions import Fraction

import numpy as np

LENGTH, TIME, DIFFUSIVITY = (1, 0), (0, 1), (2, -1)
Dimension = tuple[int, int]

_KNOWN: dict[str, tuple[Fraction, Dimension]] = {}
for _names, _size, _dimension in (
    ("m meter metre", "1", LENGTH),
    ("km kilometer kilometre", "1000", LENGTH),
    ("dm decimeter decimetre", "0.1", LENGTH),
    ("cm centimeter centimetre", "0.01", LENGTH),
    ("mm millimeter millimetre", "0.001", LENGTH),
    ("ft foot feet", "0.3048", LENGTH),
    ("s sec second", "1", TIME),
    ("min minute", "60", TIME),
    ("h hr hour", "3600", TIME),
    ("d day", "86400", TIME),
):
    for _name in _names.split():
        _KNOWN[_name] = Fraction(_size), _dimension
        if len(_name) > 2 or _name == "hr":
            _KNOWN[_name + "s"] = _KNOWN[_name]

_FACTOR = re.compile(r"(/|per\b)?\s*([a-z]+)(-?\d)?\s*")
_SCALE = re.compile(r"(?:x\s*)?(?:1e|10(?=[-\d]))([-+]?\d{1,2})\s+(?=[a-z])")


def tidy(text: str) -> str:
    """Superscripts, typographic minus signs and odd spaces, as plain characters."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\u00d7": "x"})


def parse_unit(text: str) -> tuple[Fraction, Dimension] | None:
    """The size in SI and the powers of length and time; None if it is not a known unit."""
    text = re.sub(r"\*\*|[\^${}]", "", tidy(text).lower())
    text = re.sub(r"[_.*\u00b7]", " ", text).strip()
    size, length, time, position = Fraction(1), 0, 0, 0
    if scale := _SCALE.match(text):
        size, position = Fraction(10) ** int(scale[1]), scale.end()
    text = re.sub(r"(?<=2)(s|h|d)$", r" \1", text)
    while position < len(text):
        factor = _FACTOR.match(text, position)
        if not factor or factor[2] not in _KNOWN:
            return None
        unit, dimension = _KNOWN[factor[2]]
        power = int(factor[3] or 1) * (-1 if factor[1] else 1)
        if dimension == TIME and length == 2 and power == 1:  # m2_s, where a name has no /
            power = -1
        size, length, time = (
            size * unit**power,
            length + dimension[0] * power,
            time + dimension[1] * power,
        )
        position = factor.end()
    return (size, (length, time)) if text else None


def to_si(values: np.ndarray, size: Fraction) -> np.ndarray:
    """Dividing by 10000 rounds correctly, where multiplying by 0.0001 does not."""
    return values * size.numerator / size.denominator
