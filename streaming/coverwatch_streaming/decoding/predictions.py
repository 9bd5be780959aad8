"""Reading the scores and labels of interval and multi-class models."""

from collections.abc import Callable
from typing import Any

from coverwatch_monitor.data.loans import Value
from coverwatch_monitor.settings.task import LARGEST_VALUE, Task
from coverwatch_shared.errors import InvalidEvent
from coverwatch_shared.outputs import checked_probabilities, in_order_of_classes
from coverwatch_shared.values import is_placeholder
from coverwatch_streaming.decoding.field_mapping import Layout, lookup
from coverwatch_streaming.decoding.json_events import Record, parse_json
from coverwatch_streaming.decoding.parsers.vocabulary import Vocabulary


class PredictionReader:
    """Reads a model's outputs and outcomes when it predicts an interval or a class."""

    def __init__(self, task: Task, layout: Layout, attribute: Callable[[Any], Value]) -> None:
        self._task, self._path, self._attribute = task, layout.path, attribute
        positions = {at: [name] for at, name in enumerate(task.classes)}
        self._class = Vocabulary(positions, {}, "is not one of the model's `classes`")

    def outputs(self, record: Record) -> tuple[float, Record]:
        """Return the point prediction or the highest probability, and the other outputs by their paths."""
        paths = [self._path[name] for name in self._task.stored_outputs]
        if self._task.classes:
            given = lookup(record, self._path["probabilities"])
            if is_placeholder(given):
                values = [self._number(lookup(record, path), path) for path in paths]
            else:
                values = self._listed(given, self._path["probabilities"])
            return max(checked_probabilities(values)), dict(zip(paths, values, strict=True))
        point = lookup(record, self._path["prediction"])
        values = [self._number(lookup(record, path), path) for path in paths]
        headline = (
            sum(values) / 2 if values and is_placeholder(point) else self._number(point, self._path["prediction"])
        )
        return headline, dict(zip(paths, values, strict=True))

    def value(self, record: Record) -> float | None:
        """Return the outcome as a number or a class's index, or None for a blank."""
        path = self._path[self._task.outcome_field]
        if self._task.is_interval:
            return None if is_placeholder(given := lookup(record, path)) else self._number(given, path)
        try:
            return self._class.read(lookup(record, path))
        except InvalidEvent as error:
            raise error.of(path) from None

    def _listed(self, given: Any, path: str) -> list[float]:
        if isinstance(given, str):  # as in a CSV cell
            given = parse_json(given.encode(errors="replace"))
        return [self._number(each, path) for each in in_order_of_classes(given, self._task.classes)]

    def _number(self, given: Any, path: str) -> float:
        try:
            number = self._attribute(given)
        except InvalidEvent as error:
            raise error.of(path) from None
        if number is None:
            raise InvalidEvent("is missing", field=path)
        if isinstance(number, str) or abs(number) > LARGEST_VALUE:
            raise InvalidEvent(f"is not a number of up to {LARGEST_VALUE:g} in size", given, field=path)
        return float(number)
