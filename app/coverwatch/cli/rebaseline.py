"""`coverwatch rebaseline`."""

from pathlib import Path
from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelOption, settings_for
from coverwatch.console.output import say
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_storage.models.records import load_model


def rebaseline(
    context: typer.Context,
    reason: Annotated[str, typer.Option(help="Why; it is recorded with the reference.")],
    model: ModelOption = None,
    start: Annotated[
        str | None,
        typer.Option("--from", help="It applies to loans scored from this date. Else from the model's clock."),
    ] = None,
    reference: Annotated[
        Path | None, typer.Option(help="The new reference. Else the ledger's own loans from that date.")
    ] = None,
    until: Annotated[
        str | None,
        typer.Option(help="The ledger's loans scored before this date form it. Else one stability window."),
    ] = None,
    population_only: Annotated[
        bool,
        typer.Option("--population-only", help="Accept a shift in applicants, and keep watching outcomes as before."),
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Put a new reference in force from a date. Earlier figures and alerts stay as they were."""
    from coverwatch.services.replay import parse_instant
    from coverwatch_streaming.processing import registration
    from coverwatch_streaming.processing.runner import EngineRunner

    if not reason.strip():
        raise UsageError("--reason is empty: say why, for whoever reads the record later")
    found = settings_for(context, config)
    name = found.model_name(model)
    with open_database(found) as database:
        with database.session() as connection:
            stored = load_model(connection, name)
        settings = stored.settings
        valid_from = stored.clock if start is None else parse_instant(start, settings, "--from")
        if valid_from is None:
            raise UsageError(f"{name} has no events yet: change `reference` in the settings instead, or give --from")
        learn_until = None if until is None else parse_instant(until, settings, "--until")
        new = registration.rebaseline(database, name, valid_from, reason, reference, learn_until, population_only)
        Progress().follow("Computing figures", EngineRunner(database, name).advance())

    describe = settings.calendar.describe
    assert new.valid_from is not None
    say(f"{name}: the new reference applies to loans scored from {describe(new.valid_from)}.")
    if new.learn_until is not None:
        say(f"The loans scored from then until {describe(new.learn_until)} form it; PSI resumes after them.")
        if not population_only:
            mature = settings.judged_at(settings.calendar.index(new.learn_until - 1))
            say(f"Signals on outcomes resume once they mature, on {describe(mature)}.")
    if stored.clock is None or new.valid_from > stored.clock:
        say("Alerts that it settles will resolve when the model's clock reaches that date.")
