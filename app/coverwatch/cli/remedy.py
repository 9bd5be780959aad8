"""`coverwatch remedy`."""

from typing import Annotated

import msgspec
import typer

from coverwatch.cli.options import LARGEST_ID, ConfigOption, FormatOption, settings_for
from coverwatch.console.output import Format, print_rows, print_table, say
from coverwatch.services.database import open_database
from coverwatch_monitor.text import printable
from coverwatch_storage.queries.context import read_snapshot

_IDS_SHOWN = 10


def remedy(
    context: typer.Context,
    incident: Annotated[int, typer.Option(min=0, max=LARGEST_ID, help="The incident's number.", show_default=False)],
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Propose a recalibration and a cut-off for an incident, or list the applicants to score again."""
    from coverwatch.remedies.proposal import propose
    from coverwatch.remedies.result import CutoffEffect

    with open_database(settings_for(context, config)) as database, read_snapshot(database) as scope:
        found = propose(scope, incident)
    if format is Format.json:
        print(msgspec.json.format(msgspec.json.encode(found).decode()))
    elif format is Format.csv and found.action == "rescore":
        print_rows(format, ["id"], ([loan] for loan in found.rescore))
    elif format is Format.csv:
        print_rows(format, CutoffEffect.__struct_fields__, map(msgspec.structs.astuple, found.cutoffs))
    else:
        say(found.summary)
        if found.rescore:
            say(", ".join(found.rescore[:_IDS_SHOWN]) + ", ..." * (len(found.rescore) > _IDS_SHOWN), indent=3)
        if found.cutoffs:
            print_table(found.table())
        if found.command:
            say()
            say("To list them all:" if found.action == "rescore" else "To serve the adjusted PDs:")
            print(f"   {printable(found.command)}")  # on one line, so that it can be copied
