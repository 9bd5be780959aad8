"""Mapping Coverwatch's field names to paths in a feed's records."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

from coverwatch_monitor.settings.events import PLAIN_LABEL_FIELDS, Label, Score, Time, fields_of
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.model import TAPE_FIELDS, ModelSettings
from coverwatch_shared.errors import InvalidEvent
from coverwatch_streaming.decoding.dialect import folded, spellings
from coverwatch_streaming.decoding.json_events import Record

Read = TypeVar("Read")

# A field mapped to one of these takes the Kafka record's timestamp, or its key.
KAFKA_TIMESTAMP, KAFKA_KEY = "$timestamp", "$key"
LIFE_FIELDS = ("booked_at", "closed_at", "excluded")
TIME_FIELDS = tuple(dict.fromkeys(field.name for field in (*fields_of(Score), *fields_of(Label)) if field.kind is Time))


class Layout:
    """The path of each field in one feed's records."""

    def __init__(self, settings: ModelSettings, feed: Feed, columns: Collection[str] | None = None) -> None:
        """Resolve the paths. For a file, pass `columns`: they match loosely, and there is no Kafka key or timestamp."""
        self.reading, self._columns = settings.reading(feed), columns
        self._grade = settings.grade or "grade"
        self.plain_fields = [name for name in settings.plain_label_fields if not self._serves_another_field(name)]
        label = [*settings.label_fields, *self.plain_fields]
        label += TAPE_FIELDS if settings.label_feed == "tape" and feed == "labels" else ()
        score = [*settings.score_fields, *settings.attributes]
        names = {"scores": score, "labels": label, "reference": [*score, *label, *filter(None, [settings.weight])]}[
            feed
        ]
        self.id_paths = self.paths_of("id")
        self.path = {name: self.paths_of(name)[0] for name in names if name != "id"}
        if feed == "labels" and (score_time := self._score_time_path(settings)):
            self.path["scored_at"] = score_time
        self.attributes = [name for name in settings.attributes if feed != "labels"]
        self.filters = {name: self._spelled(name) for name in self.reading.where}
        self.all_paths = list(dict.fromkeys([*self.id_paths, *self.path.values(), *self.filters.values()]))
        self.time_paths = [self.path[name] for name in TIME_FIELDS if name in self.path and name not in self.attributes]
        self.time_paths += [self.path[name] for name in self.attributes if name == settings.ends_at]
        self.is_flat = not any("." in path for path in self.all_paths)

    def read(self, record: Record, name: str, reader: Callable[[Any], Read]) -> Read:
        """Return a field's value as `reader` reads it. An error names the field's path."""
        path = self.path[name]
        try:
            return reader(record.get(path) if self.is_flat else lookup(record, path))
        except InvalidEvent as error:
            raise error.of(path) from None

    def paths_of(self, name: str) -> list[str]:
        """Return the paths that a field is mapped to. A composite id has several."""
        if name == "pd" and self.pd_is_grade:
            grade = self.paths_of(self._grade)
            if self.has(grade[0]) or not self.has(self._spelled("pd")):
                return grade
        if name == "days_past_due" and self.reading.counts_months and name not in self.reading.fields:
            name = "months_past_due"
        declared = self.reading.fields.get(name, name)
        paths = [declared] if isinstance(declared, str) else declared
        if self._columns is not None:
            paths = [
                name if path in (KAFKA_KEY, KAFKA_TIMESTAMP) else path.removeprefix(f"{KAFKA_KEY}.") for path in paths
            ]
        return [self._spelled(path) for path in paths]

    @property
    def pd_is_grade(self) -> bool:
        """Whether a master scale applies to the grade's field, as no field is mapped to `pd`."""
        return bool(self.reading.grades) and "pd" not in self.reading.fields

    def has(self, path: str) -> bool:
        """Return whether the file has a column for the path."""
        return self._columns is not None and (path in self._columns or path.partition(".")[0] in self._columns)

    def has_field(self, name: str) -> bool:
        """Return whether the feed reads this built-in field, and the file has a column for it."""
        return name in self.path and name not in self.attributes and self.has(self.path[name])

    @property
    def lacks_outcomes(self) -> bool:
        """Whether this is a file of plain fields, such as arrears or cures, without a column for an outcome."""
        has = self.has_field
        return any(map(has, PLAIN_LABEL_FIELDS.keys() - {"loss"})) and not any(
            map(has, ("default", "defaulted_at", *TAPE_FIELDS))
        )

    def _serves_another_field(self, name: str) -> bool:
        """Return whether the column with this field's name is mapped to another, as in `defaulted_at = "closed_at"`."""
        fields = self.reading.fields
        mapped = {folded(path) for path in fields.values() if isinstance(path, str)}
        return name in (*LIFE_FIELDS, "loss") and name not in fields and folded(name) in mapped

    def _score_time_path(self, settings: ModelSettings) -> str | None:
        """Return where a label may name its score, unless that path is the time of the label itself."""
        if not settings.is_repeated:  # a file's date of scoring serves only to check that no loan closes before it
            path = self.paths_of("scored_at")[0]
            is_usable = "closed_at" in self.path and self.has(self.path["closed_at"]) and self.has(path)
            return path if is_usable and path not in self.path.values() else None
        if settings.label_feed == "tape":
            return None
        path, own_times = self.paths_of("scored_at")[0], [KAFKA_TIMESTAMP, self.path["defaulted_at"]]
        own_times += [self.path["observed_at"]] if settings.label_feed == "defaults_only" else []
        return None if path in own_times else path

    def _spelled(self, path: str) -> str:
        return spellings([path], self._columns or ()).get(path, path)


def lookup(record: Record, path: str) -> Any:
    """Return a field by its name, or by a dotted path into nested objects."""
    value: Any = record.get(path)
    if value is None and "." in path:
        value = record
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None
    return value
