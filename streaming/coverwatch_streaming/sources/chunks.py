"""What reading a source yields."""

from dataclasses import dataclass, field
from typing import Any

from coverwatch_storage.ledger.events import Events
from coverwatch_storage.ledger.rejected_events import Rejection


@dataclass(frozen=True)
class Chunk:
    """Events to store in one transaction, together with the entries of the position that they move."""

    events: Events = field(default_factory=Events)
    rejections: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    position: dict[str, Any] = field(default_factory=dict)


class Unfinished(Exception):
    """All that could be read has been, but a file is still being written."""
