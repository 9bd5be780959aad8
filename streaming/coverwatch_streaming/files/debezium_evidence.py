"""Noticing Debezium's flattened rows where no setting and no field says that they are."""

from typing import Any

from coverwatch_monitor.settings.input import InputFormat
from coverwatch_streaming.decoding.columns.column import Column
from coverwatch_streaming.decoding.debezium import looks_encoded
from coverwatch_streaming.files.format_inference import Cite

_MOST_TEXTS = 200
_MOST_SECONDS = 10**11  # Debezium counts in milliseconds or less


class DebeziumEvidence:
    """Gathers the fields that hold base64, and the times that are counts since 1970."""

    def __init__(self, reading: InputFormat) -> None:
        self._reading = reading
        self._texts: dict[str, dict[str, bool]] = {}
        self._examples: dict[str, str] = {}
        self._count: str | None = None

    def observe_values(self, path: str, column: Column, cite: Cite) -> None:
        seen = self._texts.setdefault(path, {})
        for text in sorted(column.texts - {""})[:_MOST_TEXTS] if len(seen) < _MOST_TEXTS else ():
            seen[text] = looks_encoded(text)
            if seen[text] and path not in self._examples:
                self._examples[path] = cite(text)

    def observe_times(self, values: list[Any], cite: Cite) -> None:
        if self._count is None:
            counts = (value for value in values[:100] if type(value) is int and value > _MOST_SECONDS)
            self._count = next(map(cite, counts), None)

    def undeclared_decimals(self) -> list[str]:
        """Describe each field whose texts all have the length of base64, and mostly look like nothing else."""
        return [
            f"{self._examples[path]} looks like one of Debezium's decimals, which would be stored as text: give its "
            "digits after the point in input.decimal_scales. If it is text, set input.debezium = false"
            for path, seen in self._texts.items()
            if self._reading.debezium is not False
            and 2 * sum(seen.values()) > len(seen)
            and not any(len(text) % 4 for text in seen)
        ]

    def doubtful_times(self, timezone: str) -> list[str]:
        """Describe counts since 1970, if it matters whose clock they are on and no setting says."""
        if self._count is None or timezone == "UTC" or self._reading.time_format or self._reading.debezium is not None:
            return []
        return [
            f"{self._count} is read as a count since 1970 in UTC. If Debezium wrote it, it is a time in {timezone}: "
            "set input.debezium to true or false"
        ]
