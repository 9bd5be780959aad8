"""`coverwatch replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import (
    AsOfOption,
    ConfigOption,
    LabelsOption,
    LoansOption,
    ModelOption,
    ScoresOption,
    files_by_feed,
    settings_for,
)
from coverwatch.config.loader import Config
from coverwatch.console.incidents import print_open
from coverwatch.console.output import local_time, say, warn
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import CoverwatchError, UsageError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import find_model
from coverwatch_storage.queries import incidents, load_summary

if TYPE_CHECKING:
    from coverwatch_streaming.files.loading import Tally
    from coverwatch_streaming.files.source import FileSource

_CAUSES_SHOWN = 3


def replay(
    context: typer.Context,
    model: ModelOption = None,
    scores: ScoresOption = None,
    labels: LabelsOption = None,
    loans: LoansOption = None,
    as_of: AsOfOption = None,
    rewind: Annotated[
        bool, typer.Option("--rewind", help="Let --as-of set the clock back, and undo the later figures.")
    ] = False,
    notify: Annotated[
        bool, typer.Option("--notify", help="Notify subscribers of incidents that are still open.")
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Load files of scores and labels, and compute the figures up to the newest event's period."""
    from coverwatch.services.replay import Replay, parse_instant, stored_mistakes

    found = settings_for(context, config)
    name, settings = found.model(model)
    if rewind and as_of is None:
        raise UsageError("--rewind needs a time to go back to: add --as-of")
    until = None if as_of is None else parse_instant(as_of, settings, "--as-of")
    job = Replay(name, settings, found.file, files_by_feed(scores, labels, loans), until, rewind)
    with open_database(found, create=True) as database:
        with database.session() as connection:
            is_first_load = (stored := find_model(connection, name)) is None or load_summary.is_empty(
                connection, stored.id
            )
        loaded = job.run(database, Progress())
        for message in [*_notes([source for source, _ in loaded]), *stored_mistakes(database, name)]:
            warn(message)
        for source, tally in loaded:
            print_tally(Path(source.name).name, source.feed, tally)
        _print_totals(database, name, None if is_first_load else [tally for _, tally in loaded])
        if loaded and not any(tally.usable or tally.unscored for _, tally in loaded):
            raise CoverwatchError("no event was usable: correct the files or the settings, and replay again")
        if notify:
            _notify(database, found, name)


def print_tally(source: str, kind: str, tally: "Tally") -> None:
    """Print how many events were read and rejected, with an example of each of the commonest reasons."""
    passed = f", {tally.passed_over:,} passed over" if tally.passed_over else ""
    passed += f", {tally.unscored:,} without a score" if tally.unscored else ""
    say(f"{source}: {tally.usable:,} {kind} read, {tally.rejected:,} rejected{passed}")
    for cause, count in tally.causes.most_common(_CAUSES_SHOWN):
        example = tally.examples[cause]
        say(f"{count:,} like {example.position}: {example.reason}", indent=2)
    if len(tally.causes) > _CAUSES_SHOWN:
        say("`coverwatch rejected` lists the other reasons.", indent=2)


def _notes(sources: list["FileSource"]) -> list[str]:
    notes = [note for source in sources for note in source.notes]
    if all(source.feed == "scores" for source in sources):
        notes += [
            f"{Path(source.name).name} also holds labels, which were not read: give it as --loans to read both"
            for source in sources
            if source.dialect.combined
        ]
    return notes


def _print_totals(database: Database, name: str, tallies: list["Tally"] | None) -> None:
    """Summarise the loans that these files name. Without `tallies` the files are the whole ledger."""
    ids = None if tallies is None else {loan for tally in tallies for loan in tally.ids}
    totals = load_summary.summarise(database, name, ids)
    if later := totals["later_scores"]:
        say(f"Scores not counted, as their id has an earlier one: {later:,}. The view `conflicts` lists them.")
    if totals["clock"] is None:
        say(f"{name} has no dated events yet.")
        return
    counts = f"{totals['loans']:,} loans, {totals['joined']:,} joined to a label"
    if totals["in_default"] is not None:
        counts = f"{totals['loans']:,} scores of accounts, {totals['in_default']:,} left out as made in default"
    heading, judged = f"{name} at {local_time(totals['clock'], totals['timezone'])}", f"{totals['judged']:,} judged"
    orphans = f"{totals['orphans']:,} labelled ids have no score."
    if tallies is None:
        say(f"{heading}: {counts}, {judged}; {orphans}")
    else:
        say(f"{heading}: {judged} in all.")
    if tallies and ids:
        first = "first " if any(len(tally.ids) < tally.usable for tally in tallies) else ""
        say(f"Of the {first}{len(ids):,} ids in these files: {counts}; {orphans}")
    if totals["early_defaults"]:
        say(
            f"Ids with a default that is dated before the score, and is not its outcome: {totals['early_defaults']:,}. "
            "The view `labels` marks them `before_score`."
        )
    if totals["early_closings"]:
        say(
            f"Labels rejected, as the loan closed over a month before it was scored: {totals['early_closings']:,}. "
            "`coverwatch rejected list` shows them."
        )
    print_open(incidents.listing(database, name, firing_only=True).records)
    say("Next: `coverwatch status` and `coverwatch incidents`.")


def _notify(database: Database, config: Config, name: str) -> None:
    from coverwatch.config.subscriptions import declared_subscriptions
    from coverwatch.services.delivery import deliver_now
    from coverwatch_streaming.delivery.declared import store_declared
    from coverwatch_streaming.delivery.enqueue import enqueue_notifications
    from coverwatch_streaming.runtime import now

    with database.session() as connection:
        store_declared(connection, declared_subscriptions(config), now(), only=True)
        enqueue_notifications(connection, name, now())
    try:
        deliver_now(database, config)
    finally:
        # What had waited and was out of date has been given up, and may need to be said anew.
        with database.session() as connection:
            has_more = enqueue_notifications(connection, name, now())
        if has_more:
            deliver_now(database, config)
