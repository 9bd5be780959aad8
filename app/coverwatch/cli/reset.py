"""`coverwatch reset`."""

from enum import StrEnum
from typing import Annotated

import typer

from coverwatch.cli.options import ConfigOption, ModelOption, settings_for
from coverwatch.console.output import say
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_storage.models.records import load_model, model_lock


class Which(StrEnum):
    """The choices of `--feed`."""

    both = "both"
    scores = "scores"
    labels = "labels"


def reset(
    context: typer.Context,
    model: ModelOption = None,
    feed: Annotated[Which, typer.Option(help="Which events to clear.")] = Which.both,
    yes: Annotated[bool, typer.Option("--yes", help="Confirm that the events can be loaded again.")] = False,
    config: ConfigOption = None,
) -> None:
    """Clear a model's events and figures, to load them again after a misreading. Stop the daemon first."""
    from coverwatch_storage.maintenance.reset import clear_events

    found = settings_for(context, config)
    name, both = found.model_name(model), list[Feed](["scores", "labels"])
    feeds = [each for each in both if feed in (Which.both, each)]
    if not yes:
        raise UsageError(
            f"this deletes the {' and '.join(feeds)} of {name}, and its figures. "
            "If the files or topics still hold those events, add --yes."
        )
    with (
        open_database(found) as database,
        database.session() as connection,
        model_lock(connection, name),
        connection.transaction(),
    ):
        removed = clear_events(connection, load_model(connection, name), feeds)
    say(f"{name}: {removed:,} events cleared. `replay` the files again, or `run` to read the topics from their start.")
