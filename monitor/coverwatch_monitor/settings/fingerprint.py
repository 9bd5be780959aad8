"""A hash of all that a model's figures depend on, besides its ledger and its references."""

import hashlib
from typing import Any

import msgspec

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.version import ENGINE_VERSION

# These say where events come from and how they are read, watched and kept; no figure depends on them.
_NOT_IN_FINGERPRINT = {
    *("scores_topic", "labels_topic", "fields", "input", "reference", "retired", "expect_orphans", "max_categories"),
    *("min_duration", "monthly_report", "retention", "max_lag", "max_score_silence", "max_label_silence"),
    *("diagnose_incidents", "weight", "plan", "owner", "tier", "sources"),
}


def fingerprint_of(settings: ModelSettings) -> str:
    """Hash the engine's version together with the settings that affect figures."""
    content = msgspec.json.encode([ENGINE_VERSION, figure_settings(settings)], order="sorted")
    return hashlib.sha256(content).hexdigest()[:32]


def figure_settings(settings: ModelSettings) -> dict[str, Any]:
    """Return the settings that affect figures. Defaults are left out, so that a new setting changes nothing."""
    found = {name: value for name, value in without_defaults(settings).items() if name not in _NOT_IN_FINGERPRINT}
    return found | ({"pd_scale": True} if settings.has_scale else {})  # only a scale can be a wrong one


def without_defaults(value: Any) -> Any:
    """Return settings as dictionaries that hold only what differs from the defaults."""
    if isinstance(value, dict):
        return {key: without_defaults(item) for key, item in value.items()}
    if not isinstance(value, msgspec.Struct):
        return value
    return {
        field.name: without_defaults(given)
        for field in msgspec.structs.fields(value)
        if (given := getattr(value, field.name))
        != (field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory())
    }
