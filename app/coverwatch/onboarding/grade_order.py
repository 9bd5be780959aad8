"""The order of rating grades, as far as their names give it."""

import re
from collections.abc import Collection

_AGENCY = re.compile(
    r"(?:\(P\) ?|\[[A-Z]+\] ?|(?:CRISIL|CARE|IND|ICRA) )?"  # provisional, or the agency's name
    r"(A{1,3}|B{1,3}|C{1,3}|BAA|BA|CAA|CA|SD|RD|D)[ _]?"
    r"(?:\(?([123+-]|HIGH|LOW|MID(?:DLE)?|PLUS|MINUS|[HLM])\)?)?"
    # Structured or unsolicited, a national scale, a watch or an outlook.
    r"(?: ?(?:\(?(?:SF|U|PI|EXP)\)?|\([A-Z]{2,3}\)|\.[A-Z]{2}|\*[+-]?|[/ (] ?(?:STA|POS|NEG|DEV|WATCH|RW).*))*"
)
_NATIONAL_PREFIX = re.compile(r"^[a-z]{2}(?=[A-D])")  # as in twAA+
_DASHES = str.maketrans("\u2212\u2013\u2014\u2011", "----")
_AGENCY_RANKS = {
    letters: rank
    for rank, alike in enumerate(["AAA", "AA", "A", "BBB BAA", "BB BA", "B", "CCC CAA", "CC CA", "C", "SD RD", "D"])
    for letters in alike.split()
}
# Such as B, B2, 3, 3a, R10, "Grade C", "4+" and "2 - Good".
_CODE = re.compile(r"(?:[A-Z]{2,}[ _-]|[A-Z]{2,}(?=\d))?([A-Z]?)(?:[ _-]?(\d+(?:\.\d+)?))?([A-Z]?)([+-]?)(?:\W+\w.*)?")
_NOTCHES = dict.fromkeys(("+", "1", "H", "HIGH", "PLUS"), 0) | dict.fromkeys(("-", "3", "L", "LOW", "MINUS"), 2)


def in_order(grades: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the grades whose names place them, in that order, and then the others, such as `Prime`."""
    names = {grade: _NATIONAL_PREFIX.sub("", grade.strip()).translate(_DASHES).upper() for grade in grades}
    agency = {grade: found for grade, name in names.items() if (found := _AGENCY.fullmatch(name))}
    codes = {grade: found for grade, name in names.items() if (found := _CODE.fullmatch(name)) and any(found.groups())}
    places: dict[str, tuple[object, ...]]
    if any(len(found[1]) > 1 for found in agency.values()):
        places = {grade: (_AGENCY_RANKS[found[1]], _NOTCHES.get(found[2], 1)) for grade, found in agency.items()}
        # Some lenders go on from AA and A to D, E and F.
        beyond = codes.keys() - agency.keys()
        places |= {grade: (len(_AGENCY_RANKS), *_place(codes[grade])) for grade in beyond}
    else:
        places = {grade: _place(found) for grade, found in codes.items()}
    return sorted(places, key=places.__getitem__), sorted(names.keys() - places.keys())


def _place(code: re.Match[str]) -> tuple[str, float, str, int]:
    return code[1], float(code[2] or 0), code[3], _NOTCHES.get(code[4], 1)
