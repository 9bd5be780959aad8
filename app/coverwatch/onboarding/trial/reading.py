"""Reading files and topics under a draft's settings, as `replay` and the daemon would."""

import copy
import tomllib
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.account_sampling import AccountSampler
from coverwatch.onboarding.dry_run import reference_loans
from coverwatch.onboarding.sampling import Sampler
from coverwatch_monitor.data.samples import Sample
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_streaming.files.loading import Tally
from coverwatch_streaming.files.paths import expand
from coverwatch_streaming.files.source import FileSource, examine
from coverwatch_streaming.kafka.deserializer import registry_of
from coverwatch_streaming.kafka.routes import Route, topics_of
from coverwatch_streaming.kafka.sampling import sample_topic
from coverwatch_streaming.kafka.settings import KafkaSettings

TRIED_LOANS = 30_000
_MOST_RECORDS, _EXAMINED_ROWS = 100_000, 50_000


class CannotTry(Exception):
    """The samples allow no fit or no trial. The message says why."""


class Reading(NamedTuple):
    """A sample of loans, with the counts of the events that it was drawn from."""

    sample: Sample
    tallies: dict[Feed, Tally]
    notes: list[str]


@dataclass
class DraftReader:
    """Reads the samples under the draft as it stands. Nothing is read twice under the same settings."""

    draft: Draft
    files: dict[Feed, list[Path]]
    kafka: KafkaSettings
    rows: int  # about how many the first file of scores has
    _examined: dict[tuple[Feed, Path], FileSource] = field(default_factory=dict)
    _readings: dict[tuple[bytes, int | None], Reading] = field(default_factory=dict)

    def settings(self, added: dict[str, Any] | None = None) -> ModelSettings:
        draft = copy.deepcopy(self.draft)
        for key, value in (added or {}).items():
            draft.set(key, value)
        try:
            return msgspec.convert(tomllib.loads(draft.render("model"))["model"], ModelSettings)
        except (msgspec.ValidationError, tomllib.TOMLDecodeError) as error:
            raise CannotTry(str(error)) from None

    def reference(self, settings: ModelSettings) -> Reading:
        """Return the reference file's loans that have an outcome."""
        if (key := (msgspec.json.encode(settings), None)) not in self._readings:
            tally, sources = Tally(), list(self.sources(settings, "reference"))
            rows = [row for source in sources for row in _usable(source.events([]), tally)]
            sample = Sample(reference_loans(rows, settings, len(rows) + 1)[0], is_reference=True)
            self._readings[key] = Reading(sample, {"reference": tally}, _notes(sources))
        return self._readings[key]

    def loans(self, settings: ModelSettings, most: int) -> Reading:
        """Return about `most` scores at most, with their labels."""
        if (key := (msgspec.json.encode(settings), most)) not in self._readings:
            self._readings[key] = self._loans(settings, most)
        return self._readings[key]

    def sources(self, settings: ModelSettings, *feeds: Feed) -> Iterator[FileSource]:
        for feed in feeds:
            for path in expand(self.files[feed]):
                if not path.is_file() and not path.is_dir():
                    raise CannotTry(f"{path} can be read only once")
                if (feed, path) not in self._examined:
                    self._examined[feed, path] = examine(path, settings, feed, most_rows=_EXAMINED_ROWS)
                yield replace(self._examined[feed, path], settings=settings)

    def _loans(self, settings: ModelSettings, most: int) -> Reading:
        sampler = AccountSampler(settings, most) if settings.is_repeated else Sampler(settings, most)
        sources, tallies = list(self.sources(settings, "scores", "labels")), dict[Feed, Tally]()
        wanted = _one_in(self.rows * sum(source.feed == "scores" for source in sources) / most)
        for source in sources:
            for event in _usable(source.events([], of_ids=wanted), tallies.setdefault(source.feed, Tally())):
                sampler.add(event)
        for feed, topic in topics_of(settings).items():
            if not self.files[feed]:
                messages, _, offsets = sample_topic(self.kafka, topic, min(most, _MOST_RECORDS))
                if len(messages) < offsets:
                    raise CannotTry(f"the topic {topic} is too long to read whole")
                events = Route(settings, [], feed, registry_of(self.kafka)).events(messages)
                for event in _usable(events, tallies.setdefault(feed, Tally())):
                    if wanted is None or wanted(event.loan_id):
                        sampler.add(event)
        return Reading(sampler.sample, tallies, _notes(sources))


def _one_in(count: float) -> Callable[[str], bool] | None:
    """Return a test that one id in `count` passes. It takes the ids that the samplers prefer."""
    return None if count <= 1 else lambda loan: zlib.crc32(loan.encode()) < 2**32 / count


def _usable(events: Iterable[Any], tally: Tally) -> Iterator[Any]:
    for event in events:
        tally.count(event)
        if isinstance(event, tuple):
            yield event


def _notes(sources: list[FileSource]) -> list[str]:
    return [note for source in sources for note in source.notes]
