"""Options that several commands share."""

import re
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from coverwatch.config.loader import Config, load_config
from coverwatch.console.output import Format, warn
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.input import Feed
from coverwatch_streaming.files.paths import expand

LARGEST_ID = 2**63 - 1


def option(text: str, *names: str) -> Any:
    """Return an option whose help does not show its default."""
    return typer.Option(*names, help=text, show_default=False)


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


QuarterOption = Annotated[str | None, option("The quarter, such as 2026Q3.")]
MonthOption = Annotated[str | None, option("The month, such as 2026-09.")]


def period_given(quarter: str | None, month: str | None) -> str | None:
    """Return the value of `--quarter` or `--month`, once it is known to be one."""
    if quarter and month:
        raise UsageError("give --quarter or --month, and not both")
    if quarter and not re.fullmatch(r"\d{4}[- ]?[Qq][1-4]", quarter):
        raise UsageError(f"{quarter!r} is not a quarter: write it as YYYYQN, such as 2024Q1")
    if month and not re.fullmatch(r"\d{4}-\d\d?", month):
        raise UsageError(f"{month!r} is not a month: write it as YYYY-MM, such as 2024-03")
    return quarter or month


class Severity(StrEnum):
    """The choices of `--severity`."""

    critical = "critical"
    warning = "warning"
    info = "info"


SeverityFilter = Annotated[list[Severity] | None, option("Only this severity; `info` is a note. Repeatable.")]


def settings_for(context: typer.Context, path: Path | None, report: Callable[[str], None] = warn) -> Config:
    """Load the settings that `--config` names, whether it comes before the command or after it, and report doubts."""
    config = load_config(path or context.find_root().obj)
    for doubt in config.doubts():
        report(doubt)
    return config


ScoresOption = Annotated[list[Path] | None, typer.Option(help="Files or folders of scores.", show_default=False)]
LabelsOption = Annotated[list[Path] | None, typer.Option(help="Files or folders of labels.", show_default=False)]
LoansOption = Annotated[
    list[Path] | None, typer.Option(help="Files whose rows hold a score and its label.", show_default=False)
]
MatchOption = Annotated[
    list[str] | None,
    typer.Option(help="KEY=PATTERN on model, segment, signal, variable or severity; `*` is any text. Repeatable."),
]
AsOfOption = Annotated[str | None, typer.Option(help="Advance to this time; later events wait.", show_default=False)]


class TakesFiles(TyperCommand):
    """Lets one option take all the files that a shell's pattern stands for, as in `--scores 2024-*.csv`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = None
        for argument in args:
            if argument.startswith("-"):
                flag = argument if argument in ("--scores", "--labels", "--loans") else None
            elif flag is not None and spread[-1] != flag:
                spread.append(flag)
            spread.append(argument)
        return super().parse_args(ctx, spread)


def files_by_feed(
    scores: list[Path] | None, labels: list[Path] | None, loans: list[Path] | None
) -> list[tuple[Feed, Path]]:
    """Pair each file with its feed. A file given as `--loans` is listed for both scores and labels."""
    given: dict[Feed, list[Path]] = {"scores": scores or [], "labels": labels or []}
    return [(feed, path) for feed, paths in given.items() for path in expand([*paths, *(loans or [])])]
