"""`coverwatch calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from coverwatch.cli import table_options as shared
from coverwatch.cli.options import FormatOption, option
from coverwatch.console.output import Format, say
from coverwatch.console.progress import Progress


def calibrate(
    data: Annotated[Path, option("Labelled loans that the model was not trained on.")],
    model_file: Annotated[Path, option("An XGBoost model, as JSON or UBJSON. A pickle is refused.")],
    target: shared.TargetOption = "default",
    out: Annotated[Path | None, option("A folder for the reference and the settings. Else only compare.")] = None,
    segment: Annotated[list[str] | None, option("A column that divides the book. Repeatable.")] = None,
    isotonic: Annotated[bool, typer.Option("--isotonic", help="Recalibrate the reference's PDs.")] = False,
    test: Annotated[Path | None, option("Loans to compare the methods on. Else half of --data.")] = None,
    train: shared.TrainOption = None,
    feature: shared.FeatureOption = None,
    default_value: shared.DefaultValueOption = None,
    alpha: shared.AlphaOption = 0.1,
    model: Annotated[str, typer.Option(help="The model's name in the settings.")] = "loans",
    horizon: Annotated[str | None, option("The model's outcome window, such as 365d.")] = None,
    encoding: shared.EncodingOption = None,
    seed: shared.SeedOption = 0,
    format: FormatOption = Format.table,
) -> None:
    """Compare conformal methods for a model on held-out loans, and write a reference and starting settings."""
    from coverwatch.analysis.calibrate.calibrate import calibrate as compare

    with Progress().bar("Comparing the methods"):
        found = compare(
            model_file,
            data,
            target,
            test=test,
            train=train,
            features=feature,
            segments=segment or (),
            default_values=default_value or (),
            alpha=alpha,
            isotonic=isotonic,
            name=model,
            horizon=horizon,
            encoding=encoding,
            seed=seed,
        )
    shared.print_frame(format, found.methods.round(4) if format is Format.table else found.methods)
    written = [] if out is None else found.write(out)
    if format is Format.table:
        for note in found.notes:
            say(note)
        say(
            f"Wrote {', '.join(map(str, written))}."
            if written
            else "--out FOLDER writes the reference and the settings.",
            "bold",
        )
