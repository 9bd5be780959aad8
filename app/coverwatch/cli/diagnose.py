"""`coverwatch diagnose`."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from coverwatch.cli import table_options as shared
from coverwatch.cli.options import LARGEST_ID, ConfigOption, FormatOption, ModelOption, option, settings_for
from coverwatch.cli.report import write_document
from coverwatch.console.output import Format, print_rows, print_table, say
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch.services.diagnosis_result import Diagnosis
from coverwatch_monitor.errors import UsageError


def diagnose(
    context: typer.Context,
    alert: Annotated[
        int | None, typer.Option(min=0, max=LARGEST_ID, help="An alert; its page then shows the result.")
    ] = None,
    incident: Annotated[
        int | None, typer.Option(min=0, max=LARGEST_ID, help="An incident; its page then shows the result.")
    ] = None,
    model: ModelOption = None,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    segment: Annotated[
        list[str] | None, option("For a window, one segment, such as grade=A. For a model file, a column; repeatable.")
    ] = None,
    model_file: Annotated[Path | None, option("An XGBoost model to examine before go-live, with --data.")] = None,
    against: Annotated[Path | None, option("A second model, to set beside it.")] = None,
    data: Annotated[Path | None, option("Labelled loans that the model was not trained on.")] = None,
    target: shared.TargetOption = "default",
    train: shared.TrainOption = None,
    protected: Annotated[list[str] | None, option("A column of protected groups. Repeatable.")] = None,
    cutoff: Annotated[
        float | None, option("The PD from which applicants are declined. Else the riskiest fifth.")
    ] = None,
    feature: shared.FeatureOption = None,
    default_value: shared.DefaultValueOption = None,
    alpha: shared.AlphaOption = 0.1,
    encoding: shared.EncodingOption = None,
    out: Annotated[Path, typer.Option(help="A model file's report.")] = Path("diagnosis.html"),
    seed: shared.SeedOption = 0,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Find the cause of an incident, an alert or a window's shift; or examine a model file before go-live."""
    ways = [
        alert is not None,
        incident is not None,
        start is not None and end is not None,
        model_file is not None and data is not None,
    ]
    if sum(ways) != 1:
        raise UsageError(
            "say what to diagnose: --incident N; --alert N; --from T and --to T; or --model-file F and --data F"
        )
    if model_file is not None and data is not None:
        from coverwatch.analysis.validate.report import diagnose_model

        with Progress().bar("Examining the model"):
            review = diagnose_model(
                model_file,
                data,
                target,
                against=against,
                train=train,
                features=feature,
                segments=segment or (),
                protected=protected or (),
                default_values=default_value or (),
                cutoff=cutoff,
                alpha=alpha,
                encoding=encoding,
                seed=seed,
            )
        write_document(review.document, out, format)
        return

    from coverwatch.analysis.diagnose.causes import diagnose_alert, diagnose_incident
    from coverwatch.analysis.diagnose.drift import diagnose_window
    from coverwatch.services.replay import parse_window

    if len(segment or ()) > (alert is None and incident is None):
        raise UsageError("an alert or an incident has its own segment, and a window takes one --segment")
    found = settings_for(context, config)
    with open_database(found) as database, Progress().bar("Diagnosing"):
        if alert is not None:
            diagnosis = diagnose_alert(database, alert, seed)
        elif incident is not None:
            diagnosis = diagnose_incident(database, incident, seed)
        else:
            name = found.model_name(model)
            diagnosis = diagnose_window(
                database, name, *parse_window(database, name, start, end), (segment or ["all"])[0], seed
            )
    _print(diagnosis, format)


def _print(diagnosis: Diagnosis, kind: Format) -> None:
    if kind is Format.json:
        print(msgspec.json.format(msgspec.json.encode(diagnosis)).decode())
    elif kind is Format.csv:
        print_rows(kind, ("feature", "share", "change"), map(msgspec.structs.astuple, diagnosis.drivers))
    else:
        window = f"from {diagnosis.scored_from:%Y-%m-%d} to {diagnosis.scored_to:%Y-%m-%d}"
        say(
            (
                f"{diagnosis.model}, {diagnosis.segment}: {diagnosis.applicants:,} applicants {window}, against "
                f"{diagnosis.reference_applicants:,} of the reference."
            ),
            "bold",
        )
        for note in diagnosis.notes:
            say(note)
        for table in diagnosis.tables():
            print_table(table)
