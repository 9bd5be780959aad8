"""Packs, comments, actions and sign-offs, in the same way from a command, a request, a page or a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Literal

from coverwatch.reporting.periods import QUARTER, ReviewPeriod
from coverwatch_monitor.alerting.matchers import storable_text
from coverwatch_monitor.errors import NotFound, UsageError
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.models.records import load_model, model_names
from coverwatch_storage.queries import reviews as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_storage.reviews import packs, record
from coverwatch_storage.reviews.packs import PackFiles

if TYPE_CHECKING:
    from coverwatch.reporting.document import Conclusion

_SHORTEST_HASH = 8


@dataclass(frozen=True)
class Issue:
    """A pack as it is handed out: the one that was signed, or else one from today's figures and record."""

    period: ReviewPeriod
    files: PackFiles
    is_signed: bool
    conclusions: Sequence["Conclusion"] = ()
    unfinished: str = ""


def issue(database: Database, period: str | None, models: Sequence[str] = (), *, fresh: bool = False) -> Issue:
    """Return a period's pack. With `fresh`, it is made anew even if one has been signed."""
    from coverwatch.reporting.pack import monitoring_pack  # it loads the engine

    chosen = sorted(set(models))
    with read_snapshot(database) as scope:
        known = period_of(scope.connection, period, chosen)
        if not fresh and (signed := packs.signed_pack(scope.connection, known.name, chosen)):
            return Issue(known, signed, True)
        pack = monitoring_pack(scope, known, chosen)
    files = PackFiles(pack.models, pack.document.html(), pack.document.xlsx())
    return Issue(known, files, False, pack.document.conclusions, pack.unfinished)


def sign_off(
    database: Database,
    audit: AuditContext,
    period: str,
    models: Sequence[str] = (),
    *,
    digest: str | None = None,
    note: str | None = None,
    fresh: bool = False,
) -> str:
    """Sign a period's pack, and return its hash. With a `digest`, or the start of one, only that pack is signed."""
    if digest is not None and len(digest := digest.strip().lower()) < _SHORTEST_HASH:
        raise UsageError(f"the hash is too short: give at least its first {_SHORTEST_HASH} characters")
    found = issue(database, period, models, fresh=fresh)
    if found.unfinished:
        raise UsageError(f"the pack for {found.period.name} cannot be signed yet, as {found.unfinished}: try later")
    if digest is not None and not found.files.hash.startswith(digest):
        why = "another has been signed" if found.is_signed else "the figures or the record have changed since"
        raise UsageError(
            f"the pack for {found.period.name} has the hash {found.files.hash}, so it is not the one that you read: "
            f"{why}. Read this one, and sign it"
        )
    with database.transaction() as connection:
        packs.sign(connection, audit, found.period.name, sorted(set(models)), found.files, note)
    return found.files.hash


def signed_with(database: Database, digest: str) -> PackFiles:
    with database.session() as connection:
        if found := packs.pack_with_hash(connection, storable_text(digest, "the hash")):
            return found
    raise NotFound("no signed pack has that hash: the view `sign_offs` lists them")


def comment(database: Database, audit: AuditContext, text: str, model: str | None, period: str | None) -> Record:
    with database.transaction() as connection:
        number = record.add_comment(connection, audit, _filed_under(connection, period, model), model, text)
    return _entry(database, "comment", number)


def withdraw_comment(database: Database, audit: AuditContext, number: int) -> Record:
    _entry(database, "comment", number)
    with database.transaction() as connection:
        record.withdraw_comment(connection, audit, number)
    return _entry(database, "comment", number)


def add_action(
    database: Database, audit: AuditContext, text: str, owner: str, due: str, model: str | None, period: str | None
) -> Record:
    try:
        day = date.fromisoformat(due.strip())
    except ValueError:
        raise UsageError(f"the due date {due!r} is not a date: write it as YYYY-MM-DD, such as 2024-03-31") from None
    with database.transaction() as connection:
        number = record.add_action(connection, audit, _filed_under(connection, period, model), model, text, owner, day)
    return _entry(database, "action", number)


def close_action(database: Database, audit: AuditContext, number: int, outcome: str, period: str | None) -> Record:
    """Close an action in a period's review, which is not before the one that raised it."""
    action = _entry(database, "action", number)
    with database.transaction() as connection:
        raised, own = ReviewPeriod.named(action["period"]), {action["model"]} & {*model_names(connection)}
        closed = period_of(connection, period, list(own), raised.months)
        record.close_action(connection, audit, number, max(closed, raised, key=lambda one: one.last).name, outcome)
    return _entry(database, "action", number)


def period_of(connection: Connection, name: str | None, models: Sequence[str], months: int = QUARTER) -> ReviewPeriod:
    """Return the named period, or else the last that these models, or any, have completed."""
    if name:
        return ReviewPeriod.named(name)
    return ReviewPeriod.latest([load_model(connection, one) for one in models or model_names(connection)], months)


def _filed_under(connection: Connection, period: str | None, model: str | None) -> str:
    return period_of(connection, period, [load_model(connection, model).name] if model else []).name


def _entry(database: Database, kind: Literal["comment", "action"], number: int) -> Record:
    with read_snapshot(database) as scope:
        if found := queries.entry(scope, kind, number):
            return found
    raise NotFound(f"there is no {kind} {number}: `coverwatch {kind}s list` shows them")
