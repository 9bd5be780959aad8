"""`coverwatch accept`."""

from typing import Annotated

import typer

from coverwatch.cli.options import LARGEST_ID, ConfigOption, settings_for
from coverwatch.console.output import say
from coverwatch.services.database import open_database
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries.context import read_snapshot
from coverwatch_streaming.runtime import audit_now


def accept(
    context: typer.Context,
    incident: Annotated[int, typer.Option(min=0, max=LARGEST_ID, help="The incident's number.", show_default=False)],
    reason: Annotated[str | None, typer.Option(help="Why the change is normal; it is recorded.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take an acceptance back.")] = False,
    config: ConfigOption = None,
) -> None:
    """Take an incident's change as the new normal. That ends it, and no other."""
    from coverwatch_streaming.processing import accepting

    with open_database(settings_for(context, config)) as database:
        accepting.accept(database, audit_now(), incident, reason, undo=undo)
        with read_snapshot(database) as scope:
            resolution = incidents.incident(scope, incident)["resolution"]
    if not undo:
        say(f"Accepted: incident {incident}. A further change will open a new one.")
    elif resolution is None:
        say(f"Open again: incident {incident}.")
    elif resolution == "accepted":
        say(f"Incident {incident} is no longer accepted. Its state follows once the figures are restated.")
    else:
        say(f"Incident {incident} is no longer accepted, but has ended since ({resolution}).")
