"""Where a feed's events come from, other than a topic: the settings under `sources`."""

from typing import Annotated

from msgspec import Meta, Struct

from coverwatch_monitor.settings.input import Name
from coverwatch_monitor.times import SECOND, parse_duration


class Source(Struct, frozen=True, omit_defaults=True):
    """A query, a folder or HTTP. A query's `url` is not here, since these settings are stored and it is a secret."""

    query: Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*$")] | None = None
    cursor: Name | None = None
    overlap: str | Annotated[int, Meta(ge=0)] | None = None
    path: Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*$")] | None = None
    http: bool = False
    every: str = "1m"

    def __post_init__(self) -> None:
        if (self.query is not None) + (self.path is not None) + self.http != 1:
            raise ValueError("give one of these: `url` with `query` and `cursor`; or `path`; or http = true")
        if (self.query is None) != (self.cursor is None) or (self.overlap is not None and self.query is None):
            raise ValueError(
                "`cursor` and `overlap` belong with a `query`, and it needs a cursor: name a column that grows "
                "whenever a row is added or changed, such as updated_at"
            )
        for key, duration in (("every", self.every), ("overlap", self.overlap)):
            try:
                is_zero = isinstance(duration, str) and not parse_duration(duration)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
            if is_zero and key == "every":
                raise ValueError("every: must be longer than zero")

    @property
    def seconds(self) -> float:
        return parse_duration(self.every) / SECOND
