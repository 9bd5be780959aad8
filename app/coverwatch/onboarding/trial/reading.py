"""Reading files and topics under a draft's settings, as `replay` and the daemon would."""

import copy
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from coverwatch.config.loader import model_settings
from coverwatch.config.toml_draft import Draft
from coverwatch.onboarding.dry_run import add_to, decoded
from coverwatch_monitor.checks.sample import Sample
from coverwatch_monitor.checks.sampler import Sampler
from coverwatch_monitor.errors import UsageError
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

    @property
    def parts(self) -> list[Sample]:
        """The reference file's loans if there is one, and the others."""
        return [*filter(None, [self.sample.reference]), self.sample]


@dataclass
class DraftReader:
    """Reads the samples under the draft as it stands. Nothing is read twice under the same settings."""

    draft: Draft
    files: dict[Feed, list[Path]]
    kafka: KafkaSettings
    rows: int  # about how many the first file of scores has
    _examined: dict[tuple[Feed, Path], FileSource] = field(default_factory=dict)
    _readings: dict[tuple[object, ...], Reading] = field(default_factory=dict)

    def settings(self, added: dict[str, Any] | None = None) -> ModelSettings:
        draft = copy.deepcopy(self.draft)
        for key, value in (added or {}).items():
            draft.set(key, value)
        try:
            table = tomllib.loads(draft.render("model"))["model"]
        except tomllib.TOMLDecodeError:
            raise UsageError("--set gives a part of a setting that is also guessed: give the whole of it") from None
        return model_settings(Path("the proposal"), "model", table | {"plan": None})

    def read(self, settings: ModelSettings, most: int = TRIED_LOANS, *feeds: Feed) -> Reading:
        """Return about `most` scores, their labels and the reference. Or only some `feeds`, without attributes."""
        if (key := (msgspec.json.encode(settings), most, feeds)) not in self._readings:
            self._readings[key] = self._read(settings, most, feeds)
        return self._readings[key]

    def sources(self, settings: ModelSettings, *feeds: Feed) -> Iterator[FileSource]:
        for feed in feeds:
            for path in expand(self.files[feed]):
                if not path.is_file() and not path.is_dir():
                    raise CannotTry(f"{path} can be read only once")
                if (feed, path) not in self._examined:
                    self._examined[feed, path] = examine(path, settings, feed, most_rows=_EXAMINED_ROWS)
                yield replace(self._examined[feed, path], settings=settings)

    def _read(self, settings: ModelSettings, most: int, only: tuple[Feed, ...]) -> Reading:
        fields, feeds = [] if only else list(settings.attributes), only or ("reference", "scores", "labels")
        sampler, tallies = Sampler(settings, fields, most), defaultdict[Feed, Tally](Tally)
        sources = list(self.sources(settings, *feeds))
        for source in sources:
            for batch in source.batches(fields):
                add_to(sampler, tallies[source.feed], source.feed, batch)
        topics = {feed: topic for feed, topic in topics_of(settings).items() if feed in feeds and not self.files[feed]}
        samples = {feed: sample_topic(self.kafka, topic, min(most, _MOST_RECORDS)) for feed, topic in topics.items()}
        if long := [topics[feed] for feed, (messages, _, offsets) in samples.items() if len(messages) < offsets]:
            if "reference" not in tallies:
                raise CannotTry(f"the topic {long[0]} is too long to read whole")
            samples = {}
        for feed, (messages, *_) in samples.items():
            add_to(
                sampler, tallies[feed], feed, decoded(Route(settings, fields, feed, registry_of(self.kafka)), messages)
            )
        return Reading(sampler.sample, tallies, [note for source in sources for note in source.notes])
