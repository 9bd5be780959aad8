"""The guesses that the data cannot settle, and the user's answers: given as flags, or typed at a terminal."""

import tomllib
from dataclasses import dataclass, field
from typing import Any

from coverwatch.config.toml_draft import Draft, Entry
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.events import PLAIN_LABEL_FIELDS
from coverwatch_monitor.settings.model import LABEL_FIELDS, SCORE_FIELDS
from coverwatch_monitor.times import parse_span

_FIELDS = tuple(dict.fromkeys([*SCORE_FIELDS, *LABEL_FIELDS, *PLAIN_LABEL_FIELDS, "days_past_due"]))


@dataclass
class Answers:
    """What the user has settled."""

    horizon: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # by built-in field
    settings: dict[str, Any] = field(default_factory=dict)  # by dotted key

    @classmethod
    def of(cls, horizon: str | None, fields: list[str], settings: list[str]) -> "Answers":
        """Read the flags `--horizon`, `--field` and `--set`."""
        answers = cls()
        for name, _, column in (given.partition("=") for given in fields):
            if name.strip() not in _FIELDS or not column.strip():
                raise UsageError(f"--field takes NAME=COLUMN, where NAME is one of {', '.join(_FIELDS)}")
            answers.add(f"fields.{name.strip()}", column)
        for key, _, value in (given.partition("=") for given in settings):
            if not all(key.strip().split(".")) or not value.strip():
                raise UsageError("--set takes KEY=VALUE, such as input.pd_scale=percent")
            answers.add(key.strip(), value)
        if horizon is not None:
            answers.add("horizon", horizon)
        return answers

    def add(self, key: str, text: str) -> None:
        """Take a value as TOML writes it. Text needs no quotes."""
        *tables, name = key.split(".")
        if key == "horizon":
            try:
                parse_span(text.strip())
            except ValueError as error:
                raise UsageError(f"--horizon {error}") from None
            self.horizon = text.strip()
        elif tables[-1:] == ["fields"] and name in _FIELDS:
            self.columns[name] = text.strip()
        else:
            try:
                self.settings[key] = tomllib.loads(f"value = {text}")["value"]
            except tomllib.TOMLDecodeError:
                self.settings[key] = text.strip()

    def gives(self, name: str) -> bool:
        """Return whether a setting of this name was given, in any table."""
        return any(name in key.split(".") for key in self.settings)


def open_questions(draft: Draft) -> list[Entry]:
    """Return the settings that would change the figures, and that the data gave no value for."""
    return [entry for entry in draft.entries if entry.doubtful and (not entry.active or entry.path == "horizon")]


def flag_for(entry: Entry) -> str:
    """Return the flag that answers a question."""
    if entry.path == "horizon":
        return "--horizon SPAN"
    return f"--field {entry.key}=COLUMN" if entry.table[-1:] == ("fields",) else f"--set {entry.path}=VALUE"
