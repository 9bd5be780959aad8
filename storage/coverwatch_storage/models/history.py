"""The order of settings: every version that a model or a subscription has had, and the files that held it.

Settings that were never stored are newer than all that were. Settings that were replaced are outdated, unless their
file held the version in force and has since been changed back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import msgspec

from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import schema

Kind = Literal["model", "subscription", "file"]
Standing = Literal["current", "newer", "outdated"]
# The digest of a version that says that the model or subscription was removed.
REMOVED = "removed"
# Each new container is another host, so only the latest files are remembered.
_MOST_HOLDERS = 100


@dataclass(frozen=True)
class SettingsFile:
    """A settings file as one process read it."""

    host: str
    path: str
    read_at: int
    models: tuple[str, ...]

    @property
    def folder(self) -> Path:
        return Path(self.path).parent

    def __str__(self) -> str:
        return f"{self.path} on {self.host}"

    def is_at(self, other: "SettingsFile") -> bool:
        return (self.host, self.path) == (other.host, other.path)

    def is_related_to(self, other: "SettingsFile") -> bool:
        """Return whether the two are one file, or configure a model in common."""
        return self.is_at(other) or not set(self.models).isdisjoint(other.models)


@dataclass(frozen=True)
class Version:
    """One state of a model's or a subscription's settings."""

    digest: str
    reference_digest: str | None = None  # of the reference's file, where that was at hand
    settings: dict[str, Any] | None = None
    holders: list[SettingsFile] = field(default_factory=list)
    id: int = 0

    def equals(self, other: "Version") -> bool:
        references = {self.reference_digest, other.reference_digest} - {None}
        return self.digest == other.digest and len(references) < 2

    def was_held_by(self, file: SettingsFile) -> bool:
        """Return whether the file held this version before it was read."""
        return any(holder.is_at(file) and holder.read_at <= file.read_at for holder in self.holders)


def versions(connection: Connection, kind: Kind, name: str) -> list[Version]:
    """Return the versions in order. The last is in force."""
    query = schema.settings_versions.select().filter_by(kind=kind, name=name).order_by("id")
    return [
        Version(
            row.digest, row.reference_digest, row.settings, msgspec.convert(row.holders, list[SettingsFile]), row.id
        )
        for row in connection.run(query)
    ]


def standing_of(offered: Version, history: Sequence[Version], file: SettingsFile) -> Standing:
    """Return where a file's settings stand among the stored versions."""
    if history and offered.equals(history[-1]):
        return "current"
    return "outdated" if any(map(offered.equals, history)) and not history[-1].was_held_by(file) else "newer"


def add_version(connection: Connection, kind: Kind, name: str, new: Version, file: SettingsFile | None = None) -> None:
    connection.run(
        schema.settings_versions.insert().values(
            kind=kind,
            name=name,
            digest=new.digest,
            reference_digest=new.reference_digest,
            settings=new.settings,
            holders=msgspec.to_builtins([file] if file else []),
        )
    )


def note_holder(connection: Connection, current: Version, offered: Version, file: SettingsFile) -> None:
    """Record that a file holds the version in force."""
    # An older reading must not replace a later one, or whoever read the file between the two would pass for newer.
    latest = max((file, *filter(file.is_at, current.holders)), key=lambda holder: holder.read_at)
    holders = [*(holder for holder in current.holders if not holder.is_at(file)), latest]
    connection.run(
        schema.settings_versions.update()
        .filter_by(id=current.id)
        .values(
            holders=msgspec.to_builtins(holders[-_MOST_HOLDERS:]),
            reference_digest=current.reference_digest or offered.reference_digest,
        )
    )


def forget_holders(connection: Connection, current: Version, keep: Sequence[SettingsFile]) -> None:
    update = schema.settings_versions.update().filter_by(id=current.id)
    connection.run(update.values(holders=msgspec.to_builtins(keep)))
