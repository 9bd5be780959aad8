"""`coverwatch check`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import (
    ConfigOption,
    LabelsOption,
    LoansOption,
    ModelFilter,
    ScoresOption,
    files_by_feed,
)
from coverwatch.cli.replay import print_tally
from coverwatch.config.loader import Config, load_config
from coverwatch.console.output import Format, print_rows, say
from coverwatch.console.progress import Progress
from coverwatch.services.database import connect
from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.settings.input import Feed
from coverwatch_monitor.settings.plan import Plan
from coverwatch_storage.db import migrate
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.embedded import has_database
from coverwatch_storage.models.records import model_names
from coverwatch_streaming.runtime import now

if TYPE_CHECKING:
    from coverwatch.onboarding.dry_run import Preview


class Checklist:
    """Prints the result of each check, and counts failures and warnings."""

    def __init__(self) -> None:
        self.failures = self.warnings = 0

    def passed(self, text: str) -> None:
        say(f"ok       {text}")

    def warned(self, text: str) -> None:
        self.warnings += 1
        say(f"warning  {text}", "yellow")

    def failed(self, text: str) -> None:
        self.failures += 1
        say(f"FAILED   {text}", "bold red")

    @contextmanager
    def attempt(self, subject: str) -> Iterator[None]:
        """Report an error in the block as a failed check, and carry on with the next."""
        try:
            yield
        except CoverwatchError as error:
            for line in str(error).splitlines():
                self.failed(f"{subject}: {line}")

    def show(self, preview: "Preview") -> None:
        """Print how a file or topic would be read, and any problems with it."""
        tally = preview.tally
        if tally.usable:
            self.passed(f"{preview.feed}: {preview.source}, whose first events would be stored as")
            columns = [
                name for name in preview.events[0] if any(event.get(name) is not None for event in preview.events)
            ]
            print_rows(Format.table, columns, ([event.get(name) for name in columns] for event in preview.events))
        if tally.rejected > tally.usable:
            self.failed(f"{preview.feed}: most of {preview.source} is unusable")
        elif tally.rejected:
            self.warned(f"{preview.feed}: some of {preview.source} is unusable")
        elif not tally.usable:
            self.warned(f"{preview.feed}: {preview.source} has no events for this model")
        if tally.rejected or tally.passed_over or tally.unscored:
            print_tally("In all", "events", tally)
        for problem in preview.problems:
            self.failed(f"{preview.feed}: {problem}")
        for note in preview.notes:
            self.warned(note)


def check(
    context: typer.Context,
    model: ModelFilter = None,
    scores: ScoresOption = None,
    labels: LabelsOption = None,
    loans: LoansOption = None,
    send: Annotated[bool, typer.Option("--send", help="Send each subscriber a test message.")] = False,
    config: ConfigOption = None,
) -> None:
    """Test the settings, database, feeds and channels, and show what would change and how events would be read.

    Stores nothing.
    """
    checklist = Checklist()
    found, files = load_config(config or context.find_root().obj), files_by_feed(scores, labels, loans)
    for doubt in found.doubts():
        (checklist.failed if doubt in found.plan_problems else checklist.warned)(doubt)
    if model is None and not files:
        found.require_all_models()
    names = [found.model(model)[0]] if model is not None or files else list(found.models)
    if not names:
        raise UsageError("the settings have no model: `coverwatch init` proposes one from your files or topics")
    checklist.passed(f"settings: {', '.join(names)}")
    with ExitStack() as stack:
        database = _check_database(found, checklist, stack)
        if found.kafka.schema_registry_url is not None:
            _check_registry(found, checklist)
        if not files and any(found.models[name].scores_topic or found.models[name].labels_topic for name in names):
            _check_group(found, checklist)
        for name in names:
            say()
            say(name, "bold")
            _check_model(found, name, files, database, checklist)
        say()
        _check_channels(found, database, checklist, send)
    say()
    if checklist.failures:
        raise CoverwatchError(f"{checklist.failures} of the checks failed: each says above what to do")
    say(f"Nothing failed. Warnings: {checklist.warnings or 'none'}.")


def _check_database(config: Config, checklist: Checklist, stack: ExitStack) -> Database | None:
    """Check the connection, and return the database if it exists and its schema is current."""
    if config.database_url is None and not has_database(config.data_dir):
        checklist.passed(f"database: an embedded one will be made in {config.data_dir}")
        return None
    with checklist.attempt("database"):
        database = stack.enter_context(connect(config))
        version, revision = migrate.inspect(database)
        current = revision == migrate.revisions()[-1]
        checklist.passed(f"database: Postgres {version}; its schema {'is current' if current else 'will be migrated'}")
        return database if current else None
    return None


def _check_group(config: Config, checklist: Checklist) -> None:
    from coverwatch_streaming.kafka.group import try_joining

    with checklist.attempt("consumer group"):
        workers = try_joining(config.kafka)
        checklist.passed(f"consumer group: {config.kafka.group_id} may be joined. Workers in it: {workers or 'none'}")


def _check_registry(config: Config, checklist: Checklist) -> None:
    from coverwatch_streaming.kafka.schema_registry import Registry

    with checklist.attempt("schema registry"):
        Registry(config.kafka).probe()
        checklist.passed(f"schema registry: {config.kafka.schema_registry_url}")


def _check_model(
    config: Config, name: str, files: list[tuple[Feed, Path]], database: Database | None, checklist: Checklist
) -> None:
    from coverwatch.onboarding.dry_run import Trial
    from coverwatch.services.replay import examine_files, stored_mistakes
    from coverwatch.services.settings_change import effects_of
    from coverwatch_monitor.wording.groups import left_out
    from coverwatch_streaming.kafka.routes import topics_of
    from coverwatch_streaming.sources.polling import Access

    settings, stored = config.models[name], False
    if database is not None:
        with database.session() as connection:
            stored = name in model_names(connection)
            for effect in effects_of(connection, name, settings, config.file):
                (checklist.warned if effect.is_warning else checklist.passed)(f"change: {effect.text}")
    if unsearched := left_out(settings):
        checklist.passed(f"features: {unsearched}")
    if database is not None and stored and settings.plan:
        _check_queries(database, name, settings.plan, settings.months, checklist)
    trial, sources = Trial(settings), list(files)
    if isinstance(settings.reference, str):
        path = config.folder / Path(settings.reference).expanduser()
        if path.exists() or not stored:
            sources.insert(0, ("reference", path))
    for source in sources:
        with checklist.attempt(source[0]), ExitStack() as stack:
            checklist.show(trial.of_file(examine_files(stack, [source], settings, Progress())[0]))
    topics = {} if files else topics_of(settings)
    for feed, topic in topics.items():
        with checklist.attempt(feed):
            checklist.show(trial.of_topic(config.kafka, topic, feed))
    for feed in () if files else settings.polled:
        with checklist.attempt(f"sources.{feed}"):
            checklist.show(trial.of_source(Access(config.folder, partial(config.source_url, name)), feed))
    if not files and (problem := settings.missing_feed()):
        checklist.failed(f"`run` needs both topics, and the model {problem}")
    if not files and not settings.has_feeds:
        checklist.passed("no topics are set, nor sources; to check files, give them with --scores and --labels")
    of_ledger = stored_mistakes(database, name) if database is not None and stored and not files else []
    for mistake in of_ledger or trial.mistakes():
        checklist.warned(mistake)


def _check_queries(database: Database, name: str, plan: Plan, months: Calendar, checklist: Checklist) -> None:
    """Try the plan's own queries, on last month."""
    from coverwatch_streaming.processing.plan_queries import ask

    month = months.index(now()) - 1
    for measure, limit in plan.limits.items():
        if limit.query is not None:
            problem = ask(database, limit, name, months.start(month), months.end(month)).problem
            report = checklist.failed if problem else checklist.passed
            report(f"plans.{plan.name}.{measure}: {problem or 'the query runs'}")


def _check_channels(config: Config, database: Database | None, checklist: Checklist, send: bool) -> None:
    from coverwatch.config.subscriptions import declared_subscriptions
    from coverwatch.services.delivery import sender_for
    from coverwatch_storage.alerting.subscriptions import MISSING_KEY, subscriptions
    from coverwatch_streaming.delivery.declared import plan_declared
    from coverwatch_streaming.delivery.heartbeat import Heartbeat

    heartbeat = config.section("heartbeat", Heartbeat)
    declared, sender = declared_subscriptions(config), sender_for(config)
    try:
        config.network.tls_context()
    except UsageError as error:
        checklist.failed(str(error))
        return
    if heartbeat is not None:
        if failure := heartbeat.probe(config.network):
            checklist.failed(f"heartbeat: {failure.reason}. Check the URL and the receiver.")
        else:
            checklist.passed("heartbeat: its host can be reached")
    with nullcontext() if database is None else database.session() as connection:
        stored = [] if connection is None else subscriptions(connection)
        for step in () if connection is None else plan_declared(connection, declared):
            if step.action != "unchanged":
                is_warning = step.action in ("outdated", "postpone", "remove")
                (checklist.warned if is_warning else checklist.passed)(f"change: {step}")
        if unreadable := [found for found in stored if found.unreadable]:
            for found in unreadable:
                checklist.failed(f"{found}: {MISSING_KEY}")
            return
        secrets = {found.name: found.secret for found in stored}
        subscribed = [
            replace(found, secret=found.secret or secrets.get(name)) for name, found in declared.subscriptions.items()
        ]
        subscribed += [found for found in stored if found.origin != "settings"]
        for subscription in subscribed:
            sends = send and (connection is not None or subscription.channel != "pgnotify")
            if failure := sender.send_test(connection, subscription) if sends else sender.probe(subscription):
                checklist.failed(f"{subscription}: {failure.reason}. Check the URL and the receiver.")
            elif sends:
                checklist.passed(f"{subscription}: accepted a test")
            else:
                known = "can be reached" if sender.can_probe(subscription) else "its URL is complete"
                checklist.passed(f"{subscription}: {known}; --send sends it a test")
    if not subscribed:
        checklist.passed("channels: none; `coverwatch subscriptions add URL` sends alerts somewhere")
