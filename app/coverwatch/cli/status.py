"""`coverwatch status`."""

import typer

from coverwatch.cli.options import ConfigOption, FormatOption, ModelFilter, settings_for
from coverwatch.console.output import Format, print_rows, say, warn
from coverwatch.console.status import print_model
from coverwatch.rendering.book.key_figures import KeyFigures
from coverwatch.services.database import open_database
from coverwatch_storage.models.records import load_model
from coverwatch_storage.queries import incidents
from coverwatch_storage.queries import models as model_queries
from coverwatch_storage.queries.context import read_snapshot

_ADDED = ("applicants", "approval_rate", "gini")  # to the columns of `segment_status`, in CSV and JSON


def status(
    context: typer.Context,
    model: ModelFilter = None,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Show the open incidents, and the latest volume, approval rate, Gini and other figures of each segment."""
    from coverwatch.services.cautions import standing_cautions
    from coverwatch_streaming.processing.clock import clock_warnings

    with open_database(settings_for(context, config)) as database:
        models, segments = model_queries.models(database, model), model_queries.segment_status(database, model)
        firing = incidents.listing(database, model, firing_only=True).records
        with database.session() as connection:
            for name in (found["model"] for found in models):
                stored = load_model(connection, name)
                for message in (*standing_cautions(connection, stored), *clock_warnings(connection, stored)):
                    warn(f"{name}: {message}")
        rows: list[list[object]] = []
        with read_snapshot(database) as scope:
            for found in models:
                figures = KeyFigures.of_book(scope, found["model"])
                own_incidents, own_segments = (
                    [row for row in some if row["model"] == found["model"]] for some in (firing, segments.records)
                )
                if format is Format.table:
                    print_model(found, own_incidents, own_segments, figures)
                else:
                    more = figures.by_segment([row["segment"] for row in own_segments])
                    rows += [[*row.values(), *(more[row["segment"]][key] for key in _ADDED)] for row in own_segments]
    if format is not Format.table:
        print_rows(format, [*segments.columns, *_ADDED], rows)
    elif not models:
        say("There are no models yet: load events with `coverwatch replay` or `coverwatch run`.")
