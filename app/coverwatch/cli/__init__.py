"""The command line.

Commands import the engine (and so SciPy), Kafka, pandas and FastAPI only when they run, which keeps `--help` and
`status` quick.
"""

import atexit
import gc
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from coverwatch.cli import (
    accept,
    acknowledge,
    adjustments,
    alerts,
    calibrate,
    check,
    compare,
    demo,
    diagnose,
    erase,
    explore,
    grant,
    incidents,
    init,
    models,
    rebaseline,
    rejected,
    remedy,
    replay,
    report,
    reset,
    run,
    silence,
    sql,
    status,
    subscriptions,
    verify,
)
from coverwatch.cli.options import ConfigOption, TakesFiles
from coverwatch.console.failures import explain
from coverwatch.console.logs import configure_logging
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.text import printable

# Typer's own tracebacks can show local variables, and with them secrets.
app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
app.command()(demo.demo)
for command_on_files in (init.init, check.check, replay.replay):
    app.command(cls=TakesFiles)(command_on_files)
for command in (
    run.run,
    run.serve,
    models.apply,
    status.status,
    incidents.incidents,
    alerts.alerts,
    acknowledge.acknowledge,
    remedy.remedy,
    accept.accept,
    sql.sql,
    grant.grant,
    report.report,
    compare.compare,
    calibrate.calibrate,
    diagnose.diagnose,
    explore.explore,
    verify.verify,
    rebaseline.rebaseline,
    erase.erase,
    reset.reset,
):
    app.command()(command)
app.add_typer(adjustments.app, name="adjustments")
app.add_typer(models.app, name="models")
app.add_typer(rejected.app, name="rejected")
app.add_typer(silence.app, name="silence")
app.add_typer(subscriptions.app, name="subscriptions")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"coverwatch {version('coverwatch')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    config: ConfigOption = None,
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """An always-on drift monitor for credit models. Start with `coverwatch demo`."""
    context.obj = config


def main() -> None:
    """Set up the process, and run the command that its arguments name."""
    configure_logging()
    # Collect garbage rarely: a batch is many short-lived tuples, which the default would scan again and again.
    gc.set_threshold(200_000, 10, 10)
    # Python would otherwise scan every library's objects on its way out.
    atexit.register(gc.freeze)
    # The thread that writes to Postgres needs the GIL often and briefly; by default it waits 5 ms each time.
    sys.setswitchinterval(0.0005)
    # Exit through SystemExit, so that the `with` blocks run and stop the embedded server.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    dispatch(sys.argv[1:])


def dispatch(arguments: list[str]) -> None:
    """Run one command, and exit with its status."""
    try:
        app(arguments, prog_name="coverwatch")
    except BrokenPipeError:  # as in `coverwatch sql ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        print("error:", "\n".join(map(printable, explain(error).splitlines())), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
