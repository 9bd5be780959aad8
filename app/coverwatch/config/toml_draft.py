"""Writes settings as TOML, with a comment for each."""

import json
import re
import textwrap
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from coverwatch_monitor.text import printable


@dataclass(frozen=True)
class Entry:
    """One setting of a draft. A doubtful one is marked CHECK, and an inactive one is commented out."""

    table: tuple[str, ...]  # the path of its table, below the root that `render` is given
    key: str
    value: Any
    comment: str
    doubtful: bool
    active: bool

    @property
    def path(self) -> str:
        return ".".join([*self.table, self.key])


@dataclass
class Draft:
    """Settings that are gathered one by one and then rendered as TOML."""

    entries: list[Entry] = field(default_factory=list)

    def set(self, key: str, value: Any, comment: str = "", *, doubtful: bool = False, active: bool = True) -> None:
        """Add a setting. Dots in `key` name the tables that it lies in."""
        *table, name = key.split(".")
        self.entries.append(Entry(tuple(table), name, value, comment, doubtful, active))

    def override(self, key: str, value: Any, comment: str = "") -> None:
        """Replace a setting, and any single feed's own. With a comment, it is doubtful."""
        *table, name = key.split(".")
        self.entries = [
            entry
            for entry in self.entries
            if entry.path != key and not (table == ["input"] and entry.table[:1] == ("input",) and entry.key == name)
        ]
        self.set(key, value, comment, doubtful=bool(comment))

    def render(self, *root: str) -> str:
        """Return the TOML, with every table under `root`, such as `("models", "cards")`."""
        sections = []
        for table in sorted({entry.table for entry in self.entries}):
            lines = [f"[{'.'.join(map(_key, [*root, *table]))}]"]
            for entry in (entry for entry in self.entries if entry.table == table):
                comment = printable(("CHECK: " if entry.doubtful else "") + entry.comment)
                lines += [f"# {line}" for line in textwrap.wrap(comment, 108)]
                lines.append(f"{'' if entry.active else '# '}{_key(entry.key)} = {_value(entry.value)}")
            sections.append("\n".join(lines) + "\n")
        return "\n".join(sections)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
