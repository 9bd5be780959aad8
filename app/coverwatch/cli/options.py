"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from coverwatch.cli.output import Format
from coverwatch.config import Config, load_config

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        help="The settings file. Else COVERWATCH_CONFIG, else ./coverwatch.toml.",
        show_default=False,
    ),
]
FormatOption = Annotated[Format, typer.Option("--format", help="A table for people; csv or json for scripts.")]
ModelOption = Annotated[
    str | None, typer.Option("--model", help="The model; needed if there are several.", show_default=False)
]
ModelFilter = Annotated[str | None, typer.Option("--model", help="Only this model.", show_default=False)]


def settings_for(context: typer.Context, path: Path | None) -> Config:
    """`--config` may stand before the command or after it."""
    return load_config(path or context.find_root().obj)
