"""The groups of a protected field: numbers in bands, and answers that name no group."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.loans import TEXT_FLOOR, Loans, Value, encode_column
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.values import PLACEHOLDERS

# With more different numbers than this, a field measures something.
MOST_GROUPS = 20
# 62 is the age from which American law protects the elderly.
_AGE_BANDS = (25, 35, 45, 55, 62)
# Below the first, a number in a field of ages is the code of a band. Beyond the second, it stands for no answer.
_YOUNGEST, _OLDEST = 15, 120
_AGE = re.compile(
    r"((applicant|borrower|customer|client|person|cust)[ _.]?)?age([ _.]?\(?(in[ _])?(years|yrs)\)?|[ _]at[ _].*)?"
)
_NON_ANSWER = re.compile(
    r"\(missing\)|missing|unknown|unk|u|xna|(refus|declin)\w*( to .*)?|withheld|blank|k\.? ?a\.?|keine angabe"
    r"|un(disclosed|specified|stated|reported|answered|available)|no (answer|response|data|information|co-applicant)"
    r"|.*\bnot (to )?(provided?|stated?|given|known|say|answer(ed)?|disclosed?|specif\w+|reported|recorded|collected"
    r"|available|applicable|wish|want)\b.*"
)


def is_non_answer(word: str) -> bool:
    """Return whether a value says only that the group is not known, as "Prefer not to say" does."""
    plain = " ".join(word.casefold().replace("_", " ").split())
    return (plain in PLACEHOLDERS and plain != "none") or bool(_NON_ANSWER.fullmatch(plain))


def is_age(name: str) -> bool:
    return bool(_AGE.fullmatch(name.casefold()))


def edges_of(name: str, bands: Mapping[str, Sequence[float]]) -> Sequence[float]:
    """Return where a field's bands begin. An age has usual ones."""
    return bands.get(name, _AGE_BANDS if is_age(name) else ())


def quartiles(numbers: Floats) -> list[int | float]:
    """Return edges that cut numbers into four bands of about the same size."""
    edges = sorted({float(f"{edge:.4g}") for edge in np.quantile(numbers, [0.25, 0.5, 0.75], method="nearest")})
    return [int(edge) if edge.is_integer() else edge for edge in edges]


def band_of(number: float, name: str, edges: Sequence[float]) -> Value:
    """Return the name of a number's band, such as "25 to under 35"."""
    if is_age(name) and not _YOUNGEST <= number <= _OLDEST:
        return number if 0 < number < _YOUNGEST else None
    words, place = [f"{edge:.12g}" for edge in edges], bisect_right(edges, number)
    if place == len(edges):
        return f"{words[-1]} and over"
    return f"{words[place - 1]} to under {words[place]}" if place else f"under {words[0]}"


def in_groups(settings: ModelSettings, loans: Loans) -> Loans:
    """Return the loans with the numbers in their protected fields replaced by bands."""
    fields = dict(loans.fields)
    for name in settings.protected:
        if name in fields and (edges := edges_of(name, settings.bands)):
            is_number = fields[name] < TEXT_FLOOR
            numbers, places = np.unique(fields[name][is_number], return_inverse=True)
            fields[name] = fields[name].copy()
            bands = [band_of(number, name, edges) for number in numbers.tolist()]
            fields[name][is_number] = encode_column(bands, loans.texts)[places]
    return replace(loans, fields=fields)
