"""The demo's last part: a book whose lending goes bad, is adjusted, and bears the adjustment out."""

from datetime import datetime
from pathlib import Path

from coverwatch.config.loader import Config
from coverwatch.console.output import say
from coverwatch.console.progress import Progress
from coverwatch.demo.folder import files_of
from coverwatch.demo.lender import DECIDED_ON_DAY, INSTALMENTS, RISE, TODAY, date_of
from coverwatch.remedies.proposal import propose
from coverwatch.rendering.incidents import title_of
from coverwatch.rendering.remedies import proof_in_words
from coverwatch.services import adjusting
from coverwatch.services.replay import Replay, advance
from coverwatch_monitor.text import describe_amount
from coverwatch_monitor.times import to_micros
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries.adjustments import proof_of
from coverwatch_storage.queries.alerts import is_note
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_streaming.runtime import audit_now


def show_fix(folder: Path, config: Config, database: Database, now: datetime) -> None:
    """Replay the book up to a risk manager's decision, adjust it as `remedy` proposes, and replay the rest."""
    progress, (began, decided) = Progress(), (date_of(day, now) for day in (RISE.from_day, DECIDED_ON_DAY))
    settings, files = config.models[INSTALMENTS], files_of(folder, INSTALMENTS)
    Replay(INSTALMENTS, settings, config.file, files, to_micros(decided)).run(database, progress)
    say(f"A fix, and its proof, in {INSTALMENTS}", "bold")
    say(f"Done: from {began:%-d %B %Y}, new loans had {RISE.odds_ratio:g} times their odds of default.", indent=2)
    with read_snapshot(database) as scope:
        found = [one for one in incidents.open_incidents(scope.of(INSTALMENTS)[0]) if not is_note(one)]
        remedy = propose(scope, found[0]["id"]) if found else None
    if remedy is None or remedy.odds_ratio is None:
        say("Found: nothing to recalibrate. Coverwatch missed it.", "red", indent=2)
    else:
        say(f"Incident {remedy.incident}: {title_of(found[0])}", "yellow", indent=2)
        if cost := found[0]["monthly_excess_loss"]:
            say(f"Each further month costs about {describe_amount(cost)}.", indent=4)
        say(f"On {decided:%-d %B %Y}, `remedy` proposed: {remedy.summary}", indent=2)
        adjusting.add(
            database,
            audit_now("the demo"),
            config.http,
            INSTALMENTS,
            segment=remedy.segment,
            odds_ratio=round(remedy.odds_ratio, 2),
            start=None,
            duration="18mo",
            reason=f"Incident {remedy.incident}",
            owner="Retail risk",
        )
    advance(database, INSTALMENTS, to_micros(date_of(TODAY, now)), progress)
    if remedy is not None:
        with read_snapshot(database) as scope:
            incident = incidents.incident(scope, remedy.incident)
            say(proof_in_words(proof_of(scope, incident), settings.timezone), indent=2)
        ending = incident["resolution"]
        say(f"The incident resolved as {ending}." if ending else "The incident is still open.", indent=2)
    say()
