"""What the titles, comments and footers of a table say about its columns."""

import re
from dataclasses import replace

from . import vocabulary as known
from .labels import Label
from .numbers import is_number, parse
from .sheets import Row
from .units import DIFFUSIVITY, FACTOR, parse_unit, plain_maths

_MOST_NOTES = 2000
_LEAD = r"(?:\bin\b|\bof\b|\bare\b|\bis\b|[(\[:=])\s*"
_AREA_RATE = re.compile(
    rf"(?P<lead>{_LEAD})?(?P<factor>[x*]? *{FACTOR} *)?(?<![a-z])"
    r"(?P<unit>[a-z]+\^?2 *(?:/|per|[.*_])? *[a-z]+(?:\^?-1)?)"
    rf"(?P<after> *[)\]]? *[x*] *{FACTOR})?",
    re.I,
)
_SCALING = re.compile(
    rf"(multipl|divid|scal(ed|e by|ing)|factor|units? of|\btimes\b)\D{{0,25}}{FACTOR}"
    r"|[x*] *(10[-^]|1e|100|0\.0)\S*|\b(log_?10|ln|logarithms?)\b",
    re.I,
)
_FILL = re.compile(r"(?:missing|fill|no.?data|bad|undefined)[a-z _]{0,25}[:=]? *(\S+)", re.I)
_FILL_FIRST = re.compile(r"(\S+) *(?:=|:|is|means|marks|denotes) *(?:missing|fill|no.?data)", re.I)


class Notes:
    def __init__(self, rows: list[Row]) -> None:
        lines = (row.text or ", ".join(filter(None, row.cells)) for row in rows[:_MOST_NOTES])
        self._clauses = [
            clause.strip()
            for line in lines
            for clause in re.split(r"[;,] |\. |;| and |(?<=[)\]]) ", plain_maths(line[:1000]))
        ]

    @property
    def fill_values(self) -> list[float]:
        found = (
            match[1].rstrip(".)")
            for clause in self._clauses
            for match in (_FILL.search(clause), _FILL_FIRST.search(clause))
            if match
        )
        values = (parse(cell, ".") for cell in found if is_number(cell))
        return [value for value in values if value is not None and abs(value) >= 9]

    def applied_to(self, label: Label, role: str) -> Label:
        names = known.NAMES[role] | {word for word in label.words if len(word) > 2}
        subject = rf"(?:{'|'.join(sorted(names))})s?\b"
        for clause in self._clauses:
            if re.search(r"convert|original|\bw(as|ere)\b", clause, re.I):
                continue
            if role == "k":
                label = _about_k(label, clause, subject)
            else:
                label = _about_axis(label, clause, subject, role)
        return label


def _about_k(label: Label, clause: str, subject: str) -> Label:
    described = Label("", prose=clause)
    if described.horizontal or described.all_words & (known.OTHER_QUANTITY | {"molecular"}):
        return label
    named = re.search(rf"(?<![a-z])({subject}|values|data|numbers)", clause, re.I)
    for found in _AREA_RATE.finditer(clause):
        unit = parse_unit(found["unit"])
        if not unit or unit.si != DIFFUSIVITY or (label.units and not named):
            continue
        if not found["factor"] or re.match(r"in|of|[(\[]", found["lead"] or "") or "unit" in clause:
            said = Label.of("", f"{found['factor'] or ''}{found['unit']}{found['after'] or ''}")
            clause = clause.replace(found[0], " ")
            label = replace(label, units=label.units + said.units)
            label = replace(label, factors=label.factors or said.factors)
        elif not label.units and unit.size != 1:  # a value is quoted, and may share its unit
            label = replace(label, unread=(*label.unread, found[0].strip("=: ")), prose=clause)
    scaled = label.factors or label.logarithm or re.match(r"[x*]? *\d", label.unit)
    if named and not scaled and "=" not in clause and (found_scaling := _SCALING.search(clause)):
        label = replace(label, unread=(*label.unread, found_scaling[0]), prose=clause)
    return label


def _about_axis(label: Label, clause: str, subject: str, role: str) -> Label:
    """Only a clause that opens with the column's name counts: not "bottom depth (ft): 330"."""
    opening = re.match(rf"(?:(?:all|the|units?|col\w*|note)\b[ :\d]*)*({subject})", clause, re.I)
    if opening and not re.search(r"[:=] *[-+]?\d", clause[opening.end() :]):
        for found in re.finditer(
            rf"{_LEAD}(?!in )((?:{FACTOR} *)?[a-z]+)", clause[opening.end() :], re.I
        ):
            unit = parse_unit(found[1])
            if unit and unit.si == known.SI[role]:
                label = replace(label, units=(*label.units, found[1]))
        if role == "z" and not re.search(r"\d", clause[opening.end() :]):
            label = replace(label, prose=f"{label.prose} {clause}".strip())
    elif role == "z" and (way := re.search(r"(positive|negative) (up|down)\w*", clause, re.I)):
        label = replace(label, prose=f"{way[0]} {label.prose}".strip())
    return label
