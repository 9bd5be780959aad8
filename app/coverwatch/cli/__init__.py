"""The command line.

Commands import the engine (and so SciPy), Kafka, pandas and FastAPI only when they run, which keeps `--help` and
`status` quick.
"""

import atexit
import ctypes
import gc
import os
import signal
import sys
from collections.abc import Callable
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
    record,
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

_M_ARENA_MAX = -8  # from malloc.h

# Typer's own tracebacks can show local variables, and with them secrets.
app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
# Under each of the user's jobs: a command's name, its function or its group, and one line on it.
_JOBS: dict[str, list[tuple[str, Callable[..., None] | typer.Typer, str]]] = {
    "Get started": [
        ("demo", demo.demo, "See it work on a simulated lender."),
        ("init", init.init, "Propose settings from your files or topics."),
        ("check", check.check, "Test the settings, the input and the connections."),
        ("replay", replay.replay, "Load files, and compute the figures."),
        ("status", status.status, "Show what is open, and the latest figures."),
        ("serve", run.serve, "Serve the dashboard."),
        ("run", run.run, "Run the daemon."),
    ],
    "Handle an incident": [
        ("incidents", incidents.incidents, "List incidents, or show one."),
        ("alerts", alerts.alerts, "List the alerts behind them."),
        ("acknowledge", acknowledge.acknowledge, "Say that you have one in hand."),
        ("diagnose", diagnose.diagnose, "Find its cause."),
        ("remedy", remedy.remedy, "Propose a fix."),
        ("accept", accept.accept, "Take its change as the new normal."),
        ("adjustments", adjustments.app, "Correct PDs for a time."),
        ("silence", silence.app, "Hold back notifications."),
    ],
    "Report and review": [
        ("report", report.report, "Write the monitoring pack, or a monthly report."),
        ("sign-off", report.sign_off, "Sign a pack."),
        ("sql", sql.sql, "Query the views."),
        ("verify", verify.verify, "Recompute every figure, and compare."),
        ("comments", record.comments, "Comment for a pack."),
        ("actions", record.actions, "Record who is to do what."),
    ],
    "Change a model": [
        ("compare", compare.compare, "Set a champion beside its challenger."),
        ("calibrate", calibrate.calibrate, "Choose a conformal method."),
        ("explore", explore.explore, "Choose declined applicants to learn from."),
        ("rebaseline", rebaseline.rebaseline, "Put a new reference in force."),
    ],
    "Look after the service": [
        ("apply", models.apply, "Put this file's settings in force."),
        ("grant", grant.grant, "Let an analyst read the views."),
        ("erase", erase.erase, "Erase applicants."),
        ("reset", reset.reset, "Clear a model, to load it again."),
        ("rejected", rejected.app, "See and retry unusable events."),
        ("subscriptions", subscriptions.app, "Choose who hears of what."),
        ("models", models.app, "See and remove models."),
    ],
}
for job, commands in _JOBS.items():
    for name, command, line in commands:
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=line, rich_help_panel=job)
        else:
            kind = TakesFiles if name in ("init", "check", "replay") else None
            app.command(name, cls=kind, short_help=line, rich_help_panel=job)(command)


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


def _share_heaps() -> None:
    """Keep glibc from giving each thread a heap of its own, which would hold on to what that thread has freed."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_ARENA_MAX, 2)


def main() -> None:
    """Set up the process, and run the command that its arguments name."""
    configure_logging()
    # Collect garbage rarely: a batch is many short-lived tuples, which the default would scan again and again.
    gc.set_threshold(200_000, 10, 10)
    # Python would otherwise scan every library's objects on its way out.
    atexit.register(gc.freeze)
    # The thread that writes to Postgres needs the GIL often and briefly; by default it waits 5 ms each time.
    sys.setswitchinterval(0.0005)
    _share_heaps()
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
