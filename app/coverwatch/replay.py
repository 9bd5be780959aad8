"""Replaying files: load them, then advance the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from coverwatch.progress import Progress
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings import ModelSettings
from coverwatch_monitor.times import NEVER, to_micros
from coverwatch_storage.database import Database
from coverwatch_storage.ledger import Feed
from coverwatch_storage.models import find_model
from coverwatch_storage.news import newest_event
from coverwatch_streaming.advancer import Advancer
from coverwatch_streaming.decoding.decoder import Decoder
from coverwatch_streaming.files.loading import Tally, check_readable, load_file
from coverwatch_streaming.registration import register


@dataclass(frozen=True)
class Replay:
    name: str
    settings: ModelSettings
    folder: Path  # what the reference's path is relative to
    files: Sequence[tuple[Feed, Path]]
    as_of: int | None = None
    notify: bool = False

    def run(self, database: Database, progress: Progress) -> list[Tally]:
        """Returns what became of each file's events."""
        self._check(database)
        model = register(database, self.name, self.settings, self.folder)
        tallies = []
        for feed, path in self.files:
            with progress.reading(path) as on_bytes:
                tallies.append(load_file(database, model, path, feed, on_bytes))
        with database.session() as connection:
            newest, calendar = newest_event(connection, model.id), self.settings.calendar
        end_of_newest = None if newest is None else calendar.end(calendar.index(newest))
        progress.follow(
            "Computing figures", Advancer(database, self.name, notify=self.notify).advance(self.as_of or end_of_newest)
        )
        return tallies

    def _check(self, database: Database) -> None:
        decoder = Decoder(self.settings, list(self.settings.attributes))
        for feed, path in self.files:
            check_readable(path, decoder, feed)
        with database.session() as connection:
            model = find_model(connection, self.name)
        if model is not None and model.clock is not None and self.as_of is not None and self.as_of < model.clock:
            raise UsageError(
                f"the clock of {self.name} is already at {self.settings.calendar.describe(model.clock)} and never "
                "moves back: leave out --as-of, or replay into another data_dir"
            )


def parse_instant(text: str, settings: ModelSettings, option: str) -> int:
    """A time given on the command line; without an offset, it is in the model's time zone."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{option} {text!r} is not a time: write it as 2024-03-01 or 2024-03-01T12:00:00Z") from None
    at = to_micros(moment if moment.tzinfo else moment.replace(tzinfo=settings.calendar.zone))
    if not 0 < at < NEVER // 2:
        raise UsageError(f"{option} {text!r} is out of range: give a time between 1970 and 2400")
    return at
