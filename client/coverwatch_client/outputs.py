"""A model's outputs: a PD under an adjustment, and the probabilities of classes."""

from typing import Any

from .errors import InvalidEvent
from .values import word_of

LARGEST_VALUE = 1e12
# Probabilities that were rounded for export do not quite add up.
_SUM_TOLERANCE = 0.02


def recalibrated(pd: Any, odds_ratio: float, slope: float, pivot: float) -> Any:
    """Return a PD, or an array of them, under a straight line in log odds."""
    bad = odds_ratio * (pivot / (1 - pivot)) ** (1 - slope) * pd**slope
    return bad / (bad + (1 - pd) ** slope)


def in_order_of_classes(given: Any, classes: tuple[str, ...]) -> list[Any]:
    """Return the probabilities in the order of `classes`, from a list or from an object keyed by class."""
    if isinstance(given, dict):
        by_word = {word_of(name): chance for name, chance in given.items()}
        if by_word.keys() == set(map(word_of, classes)):
            return [by_word[word_of(name)] for name in classes]
    elif isinstance(given, list) and len(given) == len(classes):
        return given
    raise InvalidEvent("the probabilities are not one for each of the model's `classes`")


def checked_probabilities(values: list[float]) -> list[float]:
    if not all(0 <= value <= 1 for value in values) or abs(sum(values) - 1) > _SUM_TOLERANCE:
        raise InvalidEvent(
            "the probabilities do not lie from 0 to 1 and add up to 1", detail=f"their sum is {sum(values):.3g}"
        )
    return values


def class_scores(chances: list[float], draw: float, penalty: float, free_ranks: int) -> list[float]:
    """Return the nonconformity score that each class would have, as the monitor computes it for a whole cohort."""
    scores, mass = [0.0] * len(chances), 0.0
    for rank, at in enumerate(sorted(range(len(chances)), key=lambda at: -chances[at]), 1):
        mass += chances[at]
        scores[at] = min(mass - chances[at] + draw * chances[at], 1) + penalty * max(0, rank - free_ranks)
    return scores


def draw_of(digest: bytes) -> float:
    """Return a loan's uniform number, from the SHA-256 of its id. The ledger derives the same."""
    return ((int.from_bytes(digest[8:16]) >> 12) + 0.5) / 2**52
