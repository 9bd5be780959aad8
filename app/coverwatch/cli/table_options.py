"""Options of the commands that take a labelled table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import option
from coverwatch.console.output import Format, print_rows

if TYPE_CHECKING:
    import pandas as pd


TargetOption = Annotated[str, typer.Option(help="The column of outcomes.")]
TrainOption = Annotated[Path | None, option("The loans that the model was trained on.")]
FeatureOption = Annotated[
    list[str] | None, option("A feature, in order, if the model names none. Repeatable.", "--feature")
]
DefaultValueOption = Annotated[
    list[str] | None,
    option("A value of the target that means a default; others are good. Repeatable.", "--default-value"),
]
AlphaOption = Annotated[float, typer.Option(help="The share of outcomes that sets may miss.")]
EncodingOption = Annotated[str | None, option("The table's code page, such as cp1252.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Fixes the random splits.")]
FromOption = Annotated[str | None, option("The window's start.", "--from")]
ToOption = Annotated[str | None, option("The window's end, which is not part of it.", "--to")]


def print_frame(kind: Format, frame: "pd.DataFrame") -> None:
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    print_rows(kind, list(frame.columns), rows)
