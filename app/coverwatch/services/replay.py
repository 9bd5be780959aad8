"""Replaying files: examine them all, load them, then advance the model."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

from coverwatch.console.progress import Progress
from coverwatch_monitor.checks.registry import findings
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import NEVER, to_micros
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.history import SettingsFile
from coverwatch_storage.models.records import load_model
from coverwatch_storage.queries.samples import stored_sample
from coverwatch_streaming.files.loading import Tally, load_files
from coverwatch_streaming.files.paths import rereadable
from coverwatch_streaming.files.source import FileSource, examine
from coverwatch_streaming.processing.clock import check_as_of, clock_warnings, replay_clock, set_clock_back
from coverwatch_streaming.processing.label_arrivals import waiting_note
from coverwatch_streaming.processing.registration import propose, register
from coverwatch_streaming.processing.runner import EngineRunner


@dataclass(frozen=True)
class Replay:
    """One replay of files into a model, up to `as_of` or else through the newest event's period."""

    name: str
    settings: ModelSettings
    file: SettingsFile
    files: Sequence[tuple[Feed, Path]]
    as_of: int | None = None
    may_rewind: bool = False

    def run(self, database: Database, progress: Progress) -> list[tuple[FileSource, Tally]]:
        """Load the files, compute the figures, and return each file's counts of events.

        If any file cannot be trusted, none is loaded.
        """
        check_as_of(database, self.name, self.as_of, may_rewind=self.may_rewind)
        with ExitStack() as stack:
            with database.session() as connection:
                reading = propose(connection, self.name, self.settings, self.file).for_reading
            sources = examine_files(stack, self.files, reading, progress)
            model = register(database, self.name, self.settings, self.file)
            with progress.share("Reading the files") as on_progress:
                tallies = load_files(database, model, sources, on_progress)
        advance(database, self.name, self.as_of, progress)
        return list(zip(sources, tallies, strict=True))


def examine_files(
    stack: ExitStack, files: Sequence[tuple[Feed, Path]], settings: ModelSettings, progress: Progress
) -> list[FileSource]:
    """Scan each file to learn its format, and return sources that can be read until `stack` closes."""
    copies = {path: stack.enter_context(rereadable(path)) for path in dict.fromkeys(path for _, path in files)}
    sources = []
    for feed, path in files:
        with progress.share(f"Examining {path.name}") as on_progress:
            sources.append(examine(copies[path], settings, feed, on_progress, str(path)))
    return sources


def stored_mistakes(database: Database, name: str) -> list[str]:
    """Return warnings of likely input mistakes, found in samples of the stored reference and ledger."""
    with database.session() as connection:
        model = load_model(connection, name)
        sample = stored_sample(connection, model)
        of_clock = [*clock_warnings(connection, model), *filter(None, [waiting_note(model)])]
    return [found.message for found in findings(sample, model.settings)] + of_clock


def advance(database: Database, name: str, as_of: int | None, progress: Progress) -> None:
    """Move the model's clock to `as_of`, or else to where its ledger has got, and compute the figures."""
    if as_of is not None:
        set_clock_back(database, name, as_of)
    clock = as_of or ledger_clock(database, name)
    progress.follow("Computing figures", EngineRunner(database, name).advance(clock, is_as_of=as_of is not None))


def ledger_clock(database: Database, name: str) -> int | None:
    """Return the clock that a replay without `as_of` goes to."""
    with database.session() as connection:
        return replay_clock(connection, load_model(connection, name))


def parse_instant(text: str, settings: ModelSettings, option: str) -> int:
    """Parse a time given as an option, to microseconds. Without an offset, it is in the model's time zone."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{option} {text!r} is not a time: write it as 2024-03-01 or 2024-03-01T12:00:00Z") from None
    at = to_micros(moment if moment.tzinfo else moment.replace(tzinfo=settings.calendar.zone))
    if not 0 < at < NEVER // 2:
        raise UsageError(f"{option} {text!r} is out of range: give a time between 1970 and 2400")
    return at


def parse_window(database: Database, name: str, start: str | date | None, end: str | date | None) -> tuple[int, int]:
    """Parse a window's start and end, to microseconds, and check their order."""
    with database.session() as connection:
        settings = load_model(connection, name).settings
    if start is None or end is None:
        raise UsageError("the window needs both ends: give --from and --to")
    first, last = (
        parse_instant(given if isinstance(given, str) else given.isoformat(), settings, option)
        for given, option in ((start, "--from"), (end, "--to"))
    )
    if first >= last:
        raise UsageError("--to is not part of the window, so it must be later than --from")
    return first, last
