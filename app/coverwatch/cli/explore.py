"""`coverwatch explore`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverwatch.cli import table_options as shared
from coverwatch.cli.options import ConfigOption, FormatOption, ModelOption, option, settings_for
from coverwatch.console.output import Format, print_rows, say, warn
from coverwatch.console.progress import Progress
from coverwatch.services.database import open_database
from coverwatch_monitor.errors import UsageError

if TYPE_CHECKING:
    from coverwatch.analysis.explore.backtest import Backtest


class Unit(StrEnum):
    """The choices of `--budget-in`."""

    loans = "loans"
    loss = "loss"


def explore(
    context: typer.Context,
    model: ModelOption = None,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    budget: Annotated[
        float | None, option("How much to explore. In a backtest, a share of those accepted: 0.2.")
    ] = None,
    budget_in: Annotated[Unit, typer.Option(help="Loans, or expected loss.")] = Unit.loans,
    loss: Annotated[float | None, option("The loss on a default: 1, or in a backtest 5.")] = None,
    margin: Annotated[float | None, option("The margin on a good loan: 0, or in a backtest 1.")] = None,
    exposure: Annotated[str | None, option("A stored field that the loss and the margin are shares of.")] = None,
    backtest: Annotated[bool, typer.Option("--backtest", help="Try seven strategies on --data instead.")] = False,
    data: Annotated[Path | None, option("Labelled loans for the backtest.")] = None,
    target: shared.TargetOption = "default",
    feature: Annotated[list[str] | None, option("A feature. Else all other columns. Repeatable.")] = None,
    default_value: shared.DefaultValueOption = None,
    simulate_declined: Annotated[float, typer.Option(help="Simulated bad applicants for each real one.")] = 0,
    seeds: Annotated[int, typer.Option(help="Repeats of the backtest.")] = 10,
    encoding: shared.EncodingOption = None,
    format: FormatOption = Format.table,
    config: ConfigOption = None,
) -> None:
    """Recommend declined applicants whose labels are most worth buying; or backtest whether that pays."""
    if backtest != (data is not None):
        raise UsageError("--backtest and --data go together: give both, or --from, --to and --budget")
    if data is not None:
        from coverwatch.analysis.explore.backtest import backtest_exploration

        with Progress().share("Lending, round by round") as on_progress:
            result = backtest_exploration(
                data,
                target,
                features=feature,
                default_values=default_value or (),
                margin=1 if margin is None else margin,
                loss=5 if loss is None else loss,
                budget=0.2 if budget is None else budget,
                simulate_declined=simulate_declined,
                seeds=seeds,
                encoding=encoding,
                on_progress=on_progress,
            )
        _print_backtest(result, format)
        return

    from coverwatch.analysis.explore.exploration import explore_window
    from coverwatch.analysis.explore.uncertainty import Costs
    from coverwatch.services.replay import parse_window

    if budget is None:
        raise UsageError("say how much to explore with --budget, in loans or with --budget-in loss")
    found, costs = settings_for(context, config), Costs(margin or 0, 1 if loss is None else loss)
    name = found.model_name(model)
    with open_database(found) as database:
        chosen = explore_window(
            database, name, parse_window(database, name, start, end), budget, budget_in is Unit.loss, costs, exposure
        )
    shared.print_frame(format, chosen)
    if not chosen.attrs["declined"]:
        warn("no applicant in the window was declined: check --from and --to, and that scores have `accepted`")
    elif format is Format.table:
        totals = (
            f"an expected loss of {chosen['expected_loss'].sum():,.2f}, and cost of "
            f"{chosen['expected_cost'].sum():,.2f}"
        )
        say(f"{len(chosen):,} of {chosen.attrs['declined']:,} declined applicants, with {totals}.", "bold")
        say(
            "This only recommends. The PDs behind it are unverified on declined applicants. The view exploration "
            "keeps it."
        )


def _print_backtest(result: "Backtest", kind: Format) -> None:
    for note in result.notes:
        warn(note)
    if kind is not Format.table:
        shared.print_frame(kind, result.summary)
        return
    marks, cells = {"better": " better", "worse": " worse"}, dict[str, list[str]]()
    for row in result.summary.itertuples():
        cells.setdefault(row.strategy, []).append(
            f"{row.mean:.3f} \u00b1 {row.half_width:.3f}{marks.get(row.against_random, '')}"
        )
    print_rows(
        kind,
        ("strategy", "AUC", "partial AUC", "Brier score", "cost, over none's"),
        ([name, *own] for name, own in cells.items()),
    )
    say("Means with 95% intervals over the seeds. Better and worse are against random, seed by seed.")
    beating = result.summary.query("measure == 'auc' and against_random == 'better'")["strategy"]
    paying = result.summary.query("measure == 'cost' and mean + half_width < 1")["strategy"]
    say(
        (
            f"A better AUC than random: {', '.join(beating) or 'no strategy'}. Cheaper than none: "
            f"{', '.join(paying) or 'no strategy'}."
        ),
        "bold",
    )
