"""One guess at a setting."""

from typing import Any, NamedTuple

# Hardly a book has more defaults than this.
MOST_DEFAULTS = 0.7


class Choice(NamedTuple):
    """One proposed setting, with the arguments of `Draft.set`."""

    key: str
    value: Any
    comment: str
    doubtful: bool = False
    active: bool = True
