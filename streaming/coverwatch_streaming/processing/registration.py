"""Putting a model's settings and references into the database, from where every worker takes them."""

import logging
import os
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from importlib.metadata import version as release_of
from pathlib import Path
from typing import Literal

import msgspec

from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_monitor.settings.changes import differences, digest_of, with_reading_of
from coverwatch_monitor.settings.model import LedgerReference, ModelSettings
from coverwatch_monitor.text import printable
from coverwatch_monitor.times import BEGINNING, to_micros
from coverwatch_monitor.version import ENGINE_VERSION
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.ledger.erasure import exclude_writers
from coverwatch_storage.ledger.events import Batch
from coverwatch_storage.ledger.rejected_events import forget_file
from coverwatch_storage.ledger.write import write_batch
from coverwatch_storage.maintenance.scoring_change import change_scoring
from coverwatch_storage.models.history import (
    SettingsFile,
    Standing,
    Version,
    add_version,
    note_holder,
    standing_of,
    versions,
)
from coverwatch_storage.models.records import Model, find_model, load_model, model_lock, save_progress, store_settings
from coverwatch_storage.plans.answers import forget_failures
from coverwatch_storage.plans.versions import store_plan
from coverwatch_storage.results.references import NewReference, has_reference_file, store_reference
from coverwatch_streaming.files.loading import read_reference
from coverwatch_streaming.files.paths import content_digest, rereadable
from coverwatch_streaming.files.source import examine
from coverwatch_streaming.runtime import audit_now, system_user

log = logging.getLogger(__name__)

Intent = Literal["run", "replay", "apply"]
_LONGEST_LIST = 1200


@dataclass(frozen=True)
class Proposal:
    """A file's settings for a model, set against those in the database."""

    stored: Model | None
    history: list[Version]
    own: ModelSettings  # as the file has them
    settings: ModelSettings  # as they would be stored
    version: Version
    standing: Standing

    @property
    def for_reading(self) -> ModelSettings:
        """The settings with which to read the events that come with the file."""
        if self.standing == "outdated" and self.stored is not None:
            return with_reading_of(self.stored.settings, self.own)
        return self.own

    @property
    def changes_reference(self) -> bool:
        """Whether the reference's file has the stored one's name, but other content."""
        same_name = self.stored is not None and self.stored.settings.reference == self.settings.reference
        return same_name and not replace(self.version, digest=self.history[-1].digest).equals(self.history[-1])

    @property
    def changes(self) -> list[str]:
        found = [] if self.stored is None else differences(self.stored.settings, self.settings)
        return found + ["the content of the reference"] * self.changes_reference


def propose(connection: Connection, name: str, own: ModelSettings, file: SettingsFile) -> Proposal:
    """Return what storing a file's settings would mean. Nothing is changed."""
    stored, history, settings = find_model(connection, name), versions(connection, "model", name), own
    if stored is not None:
        history = history or [_version_of(stored.settings, None)]  # the first release kept no history
        # A file that is only for replays must not change how the workers read their topics.
        if stored.settings.has_feeds and not own.has_feeds:
            settings = with_reading_of(own, stored.settings)
    version = _version_of(settings, _reference_path(own, file))
    return Proposal(stored, history, own, settings, version, standing_of(version, history, file))


def register(database: Database, name: str, own: ModelSettings, file: SettingsFile, intent: Intent = "replay") -> Model:
    """Store a model's settings and first reference, unless newer ones are in force.

    Only `apply` goes back to outdated settings, and `run` does not bring a removed model back. The model is returned
    with the settings by which to read this file's events.
    """
    with database.session() as connection, model_lock(connection, name), connection.transaction():
        proposal = propose(connection, name, own, file)
        if proposal.standing == "outdated" and intent != "apply":
            if proposal.stored is not None:
                log.warning("%s: %s", name, outdated_message(proposal))
                return replace(proposal.stored, settings=proposal.for_reading)
            if intent == "run":
                raise NotFound(f"{name} was removed: take it out of the settings, or add it with `coverwatch apply`")
        if proposal.stored is not None and proposal.standing != "current":
            exclude_writers(connection, proposal.stored.id)  # no worker may store events read by the old settings
        change_scoring(connection, name, proposal.settings)
        _warn_of_changed_scale(connection, name, proposal.settings)
        model = store_settings(connection, name, proposal.settings)
        _store_first_reference(connection, model, own, _reference_path(own, file), proposal.version.reference_digest)
        _store_plan(connection, model)
        _record(connection, name, proposal, file)
        return replace(model, settings=own)


def outdated_message(proposal: Proposal) -> str:
    return (
        f"this file's settings were replaced by newer ones, which stay in force. It would change "
        f"{_listed(proposal.changes)}. Update the file, or go back to it with `coverwatch apply`."
    )


def rebaseline(
    database: Database,
    name: str,
    valid_from: int,
    reason: str,
    path: Path | None,
    until: int | None,
    population_only: bool,
) -> NewReference:
    """Put a new reference in force: a file, or the ledger's loans from `valid_from` to `until`."""
    with database.session() as connection, model_lock(connection, name), connection.transaction():
        model = load_model(connection, name)
        settings, calendar = model.settings, model.settings.calendar
        valid_from = calendar.boundary_from(valid_from)
        if valid_from <= model.frozen_at:
            raise UsageError(f"figures up to {calendar.describe(model.frozen_at)} are frozen: give a later --from")
        if until is not None and until <= valid_from:
            raise UsageError(f"--until must be after {calendar.describe(valid_from)}, when the reference applies")
        if until is None and path is None:
            until = calendar.start(calendar.index(valid_from) + settings.window_periods(settings.stability_window))
        until = None if until is None else calendar.boundary_from(until)
        new = NewReference(system_user(), valid_from, until, population_only, reason=reason)
        _store(connection, model, new, path)
        return new


def _reference_path(settings: ModelSettings, file: SettingsFile) -> Path | None:
    return file.folder / Path(settings.reference).expanduser() if isinstance(settings.reference, str) else None


def _version_of(settings: ModelSettings, reference: Path | None) -> Version:
    content = None
    if reference is not None and (reference.is_file() or reference.is_dir()) and os.access(reference, os.R_OK):
        content = content_digest(reference).hex()
    return Version(digest_of(settings), content, msgspec.to_builtins(settings))


def _record(connection: Connection, name: str, proposal: Proposal, file: SettingsFile) -> None:
    """Add the stored settings to the model's history, and a change to the audit log."""
    if proposal.history and not proposal.history[-1].id:
        add_version(connection, "model", name, proposal.history[-1])
    if proposal.standing == "current":
        note_holder(connection, versions(connection, "model", name)[-1], proposal.version, file)
        return
    add_version(connection, "model", name, proposal.version, file)
    what = "added" if proposal.stored is None else f"changed {_listed(proposal.changes)}"
    log.info("%s: %s", name, what)
    audit_now().record(connection, "configured", printable(f"{what}, by {file}")[:2000], model=name)


def _listed(changes: list[str]) -> str:
    text = "; ".join(changes)
    return text if len(text) <= _LONGEST_LIST else f"{text[:_LONGEST_LIST]}..."


def _store_plan(connection: Connection, model: Model) -> None:
    version, has_failures = store_plan(connection, model), forget_failures(connection, model)
    if version or has_failures:
        save_progress(connection, model)
    if version and version.plan and version.valid_from != BEGINNING:
        log.warning(
            "%s: the plan's new limits apply from %s. Earlier months keep theirs. To choose another month, give "
            "the plan a new `valid_from`.",
            *(model.name, model.settings.months.describe(version.valid_from)),
        )


def _store_first_reference(
    connection: Connection, model: Model, own: ModelSettings, path: Path | None, content: str | None
) -> None:
    """Store the reference in the settings. Every start comes here, so a file that has not changed is not read again."""
    if path is None:
        declared = own.reference
        until = _end_of_day(own, declared.until) if isinstance(declared, LedgerReference) else None
        _store(connection, model, NewReference(system_user(), learn_until=until), None)
        return
    reader = [digest_of(own), list(model.field_names), release_of("coverwatch"), ENGINE_VERSION]
    origin = content and digest_of([content, *reader])
    must_read = path.exists() and origin is None  # a pipe, or a file that cannot be opened
    if must_read or not has_reference_file(connection, model, path.name, origin):
        _store(connection, replace(model, settings=own), NewReference(system_user(), origin=origin), path)


def _warn_of_changed_scale(connection: Connection, name: str, settings: ModelSettings) -> None:
    if (old := find_model(connection, name)) is None or old.clock is None:
        return
    before, now = (each.reading("scores") for each in (old.settings, settings))
    only_adds_grades = before.grades and before.grades.items() <= now.grades.items()
    if (before.scale or now.scale) and before.pd_scale != now.pd_scale and not only_adds_grades:
        log.warning(
            "%s: input.pd_scale has changed, and the stored scores keep their PDs. If the old scale was wrong, run "
            "`coverwatch reset --feed scores --yes` and load them again; else `coverwatch rebaseline`.",
            name,
        )


def _store(connection: Connection, model: Model, new: NewReference, path: Path | None) -> None:
    if path is not None:
        with rereadable(path) as copy:
            source = examine(copy, model.settings, "reference", name=str(path))
            rows, rejections = read_reference(source, model.field_names)
        for note in source.notes:
            log.warning("%s: %s", model.name, note)
        forget_file(connection, model.id, "reference", source.digest)
        new = replace(new, source=path.name, rows=rows, origin=None if source.notes or rejections else new.origin)
        if rejections:
            write_batch(connection, model.id, Batch(rejections=rejections))
            first = rejections[0]
            log.warning(
                "%s: %d rows of the reference %s were set aside (%s: %s); `coverwatch rejected` lists them",
                *(model.name, len(rejections), path.name, first.position, first.reason),
            )
    if store_reference(connection, model, new):
        save_progress(connection, model)


def _end_of_day(settings: ModelSettings, day: date) -> int:
    return to_micros(datetime(day.year, day.month, day.day, tzinfo=settings.calendar.zone) + timedelta(days=1))
