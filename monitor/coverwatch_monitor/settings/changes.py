"""Comparing two versions of a model's settings."""

import hashlib
from collections.abc import Iterator
from typing import Any

import msgspec

from coverwatch_monitor.settings.fingerprint import without_defaults
from coverwatch_monitor.settings.model import ModelSettings


def digest_of(value: Any) -> str:
    """Hash settings. Defaults are left out, so that a release with a new setting gives the same hash."""
    return hashlib.sha256(msgspec.json.encode(without_defaults(value), order="sorted")).hexdigest()[:32]


def differences(old: ModelSettings, new: ModelSettings) -> list[str]:
    """Return a phrase for each setting that differs, such as `alpha from 0.1 to 0.2`."""
    return list(_differences(msgspec.to_builtins(old), msgspec.to_builtins(new), ""))


def with_reading_of(settings: ModelSettings, other: ModelSettings) -> ModelSettings:
    """Return the settings with the other's feeds, field names and formats, or unchanged if those do not fit."""
    reading = {name: getattr(other, name) for name in ("scores_topic", "labels_topic", "sources", "input")}
    added = {
        name: path for name, path in settings.fields.items() if name in {*settings.attributes} - {*other.attributes}
    }
    dropped = {*other.attributes} - {*settings.attributes}
    fields = added | {name: path for name, path in other.fields.items() if name not in dropped}
    merged: dict[str, Any] = msgspec.structs.asdict(settings) | reading | {"fields": fields}
    try:
        return ModelSettings(**merged)
    except ValueError:
        return settings


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield f"{key} from {_shown(old)} to {_shown(new)}"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        value = {name: item for name, item in value.items() if item not in (None, (), {})}
    return "none" if value is None else msgspec.json.encode(value).decode()
