"""Parsing fields with a fixed set of values: a label, a tape's status, a lending decision."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, Generic, TypeVar

from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.settings.input import InputFormat, Word
from coverwatch_streaming.decoding.errors import InvalidEvent
from coverwatch_streaming.decoding.parsers.values import is_placeholder, read_name

Meaning = TypeVar("Meaning")
_MOST_SPELLINGS = 100
YES: tuple[Word, ...] = (1, "true", "t", "yes", "y")
NO: tuple[Word, ...] = (0, "false", "f", "no", "n")
ACCEPTED = ("accepted", "accept", "approved", "approve")
DECLINED = ("declined", "decline", "rejected", "reject", "denied")


class LabelValue(Enum):
    """What a label or a tape's status means."""

    DEFAULT = "default"
    GOOD = "good"
    OPEN = "open"  # no outcome yet


def word_of(value: Any) -> Value:
    """Normalise a word for comparison: ignore case, spacing, and whether a number is written as text."""
    word = read_name(value, ".")
    return " ".join(word.casefold().split()) if isinstance(word, str) else word


class Vocabulary(Generic[Meaning]):
    """Maps a field's words to their meanings. Declared words override the usual ones."""

    def __init__(
        self, declared: Mapping[Meaning, Iterable[Word]], usual: Mapping[Meaning, Iterable[Word]], refusal: str
    ) -> None:
        own, fallback = (
            {word_of(word): meaning for meaning, words in lists.items() for word in words}
            for lists in (declared, usual)
        )
        # Where codes such as 1 and 2 are declared, an undeclared 0 or 1 has no usual meaning.
        has_codes = any(not isinstance(word, str) or word in fallback for word in own)
        self._meanings = own if has_codes else fallback | own
        self._refusal, self._spelled = refusal, dict[str, Meaning]()

    def read(self, value: Any) -> Meaning | None:
        """Return the word's meaning, or None for a blank. Raise InvalidEvent for an unknown word."""
        if value is None:
            return None
        try:
            if type(value) is not str:
                return self._meanings[value if type(value) is int else word_of(value)]
            if (meaning := self._spelled.get(value)) is None:
                meaning = self._meanings[word_of(value)]
                if len(self._spelled) < _MOST_SPELLINGS:
                    self._spelled[value] = meaning
            return meaning
        except (KeyError, InvalidEvent):
            if is_placeholder(value):
                return None
            raise InvalidEvent(self._refusal, value) from None


def label_words(reading: InputFormat) -> Vocabulary[LabelValue]:
    default, good = (NO, YES) if reading.inverted_labels else (YES, NO)
    return Vocabulary(
        _declared(reading),
        {LabelValue.DEFAULT: default, LabelValue.GOOD: good},
        "is no known label: list it in input.default_values, good_values or open_values",
    )


def status_words(reading: InputFormat) -> Vocabulary[LabelValue]:
    refusal = "is no known status: list it in input.default_values, good_values (closed) or open_values"
    return Vocabulary(_declared(reading), {}, refusal)


def decision_words(reading: InputFormat) -> Vocabulary[bool]:
    declared = {True: reading.accepted_values, False: reading.declined_values}
    refusal = "is no known decision: list it in input.accepted_values or declined_values"
    return Vocabulary(declared, {True: (*YES, *ACCEPTED), False: (*NO, *DECLINED)}, refusal)


def flag_words() -> Vocabulary[bool]:
    return Vocabulary({}, {True: YES, False: NO}, "is neither yes nor no: write 1 or 0, or true or false")


def _declared(reading: InputFormat) -> dict[LabelValue, tuple[Word, ...]]:
    return {
        LabelValue.DEFAULT: reading.default_values,
        LabelValue.GOOD: reading.good_values,
        LabelValue.OPEN: reading.open_values,
    }
