"""Parsing fields with a fixed set of values: a label, a tape's status, a lending decision."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, Generic, TypeVar

from coverwatch_monitor.settings import events
from coverwatch_monitor.settings.input import InputFormat, Word
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.values import is_placeholder
from coverwatch_shared.values import word_of as word_of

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
    EXCLUDED = "excluded"  # no outcome, ever


class Decision(Enum):
    """What a lending decision means."""

    ACCEPTED = "accepted"
    DECLINED = "declined"
    NOT_BOOKED = events.NOT_BOOKED
    WITHDRAWN = events.WITHDRAWN


class Vocabulary(Generic[Meaning]):
    """Maps a field's words to their meanings. Declared words override the usual ones."""

    def __init__(
        self,
        declared: Mapping[Meaning, Iterable[Word]],
        usual: Mapping[Meaning, Iterable[Word]],
        refusal: str,
        added: Mapping[Meaning, Iterable[Word]] | None = None,
    ) -> None:
        """`added` has words for further meanings, which leave the usual words as they are."""
        own, fallback, further = (
            {word_of(word): meaning for meaning, words in lists.items() for word in words}
            for lists in (declared, usual, added or {})
        )
        # Where codes such as 1 and 2 are declared, an undeclared 0 or 1 has no usual meaning.
        has_codes = any(not isinstance(word, str) or word in fallback for word in own)
        self._meanings = (own if has_codes else fallback | own) | further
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
        "is no known label: list it in input.default_values, good_values, open_values or excluded_values",
        {LabelValue.EXCLUDED: reading.excluded_values},
    )


def status_words(reading: InputFormat) -> Vocabulary[LabelValue]:
    refusal = (
        "is no known status: list it in input.default_values, good_values (closed), open_values or excluded_values"
    )
    return Vocabulary(_declared(reading), {}, refusal, {LabelValue.EXCLUDED: reading.excluded_values})


def decision_words(reading: InputFormat) -> Vocabulary[Decision]:
    return Vocabulary(
        {Decision.ACCEPTED: reading.accepted_values, Decision.DECLINED: reading.declined_values},
        {Decision.ACCEPTED: (*YES, *ACCEPTED), Decision.DECLINED: (*NO, *DECLINED)},
        "is no known decision: list it in input.accepted_values, declined_values, not_booked_values or "
        "withdrawn_values",
        {Decision.NOT_BOOKED: reading.not_booked_values, Decision.WITHDRAWN: reading.withdrawn_values},
    )


def flag_words() -> Vocabulary[bool]:
    return Vocabulary({}, {True: YES, False: NO}, "is neither yes nor no: write 1 or 0, or true or false")


def _declared(reading: InputFormat) -> dict[LabelValue, tuple[Word, ...]]:
    return {
        LabelValue.DEFAULT: reading.default_values,
        LabelValue.GOOD: reading.good_values,
        LabelValue.OPEN: reading.open_values,
    }
