"""Reading a model's output, on its declared scale, as a probability of default."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from .amounts import DecimalMark
from .errors import InvalidEvent
from .numerals import read_number
from .values import is_placeholder, word_of

UNKNOWN_GRADE = "is no known grade: give it a PD in input.pd_scale.grades"
# How the reason ends for which a score is not stored, if its value is one of `input.no_score_values`.
NO_SCORE = "means that there is no score"
_DIGITS = {"percent": 2, "repayment_percent": 2, "basis_points": 4}
_WIDEST_LOG_ODDS = 50


class GradeReader:
    """Looks a grade up on a master scale. Case and spacing count only where they tell two grades apart."""

    def __init__(self, grades: dict[str, float]) -> None:
        self._exact = grades
        words = Counter(map(word_of, grades))
        self._loose = {word: pd for grade, pd in grades.items() if words[word := word_of(grade)] == 1}

    def read(self, value: Any) -> float:
        if type(value) is str and (pd := self._exact.get(value.strip())) is not None:
            return pd
        if (word := word_of(value)) is not None and word in self._loose:
            return self._loose[word]
        raise InvalidEvent("is missing") if is_placeholder(value) else InvalidEvent(UNKNOWN_GRADE, value)


class PdReader:
    """Converts a probability in any unit, log odds, scorecard points or a grade to a probability of default."""

    def __init__(
        self, scale: str | Mapping[str, Any] | None, no_scores: Iterable[Any], decimal: DecimalMark | None
    ) -> None:
        """`scale` is the setting `pd_scale`: a unit, or a table of grades or points."""
        table = {} if scale is None or isinstance(scale, str) else scale
        self._scale, self.decimal = "" if table else str(scale or "probability"), decimal
        self.takes_probabilities = self._scale == "probability"
        self._grades = GradeReader(table["grades"]) if table.get("grades") else None
        self._scorecard = None if self._grades else table
        self.no_scores = set(map(word_of, no_scores))

    def read(self, value: Any) -> float:
        if self.no_scores and (word_of(value) in self.no_scores or self._is_no_score_amount(value)):
            raise InvalidEvent(NO_SCORE, value)
        if self.takes_probabilities and type(value) is float and 0 <= value <= 1:
            return abs(value)  # minus zero is zero
        if self.takes_probabilities and type(value) is str and value[:2] == "0." and value[2:].isdecimal():
            return float(value)
        if self._grades is not None:
            return self._grades.read(value)
        number, has_percent_sign = self._number(value), isinstance(value, str) and "%" in value
        if card := self._scorecard:
            if has_percent_sign or not abs(number) <= 1e6 or 0 < number < 1:
                raise InvalidEvent("is not a score in points: check input.pd_scale", value)
            doublings = math.log(2) * (number - card["points"]) / card["points_to_double"]
            return 1 / (1 + math.exp(min(math.log(card["odds"]) + doublings, 700)))
        if self._scale.endswith("log_odds"):
            if has_percent_sign or not abs(number) <= _WIDEST_LOG_ODDS:
                raise InvalidEvent("is not log odds: check input.pd_scale and input.no_score_values", value)
            return 1 / (1 + math.exp(number if self._scale.startswith("repayment") else -number))
        digits = 0 if has_percent_sign else _DIGITS.get(self._scale, 0)
        if not 0 <= number <= 10**digits:
            if not 0 < number < math.inf:
                raise InvalidEvent("is not a probability", value)
            if self._scale == "basis_points" and digits:
                raise InvalidEvent("is not a number of basis points from 0 to 10,000", value)
            if digits or has_percent_sign:
                raise InvalidEvent("is not a percentage from 0 to 100", value)
            raise InvalidEvent("is not a probability from 0 to 1: for percentages or points, set input.pd_scale", value)
        if self.takes_probabilities:
            return abs(number)
        # In decimal, so that 3.1 percent and a repayment of 0.969 are both exactly the float 0.031.
        share = Decimal(repr(number)).scaleb(-digits)
        return abs(float(1 - share if self._scale.startswith("repayment") else share))

    def _is_no_score_amount(self, value: Any) -> bool:
        """Return whether a text is one of the codes with a decimal comma, as in 0,00."""
        return type(value) is str and "," in value and read_number(value.strip(), self.decimal or ",") in self.no_scores

    def _number(self, value: Any) -> float:
        if type(value) is float or (type(value) is int and value.bit_length() < 64):
            return float(value)
        text = value.strip() if isinstance(value, str) else None
        if value is None or text == "":
            raise InvalidEvent("is missing")
        if text is not None:
            # Only points and basis points can have a thousands separator; otherwise a comma is a decimal mark.
            is_large = bool(self._scorecard) or self._scale == "basis_points"
            decimal = self.decimal if is_large else "," if "," in text else "."
            if (number := math.nan if text.lower() == "nan" else read_number(text, decimal)) is not None:
                return number
        if text and text[0].isalpha() and len(text) <= 4 and self.takes_probabilities and not is_placeholder(text):
            raise InvalidEvent("is not a number: for grades, set input.pd_scale", value)
        raise InvalidEvent("is not a number", value)
