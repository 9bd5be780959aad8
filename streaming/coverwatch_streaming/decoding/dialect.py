"""A file's conventions for dates, numbers and column names."""

import re
import unicodedata
from collections.abc import Iterable

from msgspec import Struct

from coverwatch_monitor.settings.input import DateOrder, DecimalMark


class Dialect(Struct, frozen=True, omit_defaults=True):
    """The conventions inferred from a whole file. Declared settings override them."""

    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    # Fields that hold only numbers, apart from placeholders such as NA.
    numeric_fields: tuple[str, ...] = ()
    # Fields of `where` that the file does not have.
    absent_filters: tuple[str, ...] = ()
    # Whether each row is a score with its label, which is blank until there is one.
    combined: bool = False
    # Whether its rows are Debezium's, as the base64 in a field of `decimal_scales` shows.
    debezium: bool = False


def folded(name: str) -> str:
    """Return a name without case, spaces, underscores or hyphens, for loose comparison."""
    return re.sub(r"[\s_\ufeff-]+", "", unicodedata.normalize("NFC", name).casefold())


def spellings(wanted: Iterable[str], found: Iterable[str]) -> dict[str, str]:
    """Map each wanted name to its spelling among those found. An exact match wins over a loose one."""
    exact = list(found)
    loose = {folded(name): name for name in reversed(exact)}
    return {name: name if name in exact else loose[folded(name)] for name in wanted if folded(name) in loose}
