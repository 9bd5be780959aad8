"""`coverwatch compare`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli.options import ConfigOption, FormatOption, settings_for
from coverwatch.cli.table_options import FromOption, ToOption
from coverwatch.console.output import Format, print_rows, print_table, say, warn
from coverwatch.console.progress import Progress
from coverwatch.rendering.formats import counted, parse_cutoff
from coverwatch.services.database import open_database

if TYPE_CHECKING:
    from coverwatch.comparison.result import ModelComparison


class Basis(StrEnum):
    """The choices of `--basis`."""

    auto = "auto"
    matured = "matured"
    reported = "reported"


def compare(
    context: typer.Context,
    champion: Annotated[str, typer.Argument(help="The model whose decisions were acted on.", show_default=False)],
    challenger: Annotated[str, typer.Argument(help="The model to set beside it.", show_default=False)],
    start: FromOption = None,
    end: ToOption = None,
    cutoff: Annotated[
        float | None,
        typer.Option(
            help="The PD from which applicants are declined, as 0.08 or 8%. Else the setting.",
            parser=parse_cutoff,
            metavar="PD",
            show_default=False,
        ),
    ] = None,
    basis: Annotated[
        Basis, typer.Option(help="Matured loans, or the defaults reported so far; auto takes the first if it can.")
    ] = Basis.auto,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Set a champion beside its challenger, on the loans that both scored."""
    from coverwatch.comparison.compare import compare_models

    with open_database(settings_for(context, config)) as database, Progress().bar("Comparing"):
        found = compare_models(database, champion, challenger, start, end, cutoff, basis.value)
    if format is Format.json:
        whole = {
            name: value.reset_index().to_dict("records") if hasattr(value, "to_dict") else value
            for name, value in vars(found).items()
        }
        print_rows(format, list(whole), [list(whole.values())])
    elif format is Format.csv:
        for note in found.notes[1:]:
            warn(note)
        measures = found.measures.reset_index().assign(basis=found.basis, loans=found.loans, defaults=found.defaults)
        print_rows(format, list(measures), measures.itertuples(index=False))
    else:
        _print(found)


def _print(found: "ModelComparison") -> None:
    from coverwatch.comparison.result import tables_of

    say(found.verdict, "bold")
    say(
        f"Both scored {counted(found.applicants, 'applicant')} from {found.scored_from:%Y-%m-%d} to "
        f"{found.scored_to:%Y-%m-%d}: {counted(found.loans, 'loan')} with an outcome, "
        f"{counted(found.defaults, 'default')}."
    )
    for note in found.notes:
        say(note)
    for table in tables_of(found):
        print_table(table)
